import { MAX_ADDRESSES, isAddressOf, type Reachability } from '../../contacts/card.js'
import type { Destination, Greeting, Transport, TransportHost } from '../../delivery/transport.js'
import { Timer } from '../../runtime/timer.js'
import type { Store } from '../../store/store.js'
import { Table } from '../../store/table.js'
import { MINUTE } from '../../wire/limits.js'
import { dialFirst } from './dial.js'
import { listen, parseMultiaddr } from './listen.js'
import { MaepProtocols } from './maep-protocols.js'
import { createNetwork, type Network } from './network.js'

/** What TCP can dial. A card may list more, such as QUIC. */
const DIRECT = /^\/(?:ip[46]|dns[46]?)\/[^/]+\/tcp\/\d+\/p2p\/\w+$/
const LOOPBACK = /^\/ip4\/127\.|^\/ip6\/::1\//
/** A laptop that joins another network gets new addresses, and nothing tells us. */
const ADDRESS_CHECK_MS = MINUTE

export interface Libp2pSettings {
  listen: readonly string[]
  /** What cards say instead of the addresses that we listen on, for a forwarded port or a DNS name. */
  announce: readonly string[]
}

/** Direct connections: TCP, Noise and yamux. */
export class Libp2pTransport implements Transport {
  readonly name = 'libp2p'
  readonly endToEnd = true
  private running?: { network: Network; protocols: MaepProtocols; host: TransportHost; addressCheck: Timer }

  constructor(
    private readonly store: Store,
    private readonly settings: Libp2pSettings,
  ) {}

  async start(host: TransportHost): Promise<void> {
    const { identity, runtime } = host
    for (const address of this.settings.announce) parseMultiaddr(address, '/dns4/agent.example.org/tcp/4001')
    const network = await createNetwork(identity.key)
    const protocols = new MaepProtocols(runtime, () => host)
    const addressCheck = new Timer(runtime, () => {
      addressCheck.set(ADDRESS_CHECK_MS)
      host.reachabilityChanged()
    })
    this.running = { network, protocols, host, addressCheck }
    await protocols.register(network)
    await network.start()
    await listen(network, this.settings.listen, new Table(this.store, 'port'), runtime.log)
    addressCheck.set(ADDRESS_CHECK_MS)
  }

  async stop(): Promise<void> {
    const { running } = this
    this.running = undefined
    running?.addressCheck.clear()
    await running?.protocols.close()
    await running?.network.stop()
  }

  reachability(): Partial<Reachability> {
    if (!this.running) return {}
    const { peerId } = this.running.host.identity
    const bound = this.running.network.services.listening.manager
      .getListeners()
      .flatMap((listener) => listener.getAddrs())
    const places = this.settings.announce.length > 0 ? this.settings.announce : bound.map(String)
    const addresses = places
      .map((place) => `${place.replace(`/p2p/${peerId}`, '')}/p2p/${peerId}`)
      .filter((address) => isAddressOf(peerId, address))
    // Loopback comes first: on this machine it is the shortest way, and on any other it fails at once.
    const ordered = [
      ...addresses.filter((each) => LOOPBACK.test(each)),
      ...addresses.filter((each) => !LOOPBACK.test(each)),
    ]
    return { addresses: ordered.slice(0, MAX_ADDRESSES / 2) }
  }

  reaches(peer: Destination): boolean {
    return this.running !== undefined && peer.addresses.some((address) => DIRECT.test(address))
  }

  async dial(peer: Destination, greeting: Greeting): Promise<void> {
    if (!this.running) throw new Error('libp2p is not running')
    const { network, protocols, host } = this.running
    const addresses = peer.addresses.filter((address) => DIRECT.test(address))
    await protocols.greet(await dialFirst(network, host.runtime, addresses), greeting)
  }
}
