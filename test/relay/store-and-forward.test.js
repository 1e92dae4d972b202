import assert from 'node:assert/strict'
import { cpSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { Mailboxes } from '../../dist/relay/mailboxes.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { defer, temporaryFolder } from '../support/cleanup.js'
import { exchangeCards, inboxOf, LOOPBACK } from '../support/nodes.js'
import { bodiesOf, contactOf, holdsCurrentCard, stateOf } from '../support/observing.js'
import { startHiddenNode, startRelay, startRelayWithFallibleDisk } from '../support/relays.js'
import { eventually } from '../support/waiting.js'
import { visit } from './visitor.js'

const numbers = (count) => Array.from({ length: count }, (_, index) => index)
const reaches = (node, sent, state) => eventually(async () => (await stateOf(node, sent)) === state, state)

/** Two contacts that have never met. Bob has a mailbox that Alice may write to, and is away. */
async function bobIsAway(relay, aliceOptions, bobOptions) {
  const [alice, bob] = await Promise.all([startHiddenNode(relay, aliceOptions), startHiddenNode(relay, bobOptions)])
  await exchangeCards(alice, bob)
  await bob.close()
  return { alice, bob }
}

async function store(node, to, bodies) {
  const sent = await Promise.all(bodies.map((body) => node.send(to, body)))
  await reaches(node, sent.at(-1), 'stored')
  return sent
}

describe('mail for a contact that is away', () => {
  it('is stored, and then delivered once the contact has it', async () => {
    const relay = await startRelay()
    const { alice, bob } = await bobIsAway(relay)
    const [sent] = await store(alice, 'bob', ['hello'])
    assert.equal((await contactOf(alice, 'bob')).connected, false)
    assert.deepEqual(await bodiesOf(await bob.restart(), 1), ['hello'])
    await reaches(alice, sent, 'delivered')
    await eventually(async () => (await relay.counts()).envelopes === 0)
  })

  it('is not stored twice by a sender that restarts', async () => {
    const relay = await startRelay()
    const { alice } = await bobIsAway(relay)
    await store(alice, 'bob', [1, 2])
    await store(await alice.restart(), 'bob', [3])
    assert.equal((await relay.counts()).envelopes, 3)
  })

  it('is stored again when the relay comes back from a backup without it', async () => {
    let relay = await startRelay()
    const { alice, bob } = await bobIsAway(relay)
    const backup = temporaryFolder()
    await relay.stop()
    cpSync(relay.folder, backup, { recursive: true })
    relay = await relay.restart()
    await store(alice, 'bob', [1, 2, 3])
    await relay.stop()
    relay = await startRelay({ folder: backup })
    await eventually(async () => (await relay.counts()).deposited_total === 3)
    await alice.close()
    assert.deepEqual(await bodiesOf(await bob.restart(), 3), [1, 2, 3])
  })

  it('arrives through another relay when the first has lost its whole disk, and with it its identity', async () => {
    const relay = await startRelay()
    const { alice, bob } = await bobIsAway(relay, { listen: [LOOPBACK] })
    const [sent] = await store(alice, 'bob', ['hello'])
    await relay.stop()
    rmSync(join(relay.folder, 'db'), { recursive: true })
    const successor = await relay.restart()
    assert.notEqual(successor.peerId, relay.peerId)
    assert.deepEqual(await bodiesOf(await bob.restart({ relays: [successor.address] }), 1), ['hello'])
    await reaches(alice, sent, 'delivered')
  })

  it('is sealed again after a session refusal that came back by mail', async () => {
    const relay = await startRelay()
    let { alice, bob } = await bobIsAway(relay)
    const sent = await store(alice, 'bob', [1, 2, 3])
    await alice.close()
    bob = await bob.restart({ relays: [] })
    await bob.request('keys.revoke', {})
    bob = await bob.restart({ relays: [relay.address] })
    await eventually(async () => (await relay.counts()).collected_total >= 3)
    assert.equal((await bob.status()).inbox, 0)
    await bob.close()

    const before = (await relay.counts()).deposited_total
    alice = await alice.restart()
    await eventually(async () => (await relay.counts()).deposited_total >= before + 3)
    await store(alice, 'bob', [4])
    await alice.close()
    bob = await bob.restart()
    assert.deepEqual(await bodiesOf(bob, 4), [1, 2, 3, 4])
    await bob.close()
    await reaches(await alice.restart(), sent[2], 'delivered')
  })

  it('carries key updates', async () => {
    const relay = await startRelay()
    const { alice, bob } = await bobIsAway(relay)
    await alice.request('keys.rotate', {})
    const card = await alice.exportCard({ public: true })
    await eventually(async () => (await relay.counts()).envelopes === 1)
    await alice.close()
    await holdsCurrentCard(await bob.restart(), 'alice', { exportCard: () => card })
  })

  it('stays at the relay while the inbox is full, and comes in order once there is room', async () => {
    const clock = new AdjustableClock()
    const relay = await startRelay()
    const { alice, bob: away } = await bobIsAway(relay, {}, { clock, config: { inbox_max_messages: 3 } })
    await store(alice, 'bob', numbers(8))
    await alice.close()
    const bob = await away.restart()
    await eventually(async () => (await relay.counts()).collected_total === 3)
    const read = []
    await clock.skipUntil(async () => {
      const messages = await inboxOf(bob)
      assert.ok(messages.length <= 3)
      await bob.request('inbox.ack', { msg_ids: messages.map(({ msg_id: id }) => id) })
      return read.push(...messages.map(({ body }) => body)) >= 8
    }, 2000)
    assert.deepEqual(read, numbers(8))
  })

  it('waits at the sender while the mailbox is full, and keeps its order', async () => {
    const relay = await startRelay({ limits: { mailboxMessages: 6 } })
    const { alice, bob } = await bobIsAway(relay)
    const sent = await Promise.all(numbers(8).map((body) => alice.send('bob', body)))
    await eventually(async () => /is full/.test(JSON.stringify(await alice.receipt(sent[3].msg_id))))
    assert.deepEqual([await stateOf(alice, sent[2]), await stateOf(alice, sent[3])], ['stored', 'sent'])
    assert.deepEqual(await bodiesOf(await bob.restart(), 8), numbers(8))
  })

  it("is collected once while the relay's disk is full, and removed there later", async () => {
    const clock = new AdjustableClock()
    const relay = await startRelayWithFallibleDisk({ clock })
    const { alice, bob: away } = await bobIsAway(relay, {}, { clock })
    await store(alice, 'bob', numbers(3))
    await alice.close()
    relay.disk.fill()
    const bob = await away.restart()
    assert.deepEqual(await bodiesOf(bob, 3), numbers(3))
    assert.equal((await bob.status()).relays[0].state, 'ready')
    relay.disk.free()
    await clock.skipUntil(async () => (await relay.counts()).collected_total === 3)
    assert.deepEqual(await bodiesOf(bob), numbers(3))
  })

  it('may be more than a ratchet can skip', async () => {
    const relay = await startRelay()
    const { alice, bob: away } = await bobIsAway(relay)
    const sent = await store(alice, 'bob', numbers(2100))
    await alice.close()
    const bob = await away.restart()
    assert.deepEqual(await bodiesOf(bob, 2100), numbers(2100))
    await bob.close()
    const back = await alice.restart()
    for (const each of [sent[0], sent[1050], sent[2099]]) await reaches(back, each, 'delivered')
  })

  it('arrives once and unharmed from a relay that alters, misattributes and repeats it', async () => {
    const relay = await startRelay()
    const { alice, bob: away } = await bobIsAway(relay)
    const sent = await store(alice, 'bob', [1, 2])
    await alice.close()
    const { page } = Mailboxes.prototype
    defer(() => (Mailboxes.prototype.page = page))
    Mailboxes.prototype.page = async function (owner, after) {
      const items = await page.call(this, owner, after)
      if (items.length === 0) return items
      Mailboxes.prototype.page = page
      const spoil = (change) => items.map((item) => ({ ...item, envelope: change(item.envelope) }))
      const lies = [
        ...spoil((text) => text.replace(/"ttl_sec":\d+/, '"ttl_sec":1')),
        ...spoil((text) => text.replace(/,"sig":"[^"]+"/, '')),
        ...spoil(() => 'not JSON'),
        ...items.map((item) => ({ ...item, from: relay.peerId })),
        ...items,
        ...items,
      ]
      return lies.map((item, index) => ({ ...item, seq: index + 1 }))
    }
    const bob = await away.restart()
    await eventually(async () => (await relay.counts()).collected_total === 12)
    assert.deepEqual(await bodiesOf(bob), [1, 2])
    await bob.close()
    const back = await alice.restart()
    for (const each of sent) await reaches(back, each, 'delivered')
  })

  it('is not taken from a contact that was revoked', async () => {
    const relay = await startRelay()
    const { alice, bob: away } = await bobIsAway(relay)
    await alice.close()
    const bob = await away.restart()
    await bob.request('contacts.revoke', { peer: 'alice' })
    await bob.close()
    const back = await alice.restart()
    const sent = await back.send('bob', 'hello')
    await eventually(async () => /no mailbox/.test(JSON.stringify(await back.receipt(sent.msg_id))))
    assert.deepEqual([await stateOf(back, sent), (await relay.counts()).envelopes], ['queued', 0])
  })
})

describe('a contact that has moved', () => {
  it("is found through the relays' DHT", async () => {
    const config = { dht: true }
    const [hers, old] = await Promise.all([startRelay({ dht: { seeds: [] } }), startRelay()])
    const his = await startRelay({ dht: { seeds: [hers.address] } })
    const [early, bob] = await Promise.all([startHiddenNode(old, { config }), startHiddenNode(old, { config })])
    await exchangeCards(early, bob)
    await Promise.all([early.close(), bob.close()])
    await old.stop()
    await eventually(async () => (await his.counts()).dht_relays === 1)
    // Both have moved, so neither can tell the other. Bob has left again before Alice looks.
    await (await bob.restart({ relays: [his.address] })).close()

    const alice = await early.restart({ relays: [hers.address] })
    const sent = await alice.send('bob', 'found you')
    await reaches(alice, sent, 'stored')
    assert.deepEqual((await contactOf(alice, 'bob')).addresses, [`${his.address}/p2p-circuit/p2p/${bob.peerId}`])
    assert.deepEqual(await (await visit(his)).ask('card', { peer: bob.peerId }), {}, 'a stranger gets no card')
    assert.deepEqual(await bodiesOf(await bob.restart({ relays: [his.address] }), 1), ['found you'])
  })
})
