import type { TransportContext } from '../connection.js'
import { VkRpcError } from '../errors.js'
import type { SharedKey } from '../key.js'
import { addressText } from './addresses.js'
import { writeControl } from './control.js'
import { BadDatagram } from './drops.js'
import { Endpoint, type Opened, type Port } from './endpoint.js'
import { isPartial, partialPid, startTimeOf, type Pids } from './identity.js'
import { Session } from './session.js'
import { UdpConnection } from './udp-connection.js'

/** The side that opens a connection. It has a pid of its own for that one connection, so its generation stays 0. */
export class ClientEnd extends Endpoint {
  readonly connection: UdpConnection
  private session: Session

  /** `release` is called when the connection has ended, to close the port. */
  constructor(
    port: Port,
    context: TransportContext,
    private readonly server: number,
    key: SharedKey,
    release: () => void | Promise<void>,
  ) {
    super(port, context.clock)
    this.session = new Session(key, { sender: port.pid, receiver: partialPid(server), generation: 0 })
    this.connection = new UdpConnection(context, {
      remote: addressText(server),
      key,
      counters: port.counters,
      transmit: (packet) => this.transmit(this.session, server, packet),
      ended: (tellPeer) => {
        if (tellPeer && this.hasHeard) this.sayGoodbye()
        return release()
      },
    })
  }

  get hasHeard(): boolean {
    return !isPartial(this.session.pids.receiver)
  }

  protected keys(): readonly SharedKey[] {
    return this.connection.hasEnded ? [] : [this.session.key]
  }

  protected sessionAt(address: number): Session | undefined {
    return address === this.server && !this.connection.hasEnded ? this.session : undefined
  }

  protected takeByHash({ packet, control }: Opened): void {
    this.connection.receive(packet, control)
  }

  protected takeByPids(opened: Opened, { sender, receiver, generation }: Pids): void {
    if (opened.from !== this.server || isPartial(receiver)) throw new BadDatagram('wrong-address')
    const known = this.session.pids.receiver
    if (this.hasHeard && !sender.equals(known)) {
      if (startTimeOf(sender) < startTimeOf(known)) throw new BadDatagram('old-pid')
      return this.forgottenBy()
    }
    if (generation > 0) {
      const reason = new VkRpcError('VKRPC_CONNECTION_LOST', `${this.connection.remote} closed the connection.`)
      return this.connection.end(reason, false)
    }
    if (!this.hasHeard) {
      this.session = new Session(this.session.key, { sender: this.port.pid, receiver: sender, generation })
      this.session.useHash()
    }
    this.takeByHash(opened)
  }

  protected forgottenBy(): void {
    const text = `${this.connection.remote} has restarted, or has forgotten the connection.`
    this.connection.end(new VkRpcError('VKRPC_PEER_RESTARTED', text), false)
  }

  /**
   * The next generation is in the body only, which Go does not read. In the clear header it would crash a Go server
   * that is shutting down.
   */
  private sayGoodbye(): void {
    const unreliable = writeControl({ kind: 'obsoleteGeneration', pid: this.port.pid, generation: 1 })
    this.transmit(this.session, this.server, { unreliable })
  }
}
