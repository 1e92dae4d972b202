import '../../runtime/polyfills.js'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import type { Connection, Libp2p, Listener, Transport } from '@libp2p/interface'
import { tcp } from '@libp2p/tcp'
import type { Multiaddr } from '@multiformats/multiaddr'
import { createLibp2p, type Libp2pOptions } from 'libp2p'
import type { IdentityKey } from '../../crypto/identity-key.js'
import { MIB, SECOND } from '../../wire/limits.js'
import { boundedYamux } from './bounded-yamux.js'
import { tunedNoise } from './tuned-noise.js'

export const MAX_CONNECTIONS = 2048
const STREAM_WINDOW_BYTES = 4 * MIB
/** Above what three full lanes can have in flight. A stream that holds more has a peer that is not reading. */
export const MAX_UNSENT_BYTES = 16 * MIB

/** The parts of libp2p that only services are given. They let us add to a running node, and learn each port. */
export interface Internals {
  components: unknown
  transportManager: {
    add(transport: Transport): void
    dial(address: Multiaddr, options: { signal: AbortSignal }): Promise<Connection>
    listen(addresses: Multiaddr[]): Promise<void>
    getListeners(): Listener[]
  }
  addressManager: { confirmObservedAddr(address: Multiaddr, options: { type: 'transport' | 'observed' }): void }
}

export type Network = Libp2p<{ internals: Internals }>

/** A libp2p node with TCP, Noise and yamux that is not started yet. Each default that would hurt is set on purpose. */
export async function createNetwork(
  key: IdentityKey,
  more: Libp2pOptions = {},
  streams = { perConnection: 256, windowBytes: STREAM_WINDOW_BYTES },
): Promise<Network> {
  const network = await createLibp2p({
    ...more,
    start: false,
    privateKey: privateKeyFromRaw(key.exportSecret()),
    transports: [tcp(), ...(more.transports ?? [])],
    connectionEncrypters: [tunedNoise],
    streamMuxers: [
      boundedYamux(streams.windowBytes, {
        maxInboundStreams: streams.perConnection,
        maxOutboundStreams: streams.perConnection,
        streamOptions: {
          maxReadBufferLength: streams.windowBytes + MIB,
          maxWriteBufferLength: MAX_UNSENT_BYTES,
        },
      }),
    ],
    // One late ping would drop a connection that is merely busy. Ack timeouts find the dead ones.
    connectionMonitor: { enabled: false },
    connectionManager: {
      maxConnections: MAX_CONNECTIONS,
      // Many agents may share a host or a NAT.
      inboundConnectionThreshold: 256,
      maxIncomingPendingConnections: 512,
      inboundUpgradeTimeout: 10 * SECOND,
      // No dial waits for a place behind dials to dead peers.
      maxParallelDials: MAX_CONNECTIONS,
      maxDialQueueLength: MAX_CONNECTIONS,
      // We dial again ourselves, and know when to stop.
      reconnectRetries: 0,
      ...more.connectionManager,
    },
    services: {
      ...more.services,
      internals: (components: Omit<Internals, 'components'>): Internals => ({
        components,
        get transportManager() {
          return components.transportManager
        },
        get addressManager() {
          return components.addressManager
        },
      }),
    },
  })
  // Anyone can connect, and what libp2p notes of each would pile up in memory.
  network.addEventListener('peer:disconnect', ({ detail }) => void network.peerStore.delete(detail).catch(() => {}))
  return network
}
