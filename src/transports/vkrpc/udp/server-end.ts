import { RateLimit } from '../../../runtime/rate-limit.js'
import type { ListenContext } from '../connection.js'
import { VkRpcError, type VkRpcErrorCode } from '../errors.js'
import type { SharedKey } from '../key.js'
import { addressText } from './addresses.js'
import { writeControl, type Control } from './control.js'
import { BadDatagram } from './drops.js'
import { Endpoint, isNotice, type Opened, type Port } from './endpoint.js'
import { startTimeOf, type Pids } from './identity.js'
import { Session } from './session.js'
import { UdpConnection } from './udp-connection.js'

/** Clients with no connection are remembered, so that late copies of their datagrams open none. */
const MAX_FORMER_ADDRESSES = 8192
const MAX_KEYS_AT_ADDRESS = 4
/** A refused client repeats its datagram, and anyone can forge one, so few refusals are reported. All are counted. */
const REFUSALS_REPORTED = { burst: 1, refillMs: 10_000 }

interface Client {
  readonly session: Session
  /** The hash of the generation before. */
  readonly formerHash?: Buffer
  connection?: UdpConnection
}

/** The side that accepts connections: one for each address, which a newer pid or generation replaces. */
export class ServerEnd extends Endpoint {
  private readonly connected = new Map<number, Client>()
  /** Oldest first, and at each address one for a key. Each holds the generation in which its next connection will be. */
  private readonly former = new Map<number, Client[]>()
  private readonly refusals: RateLimit
  private isAccepting = true

  /** `connections` is shared by the ends of one listener. */
  constructor(
    port: Port,
    private readonly context: ListenContext,
    private readonly connections = new Set<UdpConnection>(),
  ) {
    super(port, context.clock)
    this.refusals = new RateLimit(context.clock, REFUSALS_REPORTED)
  }

  /** Newcomers get no answer, so that they go on repeating themselves to whoever has the port next. */
  stopAccepting(): void {
    this.isAccepting = false
  }

  protected keys(): readonly SharedKey[] {
    return this.context.keys()
  }

  protected sessionAt(address: number): Session | undefined {
    return this.clientAt(address)?.session
  }

  protected takeByHash(opened: Opened): void {
    const client = this.clientAt(opened.from)!
    client.session.useHash()
    this.take(client, opened)
  }

  protected takeByPids(opened: Opened, { sender, generation }: Pids): void {
    const { from, key, control } = opened
    // Anyone can forge an address, so what is said under one key changes nothing for the holder of another.
    const live = this.connected.get(from)
    if (live && !key.equals(live.session.key)) throw new BadDatagram('unknown-key')
    const known = live ?? this.former.get(from)?.find(({ session }) => key.equals(session.key))
    if (known) {
      const { pids } = known.session
      const isSamePid = sender.equals(pids.receiver)
      if (startTimeOf(sender) < startTimeOf(pids.receiver)) throw new BadDatagram('old-pid')
      if (isSamePid && generation === pids.generation) return this.take(known, opened)
      if (isSamePid && generation < pids.generation) {
        if (!isNotice(control)) this.announceGeneration(known, from)
        throw new BadDatagram('old-generation')
      }
      this.forgottenBy(from)
    }
    const client = { session: new Session(key, { sender: this.port.pid, receiver: sender, generation }) }
    this.remember(from, client)
    this.take(client, opened)
  }

  protected forgottenBy(address: number): void {
    const reason = new VkRpcError('VKRPC_PEER_RESTARTED', `${addressText(address)} has started anew.`)
    this.connected.get(address)?.connection?.end(reason, false)
  }

  protected override answerUnknownHash(from: number, hash: Buffer, keyId?: number): void {
    const client = this.clientAt(from)
    if (client?.formerHash?.equals(hash)) this.announceGeneration(client, from)
    else super.answerUnknownHash(from, hash, keyId)
  }

  protected override turnedAway(from: number, reason: 'unknown-key' | 'undecryptable'): void {
    if (reason === 'unknown-key') return this.report(from, 'VKRPC_UNKNOWN_KEY', "No key here has the client's key id.")
    const text = "The client's key starts like one here, and so has its id, but differs after that."
    this.report(from, 'VKRPC_KEY_MISMATCH', text)
  }

  private clientAt(address: number): Client | undefined {
    return this.connected.get(address) ?? this.former.get(address)?.at(-1)
  }

  private take(client: Client, { from, packet, control }: Opened): void {
    if (!client.connection && (packet.parts || (packet.unreliable && !control))) this.accept(client, from)
    const { connection, session } = client
    if (!connection || connection.hasEnded) return
    connection.receive(packet, control)
    if (control?.kind === 'obsoleteGeneration' && control.generation > session.pids.generation) {
      connection.end(new VkRpcError('VKRPC_CONNECTION_LOST', `${connection.remote} closed the connection.`), false)
    }
  }

  private accept(client: Client, from: number): void {
    const { context, connections } = this
    const { session } = client
    if (!this.isAccepting) throw new BadDatagram('not-accepting')
    // A remembered client may come back by its hash, with a key that has since been withdrawn.
    const key = context.keys().find((each) => each.equals(session.key))
    if (!key) throw new BadDatagram('unknown-key')
    if (connections.size >= context.maxConnections) {
      this.report(from, 'VKRPC_OVERLOADED', `The server has its ${context.maxConnections} connections already.`)
      throw new BadDatagram('too-many-connections')
    }
    const connection: UdpConnection = new UdpConnection(context, {
      remote: addressText(from),
      key,
      counters: this.port.counters,
      transmit: (packet) => this.transmit(session, from, packet),
      ended: (tellPeer) => {
        connections.delete(connection)
        this.retire(session, from, tellPeer)
      },
    })
    client.connection = connection
    connections.add(connection)
    this.connected.set(from, client)
    connection.start(context.attach)
  }

  /** The protocol has no message for closing. A new generation does the job, and a Go client understands it. */
  private retire({ key, pids, hash }: Session, address: number, tellPeer: boolean): void {
    const next = { ...pids, generation: (pids.generation + 1) >>> 0 }
    this.connected.delete(address)
    this.remember(address, { session: new Session(key, next), formerHash: hash })
    if (tellPeer) this.transmit(new Session(key, next), address, { unreliable: writeControl(generationNotice(next)) })
  }

  private announceGeneration({ session: { key, pids } }: Client, to: number): void {
    this.notify(new Session(key, pids), to, generationNotice(pids))
  }

  private remember(address: number, client: Client): void {
    const { former } = this
    const others = former.get(address)?.filter(({ session }) => !session.key.equals(client.session.key)) ?? []
    former.delete(address)
    former.set(address, [...others, client].slice(-MAX_KEYS_AT_ADDRESS))
    if (former.size > MAX_FORMER_ADDRESSES) former.delete(former.keys().next().value!)
  }

  private report(from: number, code: VkRpcErrorCode, text: string): void {
    if (this.refusals.take(code)) this.context.refused(new VkRpcError(code, text), addressText(from))
  }
}

const generationNotice = ({ sender, generation }: Pids): Control => ({
  kind: 'obsoleteGeneration',
  pid: sender,
  generation,
})
