import type { Reachability } from '../../contacts/card.js'
import type { Destination, Greeting, Transport, TransportHost } from '../../delivery/transport.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import { isCircuit } from './addresses.js'
import type { PeerNetwork } from './peer-network.js'

/** Connections through a relay (Circuit Relay v2). Noise still runs from end to end, so the relay reads nothing. */
export class CircuitTransport implements Transport {
  readonly name = 'relay'
  readonly endToEnd = true

  constructor(private readonly peers: PeerNetwork) {}

  async start(host: TransportHost): Promise<void> {
    this.peers.circuitHost = host
    if (this.peers.ownRelays.length > 0) await this.peers.running.addons.circuits()
  }

  /** Its links end with the network that it stands on. */
  stop(): Promise<void> {
    return Promise.resolve()
  }

  /** The same whether or not a relay is up just now, so that a relay's restart changes no card. */
  reachability(): Partial<Reachability> {
    const { peerId } = this.peers.running.host.identity
    return { addresses: this.peers.ownRelays.map((relay) => `${relay}/p2p-circuit/p2p/${peerId}`) }
  }

  reaches(peer: Destination): boolean {
    return peer.addresses.some(isCircuit)
  }

  async dial(peer: Destination, greeting: Greeting): Promise<void> {
    const reasons = []
    for (const address of peer.addresses.filter(isCircuit)) {
      try {
        const connection = await this.peers.dialCircuit(address)
        const { protocols, splices } = this.peers.running
        return await protocols.greet(connection, greeting, (admission) =>
          splices.open(connection, admission, () => this.peers.dialCircuit(address)),
        )
      } catch (error) {
        if (error instanceof MaepError && error.symbol !== 'ERR_UNREACHABLE') throw error
        reasons.push(messageOf(error))
      }
    }
    throw new MaepError('ERR_UNREACHABLE', reasons.join('; '))
  }
}
