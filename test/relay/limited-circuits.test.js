// Nodes behind js-libp2p's own relay, which by default cuts a circuit after 128 KiB, counting both directions.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { circuitRelayServer } from '@libp2p/circuit-relay-v2'
import { IdentityKey } from '../../dist/crypto/identity-key.js'
import { createNetwork } from '../../dist/transports/libp2p/network.js'
import { Splices } from '../../dist/transports/libp2p/splices.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { defer } from '../support/cleanup.js'
import { deliver, LOOPBACK, startNode } from '../support/nodes.js'
import { eventsOf } from '../support/observing.js'
import { startHiddenNode } from '../support/relays.js'
import { LARGEST_BODY, lostAttempts, randomBodies, transferByRelay } from '../support/transfers.js'
import { eventually } from '../support/waiting.js'

const STOP = '/libp2p/circuit/relay/0.2.0/stop'
/** Three quarters of a stock circuit's two minutes. */
const LEG_MS = 90_000

/** The dialer sets one timer of that length as it begins to use a circuit. */
class LegClock extends AdjustableClock {
  legsBegun = 0

  constructor() {
    super()
    const { after } = this
    this.after = (delayMs, task) => {
      if (delayMs === LEG_MS) this.legsBegun++
      return after(delayMs, task)
    }
  }
}

/** `circuits` has the owner's end of each circuit so far. When there are `breakAt`, all that are open break. */
async function startStockRelay(breakAt) {
  const network = await createNetwork(new IdentityKey(randomBytes(32)), {
    addresses: { listen: [LOOPBACK] },
    services: { relay: circuitRelayServer() },
  })
  const circuits = []
  const open = () => circuits.filter(({ status }) => status === 'open')
  network.use(STOP, (stream, connection, next) => {
    if (circuits.push(stream) === breakAt) for (const circuit of open()) circuit.abort(new Error('cut by the test'))
    next(stream, connection)
  })
  await network.start()
  defer(() => network.stop())
  return { address: network.getMultiaddrs()[0].toString(), circuits, open }
}

/** Only Alice has a relay, and nobody listens, so Bob is the dialer. */
async function behindStockRelay({ startAlice = startHiddenNode, clock, breakAt } = {}) {
  const relay = await startStockRelay(breakAt)
  const alice = await startAlice(relay)
  const bob = await startNode({ listen: [], clock })
  await bob.join((await alice.invite({ name: 'bob' })).token, { name: 'alice' })
  return { relay, alice, bob, events: await eventsOf(bob) }
}

/** Like a node of release 0.1.0, it does not serve the protocol. */
async function startNodeWithoutSplices(relay) {
  const { register } = Splices.prototype
  Splices.prototype.register = async () => {}
  return startHiddenNode(relay).finally(() => Object.assign(Splices.prototype, { register }))
}

const wentDown = (events) => events.some(({ type, state }) => type === 'peer' && state === 'down')

describe('a link through a relay with short circuits', () => {
  it('carries the largest messages and small ones both ways at once, and never ends', async () => {
    const { relay, alice, bob, events } = await behindStockRelay()
    const bodies = () => [...randomBodies(20, 100), ...randomBodies(1, LARGEST_BODY), ...randomBodies(20, 100)]
    const receipts = await Promise.all([transferByRelay(bob, alice, bodies()), transferByRelay(alice, bob, bodies())])
    assert.equal(lostAttempts(receipts.flat()), 0)
    assert.equal(wentDown(events), false)
    assert.ok(relay.circuits.length > 5)
    await eventually(() => relay.open().length === 1, 'the spent circuits closing')
  })

  it('moves on before the time of a circuit is up, and ends after one that it did not use', async () => {
    const clock = new LegClock()
    const { relay, alice, bob, events } = await behindStockRelay({ clock })
    for (const legs of [2, 3]) {
      await deliver(alice, 'bob', 'in use')
      await deliver(bob, 'alice', 'in use')
      clock.skip(LEG_MS)
      await eventually(() => clock.legsBegun === legs && relay.open().length === 1, 'a new circuit')
    }
    assert.equal(wentDown(events), false)
    clock.skip(LEG_MS)
    await eventually(() => wentDown(events) && relay.open().length === 0, 'the place at the relay being freed')
    assert.equal(relay.circuits.length, 3)
    await deliver(bob, 'alice', 'on a new link')
  })

  it('loses nothing when the relay breaks its circuits in the middle of a message', async () => {
    const { alice, bob } = await behindStockRelay({ breakAt: 2 })
    assert.ok(lostAttempts(await transferByRelay(bob, alice, randomBodies(1, LARGEST_BODY))) > 0)
  })

  it('is paced to its one circuit if the peer cannot splice', async () => {
    const { relay, alice, bob } = await behindStockRelay({ startAlice: startNodeWithoutSplices })
    assert.ok(lostAttempts(await transferByRelay(bob, alice, randomBodies(30, 4000))) > 0)
    assert.ok(relay.circuits.length <= 4, `${relay.circuits.length} circuits`)
  })
})
