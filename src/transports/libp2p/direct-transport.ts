import type { Connection, PeerInfo } from '@libp2p/interface'
import { isAddressOf, MAX_ADDRESSES, type Reachability } from '../../contacts/card.js'
import type { Destination, Greeting, Transport, TransportHost } from '../../delivery/transport.js'
import { Recent } from '../../runtime/recent.js'
import type { Store } from '../../store/store.js'
import { Table } from '../../store/table.js'
import { MINUTE } from '../../wire/limits.js'
import { isDirect, isLoopback } from './addresses.js'
import { boundAddresses, confirmAddresses, listen, parseMultiaddr } from './listen.js'
import type { PeerNetwork } from './peer-network.js'

/** A laptop that joins another network gets new addresses, and nothing tells us. */
const ADDRESS_CHECK_MS = MINUTE
/** Anyone on the local network can claim any address for anyone. The handshake decides, and this bounds the cost. */
const MAX_LOCAL_ADDRESSES = 4
const UPGRADE_CHECK_MS = 250

export interface DirectSettings {
  listen: readonly string[]
  /** What cards say instead of the addresses that we listen on, for a forwarded port or a DNS name. */
  announce: readonly string[]
  mdns: boolean
}

/** Direct connections: TCP or WebSocket, Noise and yamux. */
export class DirectTransport implements Transport {
  readonly name = 'libp2p'
  readonly endToEnd = true
  readonly isFoundation = true
  /** Where mDNS has seen contacts. */
  private readonly nearby = new Recent<string[]>(1024)
  /** Connections that DCUtR has made to replace a circuit, and that await our hello. */
  private readonly upgrades = new Map<string, Connection>()
  private readonly dialling = new Set<string>()

  constructor(
    private readonly peers: PeerNetwork,
    private readonly store: Store,
    private readonly settings: DirectSettings,
  ) {}

  async start(host: TransportHost): Promise<void> {
    const { announce, mdns } = this.settings
    for (const address of announce) parseMultiaddr(address, '/dns4/agent.example.org/tcp/4001')
    await this.peers.start(host)
    const { network, addons } = this.peers.running
    network.addEventListener('connection:open', ({ detail }) => this.noteUpgrade(detail, host))
    await addons.prepareFor(this.settings.listen)
    await listen(network, this.settings.listen, new Table(this.store, 'port'), host.runtime.log)
    confirmAddresses(network, announce)
    if (mdns) await addons.discoverLocally((peer) => this.noteNearby(peer, host))
    host.runtime.run(async () => {
      for (;;) {
        await host.runtime.sleep(ADDRESS_CHECK_MS)
        confirmAddresses(network, announce)
        host.reachabilityChanged()
      }
    })
  }

  stop(): Promise<void> {
    return this.peers.stop()
  }

  reachability(): Partial<Reachability> {
    const { network, host } = this.peers.running
    const { peerId } = host.identity
    const places = this.settings.announce.length > 0 ? this.settings.announce : boundAddresses(network)
    const addresses = places
      .map((place) => `${place.replace(`/p2p/${peerId}`, '')}/p2p/${peerId}`)
      .filter((address) => isAddressOf(peerId, address))
    // Loopback comes first: on this machine it is the shortest way, and on any other it fails at once.
    const ordered = [...addresses.filter(isLoopback), ...addresses.filter((address) => !isLoopback(address))]
    return { addresses: ordered.slice(0, MAX_ADDRESSES / 2) }
  }

  reaches(peer: Destination): boolean {
    return (!peer.asGiven && this.upgrades.has(peer.peerId)) || this.addressesOf(peer).length > 0
  }

  async dial(peer: Destination, greeting: Greeting): Promise<void> {
    const upgrade = peer.asGiven ? undefined : this.upgrades.get(peer.peerId)
    if (upgrade) this.upgrades.delete(peer.peerId)
    this.dialling.add(peer.peerId)
    try {
      await this.peers.running.protocols.greet(upgrade ?? (await this.peers.dial(this.addressesOf(peer))), greeting)
    } finally {
      this.dialling.delete(peer.peerId)
    }
  }

  private addressesOf({ peerId, addresses, asGiven }: Destination): string[] {
    const nearby = asGiven ? undefined : this.nearby.get(peerId)
    return [...new Set([...(nearby ?? []), ...addresses.filter(isDirect)])]
  }

  private noteUpgrade(connection: Connection, host: TransportHost): void {
    const peerId = connection.remotePeer.toString()
    if (connection.direction !== 'outbound' || !connection.direct || !host.contacts.has(peerId)) return
    // One that opens during a dial of ours is most likely that dial's own, and is looked at once that has ended.
    const offer = (): void => {
      if (connection.status !== 'open' || this.peers.running.protocols.hasGreeted(connection)) return
      if (this.dialling.has(peerId)) return void host.runtime.after(UPGRADE_CHECK_MS, offer)
      this.upgrades.set(peerId, connection)
      connection.addEventListener(
        'close',
        () => this.upgrades.get(peerId) === connection && this.upgrades.delete(peerId),
      )
      host.peerAppeared(peerId)
    }
    host.runtime.soon(offer)
  }

  private noteNearby({ id, multiaddrs }: PeerInfo, host: TransportHost): void {
    const peerId = id.toString()
    if (!host.contacts.has(peerId)) return
    const addresses = multiaddrs
      .map((place) => `${place.toString()}/p2p/${peerId}`)
      .filter((address) => isDirect(address) && address.startsWith('/ip') && !isLoopback(address))
      .slice(0, MAX_LOCAL_ADDRESSES)
    if (addresses.length === 0 || String(addresses) === String(this.nearby.get(peerId))) return
    this.nearby.set(peerId, addresses)
    host.peerAppeared(peerId)
  }
}
