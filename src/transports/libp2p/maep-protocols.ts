import type { Connection, Stream } from '@libp2p/interface'
import type { Admission, Greeting, TransportHost } from '../../delivery/transport.js'
import type { Runtime } from '../../runtime/runtime.js'
import { hasSymbol, MaepError } from '../../wire/errors.js'
import { MAX_HELLO_BYTES, MAX_STREAMS_PER_PEER, SECOND } from '../../wire/limits.js'
import { paceOn } from './circuit-limits.js'
import type { Network } from './network.js'
import { StreamLink } from './stream-link.js'
import { hangUp, readToEnd, within } from './streams.js'
import { V1_HELLO_PROTOCOL, V1_RPC_PROTOCOL, type V1Gate } from './v1-gate.js'

export const HELLO_PROTOCOL = '/maep/hello/2.0.0'
export const RPC_PROTOCOL = '/maep/rpc/2.0.0'

const HELLO_TIMEOUT_MS = 3 * SECOND
/** A connection that has not earned an admission by then is a stranger's, and holds a place that a contact needs. */
const ADMISSION_TIMEOUT_MS = 10 * SECOND
/** Connections that may wait for their hello. One more pushes out the oldest, so idle ones cannot keep a contact out. */
const MAX_STRANGERS = 128
export const ANYWHERE = { runOnLimitedConnection: true }

/** MAEP v2 on libp2p connections: hello on one stream, and then frames on others. v1's streams go to its gate. */
export class MaepProtocols {
  private readonly admissions = new WeakMap<Connection, Admission>()
  private readonly usedForV1 = new WeakSet<Connection>()
  private readonly strangers = new Set<Connection>()
  private readonly links = new Map<Connection, Set<StreamLink>>()

  constructor(
    private readonly runtime: Runtime,
    /** The host of the transport that a connection belongs to. */
    private readonly hostOf: (connection: Connection) => TransportHost,
    /** Absent if v1 is turned off. */
    private readonly v1?: V1Gate,
  ) {}

  async register(network: Network): Promise<void> {
    network.addEventListener('connection:open', ({ detail: connection }) => this.expectHello(connection))
    await network.handle(HELLO_PROTOCOL, (stream, connection) => this.answerHello(stream, connection), {
      ...ANYWHERE,
      maxInboundStreams: 4,
    })
    await network.handle(RPC_PROTOCOL, (stream, connection) => this.acceptFrames(stream, connection), {
      ...ANYWHERE,
      maxInboundStreams: MAX_STREAMS_PER_PEER,
    })
    const { v1 } = this
    if (!v1) return
    await network.handle([V1_HELLO_PROTOCOL, V1_RPC_PROTOCOL], (stream, connection) => v1.answer(stream, connection), {
      ...ANYWHERE,
      maxInboundStreams: MAX_STREAMS_PER_PEER,
      maxOutboundStreams: MAX_STREAMS_PER_PEER,
    })
  }

  /**
   * The dialer's side, on a connection of its own, which it gives up on failure.
   * `linkOtherwise` may attach a link of another kind, and says whether it has.
   */
  async greet(
    connection: Connection,
    greeting: Greeting,
    linkOtherwise?: (admission: Admission) => Promise<boolean>,
  ): Promise<void> {
    try {
      const reply = await within(this.runtime, HELLO_TIMEOUT_MS, async (signal) => {
        const stream = await connection.newStream(HELLO_PROTOCOL, { ...ANYWHERE, signal })
        stream.send(greeting.hello())
        await stream.close({ signal })
        return readToEnd(stream, MAX_HELLO_BYTES, signal)
      })
      if (reply.length === 0) throw new Error('it hung up during hello')
      const admission = await greeting.accept(reply)
      this.admissions.set(connection, admission)
      if (await linkOtherwise?.(admission)) return
      const stream = await within(this.runtime, HELLO_TIMEOUT_MS, (signal) =>
        connection.newStream(RPC_PROTOCOL, { ...ANYWHERE, signal }),
      )
      this.link(stream, connection, admission)
    } catch (error) {
      connection.abort(error as Error)
      if ((error as Error).name !== 'UnsupportedProtocolError') throw error
      this.runtime.run(() => this.v1?.noteNoV2(connection.remotePeer.toString()))
      throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', 'The peer does not speak MAEP v2.')
    }
  }

  hasGreeted(connection: Connection): boolean {
    return this.admissions.has(connection) || this.usedForV1.has(connection)
  }

  /** The connection is a v1 contact's, so no v2 hello is expected on it. */
  keepForV1(connection: Connection): void {
    this.usedForV1.add(connection)
    this.strangers.delete(connection)
  }

  admissionOf(connection: Connection): Admission | undefined {
    return this.admissions.get(connection)
  }

  /** The connection carries on a link that began with a hello on another, and is no stranger's. */
  excuseFromHello(connection: Connection): void {
    this.strangers.delete(connection)
  }

  /** Resolves once every link has let its last frames out. */
  async close(): Promise<void> {
    const links = [...this.links.values()].flatMap((each) => [...each])
    for (const link of links) link.close()
    await Promise.all(links.map((link) => link.ended))
  }

  private expectHello(connection: Connection): void {
    if (connection.direction !== 'inbound') return
    const turnAway = (stranger: Connection): void => {
      if (this.strangers.delete(stranger)) stranger.abort(new Error('no hello'))
    }
    const cancel = this.runtime.after(ADMISSION_TIMEOUT_MS, () => turnAway(connection))
    connection.addEventListener('close', () => {
      cancel()
      this.strangers.delete(connection)
    })
    if (this.strangers.add(connection).size > MAX_STRANGERS)
      turnAway(this.strangers.values().next().value as Connection)
  }

  private async answerHello(stream: Stream, connection: Connection): Promise<void> {
    const hello = await within(this.runtime, HELLO_TIMEOUT_MS, (signal) =>
      readToEnd(stream, MAX_HELLO_BYTES, signal),
    ).catch((error: unknown) => {
      // The host words the refusal, and needs only the size to do so.
      if (hasSymbol(error, 'ERR_PAYLOAD_TOO_LARGE')) return Buffer.alloc(MAX_HELLO_BYTES + 1)
      throw error
    })
    const { reply, admission } = await this.hostOf(connection).answerHello(connection.remotePeer.toString(), hello)
    if (admission) {
      this.admissions.set(connection, admission)
      if (!admission.isBrief) this.strangers.delete(connection)
    } else this.admissions.delete(connection)
    stream.send(reply)
    await hangUp(stream)
    if (!admission) await hangUp(connection)
  }

  private acceptFrames(stream: Stream, connection: Connection): void {
    const admission = this.admissions.get(connection)
    if (admission) this.link(stream, connection, admission)
    else stream.abort(new Error('no hello'))
  }

  private link(stream: Stream, connection: Connection, admission: Admission): void {
    const link = new StreamLink(stream, admission, this.runtime, paceOn(connection))
    const siblings = this.links.get(connection) ?? new Set()
    this.links.set(connection, siblings.add(link))
    this.runtime.run(async () => {
      await link.ended
      siblings.delete(link)
      if (siblings.size > 0) return stream.abort(new Error('closed'))
      this.links.delete(connection)
      await hangUp(connection)
    })
  }
}
