// A bare libp2p peer that speaks to a relay directly, so that a test chooses every request.
import { randomBytes, randomUUID } from 'node:crypto'
import { multiaddr } from '@multiformats/multiaddr'
import { peerIdOf } from '../../dist/contacts/peer-id.js'
import { IdentityKey } from '../../dist/crypto/identity-key.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { createNetwork } from '../../dist/transports/libp2p/network.js'
import { RELAY_PROTOCOL, RelaySession, senderTag } from '../../dist/transports/mailbox/relay-session.js'
import { clearFields, encodeSealed } from '../../dist/wire/envelope.js'
import { defer } from '../support/cleanup.js'

/** With `circuits`, it has the stock Circuit Relay v2 client too. */
export async function visit(relay, { key = new IdentityKey(randomBytes(32)), circuits = false } = {}) {
  const peerId = peerIdOf(key.publicKey)
  const network = await createNetwork(key, circuits ? await circuitOptions() : {})
  const runtime = new Runtime()
  await network.start()
  const leave = () => (runtime.stop(), network.stop())
  defer(leave)
  const connection = await network.dial(multiaddr(relay.address))
  const notices = []
  const stream = await connection.newStream(RELAY_PROTOCOL)
  const session = new RelaySession(stream, runtime, (method) => void notices.push(method))
  const ask = async (method, params) => (await session.request(method, params)).source
  return {
    ...{ key, peerId, network, connection, stream, session, notices, ask, leave },
    register: (...senders) =>
      ask('register', {
        senders: Buffer.concat(senders.map((sender) => senderTag(peerId, sender.peerId))).toString('base64url'),
      }),
    deposit: (owner, envelopes) => ask('deposit', { to: owner.peerId, envelopes }),
    fetch: async (after = 0) => (await ask('fetch', { after })).items,
    reserve: () =>
      network.services.internals.transportManager
        .getTransports()
        .find(({ reservationStore }) => reservationStore)
        .reservationStore.addRelay(connection.remotePeer, 'configured'),
    connectTo: (owner) => network.dial(multiaddr(`${relay.address}/p2p-circuit/p2p/${owner.peerId}`), { force: true }),

    /** A signed envelope. A relay cannot tell random bytes from a ciphertext. */
    envelope(owner, { bytes = 64, sign = key.sign, unsigned = false, ...changes } = {}) {
      const heading = { msgId: randomUUID(), from: peerId, to: owner.peerId, kind: 'event', createdAt: Date.now() }
      const header = { ratchetKey: key.publicKey, previousCount: 0, index: 0 }
      const clear = clearFields({ ...heading, ttlSec: 3600, ...changes }, { sessionId: 'session', header })
      return encodeSealed(clear, randomBytes(bytes), unsigned ? undefined : sign).toString()
    },
  }
}

async function circuitOptions() {
  const [{ circuitRelayTransport }, { identify }] = await Promise.all([
    import('@libp2p/circuit-relay-v2'),
    import('@libp2p/identify'),
  ])
  return { transports: [circuitRelayTransport()], services: { identify: identify({ runOnConnectionOpen: false }) } }
}
