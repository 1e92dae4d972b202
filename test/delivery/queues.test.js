import assert from 'node:assert/strict'
import { DAY } from '../../dist/wire/limits.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { deliver, inboxOf, pairedNodes } from '../support/nodes.js'
import { bodiesOf, contactOf } from '../support/observing.js'
import { tappedPair } from '../support/tapped-network.js'
import { eventually, refusal } from '../support/waiting.js'

const upTo = (count) => [...Array(count).keys()]

describe('the queues', () => {
  it('keep 10,000 messages for a peer that is away for days, and deliver them in order', async () => {
    const clock = new AdjustableClock()
    let { alice, bob } = await pairedNodes({ clock }, { clock })
    await bob.close()
    await Promise.all(upTo(10_000).map((number) => alice.send('bob', number)))
    await alice.close()
    clock.skip(3 * DAY)
    alice = await alice.restart()
    assert.equal((await contactOf(alice, 'bob')).queued, 10_000)
    bob = await bob.restart()
    await eventually(async () => (await alice.status()).outbox === 0)
    assert.deepEqual(await bodiesOf(bob), upTo(10_000))
  })

  for (const [unit, config] of [
    ['messages', { inbox_max_messages: 3 }],
    ['bytes', { inbox_max_bytes: 3500 }],
  ]) {
    it(`make a sender wait for an inbox that is full of ${unit}, evict nothing and keep the order`, async () => {
      const { clock, alice, bob, start } = await tappedPair({}, { config })
      const text = 'x'.repeat(1000)
      const sent = await Promise.all(upTo(8).map((number) => alice.send('bob', { number, text })))
      const deferred = await eventually(async () =>
        (await alice.receipt(sent[7].msg_id)).attempts.find(({ outcome }) => outcome === 'deferred'),
      )
      assert.match(deferred.details, /inbox is full/)
      assert.deepEqual(
        (await bodiesOf(bob)).map(({ number }) => number),
        [0, 1, 2],
      )

      // Calls, and other contacts' messages, do not wait with them.
      assert.equal((await alice.call('bob', 'agent.ping')).ok, true)
      const carol = await start()
      await carol.importCard(await bob.exportCard(), { name: 'bob' })
      await bob.importCard(await carol.exportCard(), { name: 'carol' })
      await deliver(carol, 'bob', { number: 'carol', text })

      const read = []
      await clock.skipUntil(async () => {
        const messages = await inboxOf(bob)
        read.push(...messages.map(({ body }) => body.number))
        await bob.request('inbox.ack', { msg_ids: messages.map(({ msg_id: id }) => id) })
        return read.length >= 9
      })
      assert.deepEqual(read, [0, 1, 2, 'carol', 3, 4, 5, 6, 7])
    })
  }

  it('refuse a send to a full outbox, and take one again when it has drained', async () => {
    const { alice, bob } = await tappedPair({ config: { outbox_max_messages: 2 } })
    await bob.close()
    const sent = [await alice.send('bob', 1), await alice.send('bob', 2)]
    await refusal(alice.send('bob', 'refused'), 'ERR_OUTBOX_FULL', /2 messages/)
    const returned = await bob.restart()
    await alice.wait(sent[1].msg_id)
    await deliver(alice, 'bob', 3)
    assert.deepEqual(await bodiesOf(returned), [1, 2, 3])
  })

  it('hold one message for an idempotency key, across a restart', async () => {
    const { alice, bob } = await tappedPair()
    const options = { idempotencyKey: 'order-1' }
    const [first, second] = await Promise.all([alice.send('bob', 'pay', options), alice.send('bob', 'pay', options)])
    assert.equal(second.msg_id, first.msg_id)
    await alice.wait(first.msg_id)
    const restarted = await alice.restart()
    assert.deepEqual(await restarted.send('bob', 'pay', options), { msg_id: first.msg_id, state: 'delivered' })
    await refusal(restarted.send('bob', 'pay twice', options), 'ERR_IDEMPOTENCY_CONFLICT')
    await deliver(restarted, 'bob', 'pay', { idempotencyKey: 'order-2' })
    assert.deepEqual(await bodiesOf(bob), ['pay', 'pay'])
  })

  it('carry any JSON as a body, as params and as a result', async () => {
    const { alice, bob } = await pairedNodes()
    await bob.handle('echo', ({ params }) => params, { allow: ['alice'] })
    const deep = upTo(200).reduce((inner) => [inner], 'core')
    const odd = JSON.parse('{"__proto__": {"a": null}, "": 1e-7}')
    const values = [
      null,
      false,
      0,
      -1.5,
      1e300,
      '',
      '\0\u2028😀\ud800',
      [],
      {},
      [null, 0.1],
      odd,
      deep,
      'x'.repeat(250_000),
    ]
    for (const value of values) {
      await deliver(alice, 'bob', value)
      assert.deepEqual(await alice.call('bob', 'echo', value), value)
    }
    assert.deepEqual(await bodiesOf(bob), values)
    await refusal(alice.send('bob', 'x'.repeat(300_000)), 'ERR_PAYLOAD_TOO_LARGE')
  })
})
