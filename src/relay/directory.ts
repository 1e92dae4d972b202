import { identify } from '@libp2p/identify'
import { kadDHT, passthroughMapper, type KadDHT } from '@libp2p/kad-dht'
import { ping } from '@libp2p/ping'
import type { Libp2pOptions } from 'libp2p'
import { CID } from 'multiformats/cid'
import { create as multihash } from 'multiformats/hashes/digest'
import { MAX_ADDRESSES } from '../contacts/card.js'
import { digest } from '../crypto/digest.js'
import type { Runtime } from '../runtime/runtime.js'
import { parseMultiaddr } from '../transports/libp2p/listen.js'
import type { Network } from '../transports/libp2p/network.js'
import { within } from '../transports/libp2p/streams.js'
import { messageOf } from '../wire/errors.js'
import { HOUR, SECOND } from '../wire/limits.js'
import type { Owners } from './owners.js'

const RAW_CODEC = 0x55
const SHA_256 = 0x12
const QUERY_TIMEOUT_MS = 8 * SECOND
/** How often the DHT's other relays are looked for again. */
const UPKEEP_MS = 5 * SECOND
/** Records last two days, and a relay that restarts forgets those that it kept for others. */
const ANNOUNCE_AGAIN_MS = HOUR
/** Records are kept in memory, and anyone may send them. One of ours has about 140 bytes. */
const MAX_RECORDS = 50_000
const MAX_RECORD_BYTES = 256

/** libp2p's default datastore. */
interface MemoryDatastore {
  data: Map<string, unknown>
  put(key: { toString(): string }, value: Uint8Array, options?: object): unknown
}

/** A Kademlia DHT of relays alone, apart from IPFS's. Private addresses count: the operator chooses whom it joins. */
export const directoryServices = {
  identify: identify(),
  ping: ping(),
  dht: kadDHT({
    protocol: '/maep/kad/1.0.0',
    clientMode: false,
    peerInfoMapper: passthroughMapper,
    allowQueryWithZeroPeers: true,
  }),
} as unknown as Libp2pOptions['services']

/** Which relays know a peer. Each relay announces the owners that want to be found. */
export class Directory {
  private readonly dht: KadDHT & { routingTable: { size: number } }
  private readonly unannounced = new Set<string>()

  constructor(
    private readonly network: Network,
    private readonly owners: Owners,
    private readonly runtime: Runtime,
  ) {
    this.dht = (network.services as unknown as { dht: Directory['dht'] }).dht
    boundRecords((network.services.internals.components as { datastore: MemoryDatastore }).datastore)
    owners.discoverabilityChanged.on((peerId, discoverable) => {
      runtime.run(() => (discoverable ? this.announce(peerId) : this.dht.cancelReprovide(keyOf(peerId))))
    })
  }

  get knownRelays(): number {
    return this.dht.routingTable.size
  }

  /** Stays joined to these relays, and keeps our announcements fresh, until the relay stops. */
  async keep(seeds: readonly string[]): Promise<void> {
    for (let announcedAt = -Infinity, knownThen = 0; ; await this.runtime.sleep(UPKEEP_MS)) {
      await Promise.all(
        seeds.map((seed) => this.attempt((signal) => this.network.dial(parseMultiaddr(seed), { signal }))),
      )
      const known = this.knownRelays
      // In a small DHT each newcomer is among the closest to every key, and should have the records.
      if (known > knownThen || this.runtime.now() - announcedAt > ANNOUNCE_AGAIN_MS) {
        const listed = await this.attempt(async () => {
          for await (const peerId of this.owners.discoverable()) this.unannounced.add(peerId)
        })
        announcedAt = listed ? this.runtime.now() : -Infinity
      }
      knownThen = known
      if (known > 0) for (const peerId of [...this.unannounced]) await this.announce(peerId)
    }
  }

  /** The addresses of other relays that know the peer. */
  async relaysOf(peerId: string): Promise<string[]> {
    const addresses = new Set<string>()
    await this.attempt(async (signal) => {
      for await (const { id, multiaddrs } of this.network.contentRouting.findProviders(keyOf(peerId), { signal })) {
        if (id.equals(this.network.peerId)) continue
        for (const place of multiaddrs)
          addresses.add(`${place.toString().replace(/\/p2p\/\w+$/, '')}/p2p/${id.toString()}`)
      }
    })
    return [...addresses].slice(0, MAX_ADDRESSES)
  }

  private async announce(peerId: string): Promise<void> {
    this.unannounced.add(peerId)
    if (this.knownRelays === 0) return
    if (await this.attempt((signal) => this.network.contentRouting.provide(keyOf(peerId), { signal })))
      this.unannounced.delete(peerId)
  }

  private async attempt(work: (signal: AbortSignal) => Promise<unknown>): Promise<boolean> {
    try {
      await within(this.runtime, QUERY_TIMEOUT_MS, work)
      return true
    } catch (error) {
      this.runtime.log.debug({ details: messageOf(error) }, 'a DHT query failed')
      return false
    }
  }
}

function boundRecords(datastore: MemoryDatastore): void {
  const put = datastore.put.bind(datastore)
  datastore.put = (key, value, options) => {
    const name = key.toString()
    const fits =
      name.length + value.length <= MAX_RECORD_BYTES && (datastore.data.size < MAX_RECORDS || datastore.data.has(name))
    if (!fits && name.startsWith('/dht/')) throw new Error('no room for that record')
    return put(key, value, options)
  }
}

function keyOf(peerId: string): CID {
  return CID.createV1(RAW_CODEC, multihash(SHA_256, digest(`maep-peer\n${peerId}`)))
}
