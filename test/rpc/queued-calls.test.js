import assert from 'node:assert/strict'
import { MINUTE, SECOND } from '../../dist/wire/limits.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { pairedNodes } from '../support/nodes.js'
import { SimulatedWorld } from '../support/simulated-world.js'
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

describe('a call to a peer that is away', () => {
  for (const [when, delayMs] of [
    ['while the disk is full', 0],
    ['after the disk was full', 5 * SECOND],
  ]) {
    it(`never runs if it is cancelled ${when}`, async () => {
      const world = new SimulatedWorld(1)
      const { time } = world
      const [alice, bob] = [await world.add('alice', {}), await world.add('bob', {})]
      await time.finish(bob.stop())
      const stop = new AbortController()
      const call = assert.rejects(alice.node.call('bob', 'pay', {}, { signal: stop.signal, timeoutMs: 10 * MINUTE }), {
        name: 'AbortError',
      })
      await time.pass(SECOND)
      alice.core.store.fail(new Error('ENOSPC'))
      await time.pass(delayMs)
      stop.abort()
      await call
      await time.pass(5 * SECOND)
      await time.finish(bob.start())
      const params = []
      await time.finish(bob.node.handle('pay', (call) => params.push(call.params), { allow: 'contacts' }))
      await time.finish(alice.node.call('bob', 'pay', 'a later call'))
      assert.deepEqual(params, ['a later call'])
    })
  }
})
