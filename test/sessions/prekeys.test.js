import assert from 'node:assert/strict'
import { GRACE_MS } from '../../dist/sessions/prekeys.js'
import { DAY, HOUR, MAX_TTL_SEC } from '../../dist/wire/limits.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { deliver, LOOPBACK, pairedNodes, startNode } from '../support/nodes.js'
import { auditOf, bodiesOf, contactOf, holdsCurrentCard } from '../support/observing.js'
import { tappedPair } from '../support/tapped-network.js'
import { eventually, refusal } from '../support/waiting.js'

const signedPrekeysOf = async (node) => (await node.request('keys.status')).signed_prekeys
const oneTimePrekeysOf = async (node) => (await node.request('keys.status')).one_time_prekeys

describe('prekeys', () => {
  it('rotate on schedule, and the old one outlives the longest TTL before it goes', async () => {
    const clock = new AdjustableClock()
    const node = await startNode({ clock, config: { prekey_rotation_days: 10 } })
    const [first] = await signedPrekeysOf(node)
    assert.equal(Math.round((Date.parse(first.until) - Date.parse(first.created_at)) / HOUR), 240)
    clock.skip(10 * DAY + HOUR)
    const [current, old] = await eventually(async () => {
      const keys = await signedPrekeysOf(node)
      return keys.length === 2 && keys
    })
    assert.deepEqual([current.state, old.state, old.id], ['current', 'grace', first.id])
    assert.ok(Date.parse(old.until) - Date.parse(current.created_at) > MAX_TTL_SEC * 1000)
    assert.equal((await node.exportCard()).payload.prekey_bundle.signed_prekey.id, current.id)

    clock.skip(GRACE_MS + HOUR)
    await eventually(async () => (await signedPrekeysOf(node)).every(({ id }) => id !== first.id))
  })

  it('give each card a one-time prekey of its own, refill the stock, and drop unused ones', async () => {
    const clock = new AdjustableClock()
    const node = await startNode({ clock })
    const cards = await Promise.all(Array.from({ length: 100 }, () => node.exportCard()))
    assert.equal(new Set(cards.map(({ payload }) => payload.prekey_bundle.one_time_prekey.pub)).size, 100)
    assert.equal((await node.exportCard({ public: true })).payload.prekey_bundle.one_time_prekey, undefined)
    const { in_stock: inStock, issued } = await oneTimePrekeysOf(node)
    assert.ok(inStock >= 16 && inStock <= 32, `${inStock} in stock`)
    assert.equal(issued, 100)
    clock.skip(91 * DAY)
    await eventually(async () => (await oneTimePrekeysOf(node)).issued === 0)
  })

  it('open a session from a public card', async () => {
    const { network, alice, bob } = await tappedPair()
    await alice.importCard(await bob.exportCard({ public: true }))
    await deliver(alice, 'bob', 'hello')
    assert.doesNotMatch(JSON.stringify(network.frames[0].envelope), /opk_id/)
    assert.deepEqual(network.refusals, [])
  })

  for (const which of ['one_time_prekey', 'signed_prekey']) {
    it(`stop working at once when the ${which} is revoked, and the message still arrives`, async () => {
      const { network, alice, bob } = await tappedPair()
      const card = await bob.exportCard()
      await alice.importCard(card)
      const { id } = card.payload.prekey_bundle[which]
      network.hold = ({ kind }) => kind === 'key_update'
      await bob.request('keys.revoke', { id })
      await deliver(alice, 'bob', 'hello')
      assert.deepEqual(network.refusals, [which === 'signed_prekey' ? 'ERR_PREKEY_INVALID' : 'ERR_PREKEY_EXHAUSTED'])
      assert.equal((await auditOf(bob, 'prekey.revoked'))[0].details, id)
      await refusal(bob.request('keys.revoke', { id }), 'ERR_NOT_FOUND')
    })
  }

  it('are all replaced by a full revocation, and talk goes on in a new session', async () => {
    const { alice, bob } = await pairedNodes()
    await deliver(alice, 'bob', 'before')
    const [[old], { session_id: oldSession }] = [await signedPrekeysOf(bob), await contactOf(alice, 'bob')]
    const { signed_prekeys: keys } = await bob.request('keys.revoke')
    assert.equal(keys.length, 1)
    assert.notEqual(keys[0].id, old.id)
    await deliver(alice, 'bob', 'after')
    assert.deepEqual(await bodiesOf(bob), ['before', 'after'])
    assert.notEqual((await contactOf(alice, 'bob')).session_id, oldSession)
  })
})

describe('a key update', () => {
  it('reaches a contact that was away during the rotations, and stays out of its inbox', async () => {
    const { alice, bob } = await pairedNodes()
    await alice.close()
    await bob.request('keys.rotate')
    await bob.request('keys.rotate')
    const returned = await alice.restart()
    await holdsCurrentCard(returned, 'bob', bob)
    assert.deepEqual(await bodiesOf(returned), [])
  })

  it('brings a new address to a contact that was away', async () => {
    let { alice, bob } = await pairedNodes()
    const { addresses: old } = await bob.status()
    await Promise.all([alice.close(), bob.close()])
    // Another node takes the old port, so bob has to move.
    await startNode({ listen: [old[0].replace(/\/p2p\/.*/, '')] })
    bob = await bob.restart({ listen: [LOOPBACK] })
    const { addresses } = await bob.status()
    assert.notDeepEqual(addresses, old)
    alice = await alice.restart()
    await deliver(alice, 'bob', 'found you')
    await holdsCurrentCard(alice, 'bob', bob)
    assert.deepEqual((await contactOf(alice, 'bob')).addresses, addresses)
  })
})
