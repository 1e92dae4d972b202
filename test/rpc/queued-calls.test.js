import assert from 'node:assert/strict'
import { MINUTE } from '../../dist/wire/limits.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { pairedNodes } from '../support/nodes.js'
import { eventually, refusal } from '../support/waiting.js'

/** Leaves a call to bob, who is away, in the outbox of alice, who has stopped. */
async function abandonedCall() {
  const { alice, bob } = await pairedNodes()
  await bob.handle('work', () => {}, { allow: ['alice'] })
  await bob.close()
  const call = refusal(alice.call('bob', 'work', { order: 7 }), 'ERR_CLOSED')
  await eventually(async () => (await alice.status()).outbox === 1)
  await alice.close()
  await call
  return { alice, bob }
}

describe('a call whose caller has restarted', () => {
  it('is still delivered', async () => {
    const stopped = await abandonedCall()
    const [alice, bob] = await Promise.all([stopped.alice.restart(), stopped.bob.restart()])
    const received = []
    await bob.handle('work', ({ params }) => received.push(params), { allow: ['alice'] })
    await eventually(async () => received.length > 0 && (await alice.status()).outbox === 0)
    assert.deepEqual(received, [{ order: 7 }])
  })

  it('expires with a receipt if the peer stays away', async () => {
    const clock = new AdjustableClock()
    const alice = await (await abandonedCall()).alice.restart({ clock })
    clock.skip(3 * MINUTE)
    await eventually(async () => (await alice.status()).outbox === 0)
    const { messages } = await alice.request('outbox.list')
    assert.deepEqual(
      messages.map(({ kind, state }) => [kind, state]),
      [['rpc_request', 'expired']],
    )
  })
})
