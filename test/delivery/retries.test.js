import assert from 'node:assert/strict'
import { DAY, HOUR, MINUTE } from '../../dist/wire/limits.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { deliver, pairedNodes } from '../support/nodes.js'
import { bodiesOf, contactOf, eventsOf, stateOf } from '../support/observing.js'
import { tappedPair } from '../support/tapped-network.js'
import { eventually, refusal } from '../support/waiting.js'

describe('a message', () => {
  for (const [lost, kind] of [
    ['its ack', 'ack'],
    ['its frame', 'event'],
  ]) {
    it(`arrives once when ${lost} is lost`, async () => {
      const { network, clock, alice, bob } = await tappedPair()
      await deliver(alice, 'bob', 'start')
      network.hold = (envelope) =>
        envelope.kind === kind && envelope.from_peer_id === (kind === 'ack' ? bob : alice).peerId
      const sent = await alice.send('bob', 'once')
      await network.take(1)
      assert.deepEqual(await bodiesOf(bob), kind === 'ack' ? ['start', 'once'] : ['start'])
      assert.equal(await stateOf(alice, sent), 'sent')

      await clock.skipUntil(async () => (await stateOf(alice, sent)) === 'delivered')
      const { attempts } = await alice.receipt(sent.msg_id)
      assert.deepEqual([attempts[0].outcome, attempts.at(-1).outcome], ['timeout', 'delivered'])
      assert.deepEqual(await bodiesOf(bob), ['start', 'once'])
    })
  }

  it('does not come back after a lost ack, though its recipient has read it and restarted', async () => {
    const { network, alice, bob } = await tappedPair()
    network.hold = ({ kind, from_peer_id: from }) => kind === 'ack' && from === bob.peerId
    const { msg_id: id } = await alice.send('bob', 'once')
    await network.take(1)
    assert.deepEqual(await bob.request('inbox.ack', { msg_ids: [id] }), { acknowledged: 1 })
    const restarted = await bob.restart()
    assert.equal((await alice.wait(id)).state, 'delivered')
    assert.deepEqual(await bodiesOf(restarted), [])
  })

  it('expires with an event and the attempts that say why, and never arrives afterwards', async () => {
    const clock = new AdjustableClock()
    const { alice, bob } = await pairedNodes({ clock }, { clock })
    await bob.close()
    await eventually(async () => !(await contactOf(alice, 'bob')).connected)
    const events = await eventsOf(alice)
    const { msg_id: id } = await alice.send('bob', 'stale', { ttlSec: 3600 })
    await eventually(async () => (await alice.receipt(id)).attempts.length > 0)
    clock.skip(HOUR + MINUTE)

    const { state, attempts, reason } = await alice.wait(id)
    assert.equal(state, 'expired')
    assert.match(reason, /ERR_EXPIRED.*has not arrived/)
    assert.deepEqual([attempts[0].via, attempts[0].outcome], ['libp2p', 'unreachable'])
    assert.match(attempts[0].details, /connection refused/)
    assert.equal((await eventually(() => events.find((event) => event.msg_id === id))).state, 'expired')
    const returned = await bob.restart()
    await deliver(alice, 'bob', 'fresh')
    assert.deepEqual(await bodiesOf(returned), ['fresh'])
  })

  it('leaves a receipt that goes when its retention ends', async () => {
    const { clock, alice } = await tappedPair({ config: { receipt_retention_days: 2 } })
    const { msg_id: id } = await deliver(alice, 'bob', 'hello')
    clock.skip(2 * DAY + 2 * HOUR)
    await eventually(async () => (await alice.request('outbox.list')).messages.length === 0)
    await refusal(alice.receipt(id), 'ERR_NOT_FOUND', /2 days/)
  })

  for (const offsetMs of [10 * MINUTE, -10 * MINUTE, DAY, -DAY]) {
    it(`passes both ways, as do calls, when one clock is off by ${offsetMs / MINUTE} minutes`, async () => {
      const { alice, bob } = await pairedNodes({}, { clock: new AdjustableClock(offsetMs) })
      for (const [from, to, name] of [
        [alice, bob, 'bob'],
        [bob, alice, 'alice'],
      ]) {
        await to.handle('echo', ({ params }) => params, { allow: 'contacts' })
        await deliver(from, name, 'short-lived', { ttlSec: 60 })
        assert.equal(await from.call(name, 'echo', 7, { timeoutMs: MINUTE }), 7)
        assert.deepEqual(await bodiesOf(to), ['short-lived'])
        await to.request('keys.rotate')
      }
      assert.equal(Math.round((await contactOf(alice, 'bob')).clock_offset_ms / MINUTE), offsetMs / MINUTE)
    })
  }

  it('arrives when a clock is set a day ahead while the link is open', async () => {
    const clock = new AdjustableClock()
    const { alice, bob } = await pairedNodes({}, { clock })
    await deliver(alice, 'bob', 'before')
    clock.offsetMs = DAY
    await deliver(alice, 'bob', 'after', { ttlSec: 60 })
    assert.deepEqual(await bodiesOf(bob), ['before', 'after'])
  })
})
