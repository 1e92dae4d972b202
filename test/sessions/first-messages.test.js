import assert from 'node:assert/strict'
import { GRACE_MS } from '../../dist/sessions/prekeys.js'
import { DAY } from '../../dist/wire/limits.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { deliver, exchangeCards, inboxOf, startNode } from '../support/nodes.js'
import { auditOf, bodiesOf, contactOf } from '../support/observing.js'
import { TappedNetwork, tappedPair } from '../support/tapped-network.js'
import { eventually } from '../support/waiting.js'

const isEvent = ({ kind }) => kind === 'event'
const statesOf = (node, sent) => Promise.all(sent.map(async ({ msg_id: id }) => (await node.wait(id)).state))

describe('first messages', () => {
  it('cross when both sides write at once, and the two sessions become one', async () => {
    const { network, alice, bob } = await tappedPair()
    network.hold = isEvent
    const [fromAlice, fromBob] = await Promise.all([alice.send('bob', 'a1'), bob.send('alice', 'b1')])
    await eventually(() => new Set(network.held.map(({ envelope }) => envelope.from_peer_id)).size === 2)
    const crossing = await network.take(2)
    assert.equal(new Set(crossing.map(({ envelope }) => envelope.session_id)).size, 2)
    for (const frame of crossing) frame.pass()
    assert.deepEqual(
      [await statesOf(alice, [fromAlice]), await statesOf(bob, [fromBob])],
      [['delivered'], ['delivered']],
    )

    await deliver(alice, 'bob', 'a2')
    await deliver(bob, 'alice', 'b2')
    await deliver(alice, 'bob', 'a3')
    assert.equal((await contactOf(alice, 'bob')).session_id, (await contactOf(bob, 'alice')).session_id)
    assert.deepEqual(await bodiesOf(bob), ['a1', 'a2', 'a3'])
    assert.deepEqual(await bodiesOf(alice), ['b1', 'b2'])
    assert.deepEqual([await auditOf(alice, 'session.reset'), await auditOf(bob, 'session.reset')], [[], []])
  })

  it('cross over libp2p, where both sides dial at once', async () => {
    const [alice, bob] = await Promise.all([startNode(), startNode()])
    await exchangeCards(alice, bob)
    const numbers = [...Array(20).keys()]
    await Promise.all(numbers.flatMap((number) => [deliver(alice, 'bob', number), deliver(bob, 'alice', number)]))
    assert.deepEqual([await bodiesOf(alice), await bodiesOf(bob)], [numbers, numbers])
  })

  for (const [how, order] of [
    ['together', [0, 1]],
    ['in reverse', [1, 0]],
  ]) {
    it(`open one session when two arrive ${how}`, async () => {
      const { network, alice, bob } = await tappedPair()
      network.hold = isEvent
      const sent = await Promise.all([alice.send('bob', 0), alice.send('bob', 1)])
      const frames = await network.take(2)
      for (const position of order) frames[position].pass()
      assert.deepEqual(await statesOf(alice, sent), ['delivered', 'delivered'])
      assert.deepEqual(await bodiesOf(bob), order)
      assert.deepEqual(network.refusals, [])
      assert.equal((await bob.request('keys.status')).sessions, 1)
    })
  }

  it('arrive once when the network repeats them', async () => {
    const { network, alice, bob } = await tappedPair()
    await deliver(alice, 'bob', 'once')
    network.frames.find(({ envelope }) => isEvent(envelope)).pass()
    await eventually(() => network.refusals.includes('ERR_REPLAY_DETECTED'))
    await deliver(alice, 'bob', 'next')
    assert.deepEqual(await bodiesOf(bob), ['once', 'next'])
    assert.deepEqual(await auditOf(alice, 'session.reset'), [])
  })

  it('arrive from both people who were given one card', async () => {
    const { network, alice, bob, start } = await tappedPair()
    const carol = await start()
    await bob.importCard(await carol.exportCard(), { name: 'carol' })
    const card = await bob.exportCard()
    for (const node of [alice, carol]) await node.importCard(card, { name: 'bob' })

    await deliver(alice, 'bob', 'alice')
    const receipts = await Promise.all([1, 2, 3].map((number) => deliver(carol, 'bob', number)))
    assert.deepEqual(await bodiesOf(bob), ['alice', 1, 2, 3])
    assert.deepEqual(network.refusals, ['ERR_PREKEY_EXHAUSTED'])
    assert.equal(receipts[0].attempts[0].outcome, 'refused')
    assert.equal((await auditOf(carol, 'session.reset')).length, 1)
  })

  for (const [where, ageMs, refusals] of [
    ['inside', GRACE_MS - DAY, []],
    ['beyond', GRACE_MS + DAY, ['ERR_PREKEY_INVALID']],
  ]) {
    it(`arrive by a card whose signed prekey was replaced, ${where} the grace period`, async () => {
      const [network, clock] = [new TappedNetwork(), new AdjustableClock()]
      let bob = await startNode({ ...network.nodeOptions(), clock })
      const card = await bob.exportCard()
      await bob.request('keys.rotate')
      await bob.close()
      clock.skip(ageMs)
      bob = await bob.restart()
      const alice = await startNode({ ...network.nodeOptions(), clock })
      await bob.importCard(await alice.exportCard(), { name: 'alice' })
      await alice.importCard(card, { name: 'bob' })

      // Bob's new card would otherwise get there first.
      network.hold = ({ kind }) => kind === 'key_update'
      await deliver(alice, 'bob', 'late')
      assert.deepEqual(await bodiesOf(bob), ['late'])
      assert.deepEqual(network.refusals, refusals)
    })
  }

  it('wait for a recipient that is down, and their session outlives a restart of both', async () => {
    let [alice, bob] = await Promise.all([startNode(), startNode()])
    await exchangeCards(alice, bob)
    const { addresses } = await bob.status()
    await bob.close()
    const { msg_id: id, state } = await alice.send('bob', 'first')
    assert.equal(state, 'queued')
    await eventually(async () => (await alice.receipt(id)).attempts[0]?.outcome === 'unreachable')

    bob = await bob.restart()
    assert.equal((await alice.wait(id)).state, 'delivered')
    const { session_id: sessionId } = await contactOf(alice, 'bob')
    await Promise.all([alice.close(), bob.close()])
    bob = await bob.restart()
    alice = await alice.restart()
    await deliver(alice, 'bob', 'second')
    await deliver(bob, 'alice', 'third')

    assert.deepEqual((await bob.status()).addresses, addresses)
    assert.equal((await contactOf(alice, 'bob')).session_id, sessionId)
    assert.equal((await contactOf(bob, 'alice')).session_id, sessionId)
    assert.deepEqual(
      (await inboxOf(bob)).map(({ body, from_name: from, via, security }) => [body, from, via, security]),
      ['first', 'second'].map((body) => [body, 'alice', 'libp2p', 'ratchet']),
    )
  })
})
