import type { Connection } from '@libp2p/interface'
import { peerIdFromString } from '@libp2p/peer-id'
import type { TransportHost } from '../../delivery/transport.js'
import { SECOND } from '../../wire/limits.js'
import { Addons } from './addons.js'
import { peerOf, relayOf } from './addresses.js'
import { dialFirst } from './dial.js'
import { MaepProtocols } from './maep-protocols.js'
import { createNetwork, type Network } from './network.js'
import { Splices } from './splices.js'
import type { V1Gate } from './v1-gate.js'

/** The way has two legs, and a handshake over both. */
const CIRCUIT_TIMEOUT_MS = 6 * SECOND

interface Running {
  network: Network
  addons: Addons
  protocols: MaepProtocols
  splices: Splices
  host: TransportHost
}

/** A node's one libp2p instance. The direct transport starts and stops it, and circuits and mailboxes stand on it. */
export class PeerNetwork {
  /** The host that relayed connections belong to. */
  circuitHost?: TransportHost
  /** Absent if MAEP v1 is turned off. */
  v1?: V1Gate
  private state?: Running
  private readonly relayDials = new Map<string, Promise<Connection>>()

  constructor(
    /** The relays that this node keeps a reservation and a mailbox on. */
    readonly ownRelays: readonly string[],
  ) {}

  get running(): Running {
    if (!this.state) throw new Error('libp2p is not running')
    return this.state
  }

  async start(host: TransportHost): Promise<void> {
    const network = await createNetwork(host.identity.key)
    const addons = new Addons(network, {
      isOwnRelay: (peerId) => this.ownRelays.some((address) => peerOf(address) === peerId),
      isContact: (peerId) => host.contacts.has(peerId),
    })
    const protocols = new MaepProtocols(
      host.runtime,
      (connection) => (connection.direct ? host : (this.circuitHost ?? host)),
      this.v1,
    )
    const splices = new Splices(host.runtime, protocols)
    this.state = { network, addons, protocols, splices, host }
    await protocols.register(network)
    await splices.register(network)
    await network.start()
  }

  async stop(): Promise<void> {
    const { state } = this
    this.state = undefined
    await Promise.all([state?.protocols.close(), state?.splices.close()])
    await state?.addons.stop()
    await state?.network.stop()
  }

  async dial(addresses: readonly string[], timeoutMs?: number): Promise<Connection> {
    const { network, addons, host } = this.running
    await addons.prepareFor(addresses)
    return dialFirst(network, host.runtime, addresses, timeoutMs)
  }

  async dialCircuit(address: string): Promise<Connection> {
    await this.connectToRelay([relayOf(address)])
    return this.dial([address], CIRCUIT_TIMEOUT_MS)
  }

  /** One connection to a relay carries everything: its session, its reservation and every circuit. */
  connectToRelay(addresses: readonly string[]): Promise<Connection> {
    const relayId = peerOf(addresses[0] as string)
    const open = this.running.network
      .getConnections(peerIdFromString(relayId))
      .find(({ status, direct }) => status === 'open' && direct)
    if (open) return Promise.resolve(open)
    let dial = this.relayDials.get(relayId)
    if (!dial)
      this.relayDials.set(relayId, (dial = this.dial(addresses).finally(() => this.relayDials.delete(relayId))))
    return dial
  }
}
