import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { createServer } from 'node:net'
import { freeAccess } from '../../dist/relay/access.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { defer } from '../support/cleanup.js'
import { deliver, exchangeCards, LOOPBACK, startNode } from '../support/nodes.js'
import { bodiesOf, eventsOf } from '../support/observing.js'
import { relaysAre, startHiddenNode, startRelay, startRelayWithFallibleDisk } from '../support/relays.js'
import { eventually } from '../support/waiting.js'
import { visit } from './visitor.js'

const viaOf = (receipt) => receipt.attempts.at(-1).via
const pair = async (alice, bob) => bob.join((await alice.invite({ name: 'bob' })).token, { name: 'alice' })

/** Alice is reachable only through the relay. Bob has no relay and no address, so he has to dial her. */
async function throughRelay(relay, options) {
  const [alice, bob] = await Promise.all([startHiddenNode(relay, options), startNode({ listen: [], ...options })])
  await pair(alice, bob)
  return { alice, bob }
}

describe('a node with a relay', () => {
  it('has relayed addresses in its card and invites, pairs through it, and takes messages and calls', async () => {
    const relay = await startRelay()
    const { alice, bob } = await throughRelay(relay)
    const { payload } = await alice.exportCard()
    assert.deepEqual(payload.addresses, [`${relay.address}/p2p-circuit/p2p/${alice.peerId}`])
    assert.deepEqual(payload.mailboxes, [relay.address])
    await alice.handle('double', ({ params }) => params.n * 2, { allow: ['bob'] })
    assert.equal(await bob.call('alice', 'double', { n: 21 }), 42)
    assert.equal(viaOf(await deliver(alice, 'bob', 'hello')), 'relay')
    assert.ok((await relay.counts()).circuit_bytes_total > 0)
  })

  it('goes directly where it can, and through the relay where it cannot', async () => {
    const relay = await startRelay()
    const [alice, bob] = await Promise.all([startHiddenNode(relay, { listen: [LOOPBACK] }), startNode({ listen: [] })])
    await pair(alice, bob)
    assert.equal(viaOf(await deliver(bob, 'alice', 1)), 'libp2p')
    assert.equal((await relay.counts()).circuit_bytes_total, 0)
    await alice.restart({ listen: [] })
    assert.equal(viaOf(await deliver(bob, 'alice', 2)), 'relay')
  })

  it('is reached through it while a direct address stays silent', async () => {
    const sockets = []
    const silent = createServer((socket) => sockets.push(socket.on('error', () => {}))).listen(0, '127.0.0.1')
    defer(() => (sockets.forEach((socket) => socket.destroy()), silent.close()))
    await once(silent, 'listening')
    const config = { announce: [`/ip4/127.0.0.1/tcp/${silent.address().port}`] }
    const clock = new AdjustableClock()
    const [alice, bob] = await Promise.all([
      startHiddenNode(await startRelay(), { config }),
      startNode({ listen: [], clock }),
    ])
    await exchangeCards(alice, bob)
    const delivered = deliver(bob, 'alice', 'hello')
    await eventually(() => sockets.length > 0)
    clock.skip(1500)
    assert.equal(viaOf(await delivered), 'relay')
  })

  it('is reached through its second relay while the first is down', async () => {
    const relays = await Promise.all([startRelay(), startRelay()])
    const alice = await startHiddenNode(relays)
    await relays[0].stop()
    const bob = await startNode({ listen: [] })
    await pair(alice, bob)
    assert.equal(viaOf(await deliver(bob, 'alice', 'hello')), 'relay')
    await alice.close()
    await bob.send('alice', 'later')
    await eventually(async () => (await relays[1].counts()).envelopes > 0)
  })

  it('starts while it is down, and reserves each time that it comes back', async () => {
    const clock = new AdjustableClock()
    let relay = await startRelay()
    await relay.stop()
    const [alice, bob] = await Promise.all([startNode({ listen: [], relays: [relay.address], clock }), startNode()])
    assert.match((await relaysAre(alice, 'unreachable'))[0].details, /connection refused/)
    const { token } = await alice.invite({ name: 'bob' })
    for (let round = 0; round < 2; round++) {
      relay = await relay.restart()
      await clock.skipUntil(async () => (await relay.counts()).reservations === 1, 100)
    }
    await bob.join(token, { name: 'alice' })
    await deliver(bob, 'alice', 'hello')
  })

  it('uses WebSocket addresses, of the relay and of a contact', async () => {
    const relay = await startRelay({ listen: [`${LOOPBACK}/ws`] })
    assert.match(relay.address, /\/ws\/p2p\//)
    const { alice, bob } = await throughRelay(relay)
    assert.equal(viaOf(await deliver(bob, 'alice', 'relayed')), 'relay')
    const carol = await startNode({ listen: [`${LOOPBACK}/ws`] })
    assert.match((await carol.exportCard()).payload.addresses.join(), /^[^,]+\/ws\/p2p\/\w+$/)
    await bob.join((await carol.invite()).token, { name: 'carol' })
    assert.equal(viaOf(await deliver(bob, 'carol', 'direct')), 'libp2p')
    assert.deepEqual(await bodiesOf(alice, 1), ['relayed'])
  })

  it('starts, and goes by the relay, when that is preferred to a direct connection', async () => {
    const relay = await startRelay()
    const alice = await startHiddenNode(relay, { listen: [LOOPBACK] })
    const bob = await startHiddenNode(relay, { config: { prefer: ['relay'] } })
    await exchangeCards(alice, bob)
    assert.equal((await deliver(bob, 'alice', 'hi')).attempts.at(-1).via, 'relay')
  })

  it('carries on, in order, from circuit to circuit under a byte limit', async () => {
    const { alice, bob } = await throughRelay(await startRelay({ limits: { circuitBytes: 300_000 } }))
    const bodies = Array.from({ length: 12 }, () => randomBytes(15_000).toString('hex'))
    const sent = await Promise.all(bodies.map((body) => bob.send('alice', body)))
    const receipts = await Promise.all(sent.map(({ msg_id: id }) => bob.wait(id)))
    assert.ok(receipts.every(({ state }) => state === 'delivered'))
    assert.ok(receipts.every(({ attempts }) => attempts.every(({ outcome }) => outcome !== 'link_lost')))
    assert.deepEqual(await bodiesOf(alice, bodies.length), bodies)
  })

  it('carries on when a circuit is cut at its time limit', async () => {
    const relay = await startRelay({ limits: { circuitMs: 1000 } })
    const [alice, bob] = await Promise.all([startHiddenNode(relay), startNode({ listen: [] })])
    await exchangeCards(alice, bob)
    const events = await eventsOf(bob)
    await deliver(bob, 'alice', 1)
    await eventually(() => events.some(({ type, state }) => type === 'peer' && state === 'down'))
    await deliver(bob, 'alice', 2)
    assert.deepEqual(await bodiesOf(alice, 2), [1, 2])
  })

  it('is told the time limit in seconds, at both ends of a circuit', async () => {
    const relay = await startRelay({ limits: { circuitMs: 600_000 } })
    const [owner, dialer] = await Promise.all([visit(relay, { circuits: true }), visit(relay, { circuits: true })])
    await owner.reserve()
    const near = await dialer.connectTo(owner)
    const far = await eventually(() => owner.network.getConnections().find(({ direct }) => !direct))
    for (const { limits } of [near, far]) assert.ok(limits.seconds > 500 && limits.seconds <= 600, `${limits.seconds}`)
  })

  it('is not cut at once by a time limit that is too long for a timer', async () => {
    const { bob } = await throughRelay(await startRelay({ limits: { circuitMs: 30 * 86_400_000 } }))
    assert.equal(viaOf(await deliver(bob, 'alice', 'hello')), 'relay')
  })

  it("is reached while the relay's disk is full, and names its new contacts once there is room", async () => {
    const clock = new AdjustableClock()
    const relay = await startRelayWithFallibleDisk({ clock })
    relay.disk.fill()
    const [alice, bob] = await Promise.all([startHiddenNode(relay, { clock }), startNode({ listen: [] })])
    await pair(alice, bob)
    assert.equal(viaOf(await deliver(bob, 'alice', 'hello')), 'relay')
    relay.disk.free()
    await clock.skipUntil(async () => (await relay.counts()).mailboxes === 1, 5000)
  })
})

describe('access to a relay', () => {
  it('is for listed peers only, whose contacts need none', async () => {
    const allowed = new Set()
    const relay = await startRelay({ access: () => freeAccess(allowed) })
    const [refused, bob] = await Promise.all([
      startNode({ listen: [], relays: [relay.address] }),
      startNode({ listen: [] }),
    ])
    const [{ details, access }] = await relaysAre(refused, 'refused')
    assert.equal(access, 'allow-list')
    assert.ok(details.includes(`add ${refused.peerId}`))
    await assert.rejects((await visit(relay, { circuits: true })).reserve(), /PERMISSION_DENIED/)
    const { reservations, mailboxes } = await relay.counts()
    assert.deepEqual([reservations, mailboxes], [0, 0])

    allowed.add(refused.peerId)
    const alice = await refused.restart()
    await relaysAre(alice, 'ready')
    await pair(alice, bob)
    await deliver(bob, 'alice', 'hello')
  })

  it('gives a node beyond the cap its mail, and a reservation once a place is free', async () => {
    const clock = new AdjustableClock()
    const relay = await startRelay({ limits: { reservations: 1 } })
    const holder = await visit(relay, { circuits: true })
    await holder.reserve()
    const [alice, bob] = await Promise.all([
      startNode({ listen: [], relays: [relay.address], clock }),
      startNode({ listen: [] }),
    ])
    assert.match((await relaysAre(alice, 'refused'))[0].details, /no reservation/)
    await exchangeCards(alice, bob)
    await bob.send('alice', 'by mail')
    assert.deepEqual(await bodiesOf(alice, 1), ['by mail'])
    await holder.leave()
    await clock.skipUntil(async () => (await alice.status()).relays[0].state === 'ready', 5000)
  })

  it('pushes out idle connections before an owner, and stays open to newcomers', async () => {
    const relay = await startRelay({ limits: { reservations: 1, spareConnections: 1 } })
    const owner = await visit(relay, { circuits: true })
    await owner.reserve()
    const idler = await visit(relay)
    for (let count = 0; count < 4; count++) await visit(relay)
    await idler.session.closed
    assert.equal((await relay.counts()).reservations, 1)
    assert.deepEqual(await owner.fetch(), [])
  })

  it("keeps one peer, or many strangers, from taking all of an owner's circuits", async () => {
    const relay = await startRelay()
    const [owner, contact, ...strangers] = await Promise.all(
      Array.from({ length: 11 }, () => visit(relay, { circuits: true })),
    )
    await Promise.all([owner.register(contact), owner.reserve()])
    const kept = await contact.connectTo(owner)
    const circuitsAre = (count) => eventually(async () => (await relay.counts()).circuits === count)
    for (let count = 0; count < 6; count++) await strangers[0].connectTo(owner)
    await circuitsAre(1 + 4)
    for (const stranger of strangers.slice(1)) for (let count = 0; count < 4; count++) await stranger.connectTo(owner)
    await circuitsAre(1 + 32)
    assert.equal(kept.status, 'open')
  })
})
