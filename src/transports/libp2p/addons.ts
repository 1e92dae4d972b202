import type { Connection, PeerId, PeerInfo, Startable, Stream, Transport } from '@libp2p/interface'
import { isCircuit, isWebSocket } from './addresses.js'
import type { Network } from './network.js'

const STOP_PROTOCOL = '/libp2p/circuit/relay/0.2.0/stop'
/** These tell the other side our addresses, and the second makes us dial theirs. */
const REVEALING_PROTOCOLS = ['/ipfs/id/1.0.0', '/libp2p/dcutr']

/** The part of the circuit transport that keeps reservations, and renews them while their connection lasts. */
export interface Reservations {
  addRelay(relay: PeerId, type: 'configured'): Promise<unknown>
  hasReservation(relay: PeerId): boolean
}

export interface Trust {
  isOwnRelay(peerId: string): boolean
  isContact(peerId: string): boolean
}

/** The parts of libp2p that most nodes never use. Each is loaded and added to the running network when first needed. */
export class Addons {
  private readonly running: Startable[] = []
  private circuitsLoaded?: Promise<Reservations>
  private webSocketsLoaded?: Promise<void>
  private stopped = false

  constructor(
    private readonly network: Network,
    private readonly trust: Trust,
  ) {}

  /** Loads what it takes to dial or to listen on these. */
  async prepareFor(addresses: readonly string[]): Promise<void> {
    if (addresses.some(isWebSocket)) await (this.webSocketsLoaded ??= this.loadWebSockets())
    if (addresses.some(isCircuit)) await this.circuits()
  }

  circuits(): Promise<Reservations> {
    return (this.circuitsLoaded ??= this.loadCircuits())
  }

  /** Announces this node on the local network, and reports those that it hears of. */
  async discoverLocally(onPeer: (peer: PeerInfo) => void): Promise<void> {
    const { mdns } = await import('@libp2p/mdns')
    const discovery = await this.start(mdns())
    discovery.addEventListener('peer', ({ detail }) => onPeer(detail))
  }

  async stop(): Promise<void> {
    this.stopped = true
    for (const part of this.running.splice(0).reverse()) await part.stop()
  }

  private async loadWebSockets(): Promise<void> {
    const { webSockets } = await import('./web-sockets.js')
    this.network.services.internals.transportManager.add(
      webSockets(this.network.services.internals.components as never),
    )
  }

  private async loadCircuits(): Promise<Reservations> {
    const [{ circuitRelayTransport }, { identify }, { dcutr }] = await Promise.all([
      import('@libp2p/circuit-relay-v2'),
      import('@libp2p/identify'),
      import('@libp2p/dcutr'),
    ])
    const { trust } = this
    this.restrict(STOP_PROTOCOL, (peerId) => trust.isOwnRelay(peerId))
    for (const protocol of REVEALING_PROTOCOLS) this.restrict(protocol, (peerId) => trust.isContact(peerId))
    await this.start(identify())
    await this.start(dcutr())
    // The library empties its queue of reservations at each success, so none may ever wait in it.
    const transport = (await this.start(circuitRelayTransport({ reservationConcurrency: Infinity }))) as Transport & {
      reservationStore: Reservations
    }
    this.network.services.internals.transportManager.add(transport)
    return transport.reservationStore
  }

  private restrict(protocol: string, allows: (peerId: string) => boolean): void {
    const guard = (
      stream: Stream,
      connection: Connection,
      next: (stream: Stream, connection: Connection) => void,
    ): void => {
      if (!allows(connection.remotePeer.toString())) throw new Error(`${protocol} is not for this peer`)
      next(stream, connection)
    }
    this.network.use(protocol, guard)
  }

  private async start<Part>(factory: (components: never) => Part): Promise<Part> {
    if (this.stopped) throw new Error('libp2p has stopped')
    const part = factory(this.network.services.internals.components as never)
    this.running.push(part as Startable)
    await (part as Startable).start()
    return part
  }
}
