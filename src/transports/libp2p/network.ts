import '../../runtime/polyfills.js'
import { noise } from '@chainsafe/libp2p-noise'
import { yamux } from '@chainsafe/libp2p-yamux'
import { privateKeyFromRaw } from '@libp2p/crypto/keys'
import type { Libp2p, Listener } from '@libp2p/interface'
import { tcp } from '@libp2p/tcp'
import type { Multiaddr } from '@multiformats/multiaddr'
import { createLibp2p, type Libp2pOptions } from 'libp2p'
import type { IdentityKey } from '../../crypto/identity-key.js'
import { MIB, SECOND } from '../../wire/limits.js'
import { noiseCrypto } from './noise-crypto.js'

export const MAX_CONNECTIONS = 2048
const STREAM_WINDOW_BYTES = 4 * MIB
/** Above what three full lanes can have in flight. A stream that holds more has a peer that is not reading. */
const MAX_UNSENT_BYTES = 16 * MIB

/** The part of libp2p's transport manager that lets us listen on one address at a time, and learn its port. */
export interface Listening {
  listen(addresses: Multiaddr[]): Promise<void>
  getListeners(): Listener[]
}

export type Network = Libp2p<{ listening: { manager: Listening } }>

/** A libp2p node with TCP, Noise and yamux that is not started yet. Each default that would hurt is set on purpose. */
export async function createNetwork(key: IdentityKey, more: Libp2pOptions = {}): Promise<Network> {
  const network = await createLibp2p({
    ...more,
    start: false,
    privateKey: privateKeyFromRaw(key.exportSecret()),
    transports: [tcp(), ...(more.transports ?? [])],
    connectionEncrypters: [noise({ crypto: noiseCrypto })],
    streamMuxers: [
      yamux({
        maxInboundStreams: 128,
        maxOutboundStreams: 128,
        streamOptions: {
          maxStreamWindowSize: STREAM_WINDOW_BYTES,
          maxReadBufferLength: STREAM_WINDOW_BYTES + MIB,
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
      ...more.connectionManager,
    },
    services: {
      ...more.services,
      listening: ({ transportManager }: { transportManager: Listening }) => ({ manager: transportManager }),
    },
  })
  // Anyone can connect, and what libp2p notes of each would pile up in memory.
  network.addEventListener('peer:disconnect', ({ detail }) => void network.peerStore.delete(detail).catch(() => {}))
  return network
}
