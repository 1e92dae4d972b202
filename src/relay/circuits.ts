import { setMaxListeners } from 'node:events'
import { circuitRelayServer, type CircuitRelayService } from '@libp2p/circuit-relay-v2'
import type { PeerId, Stream } from '@libp2p/interface'
import { DAY, KIB, SECOND } from '../wire/limits.js'
import type { Access } from './access.js'
import type { Backlog } from './backlog.js'
import type { RelayLimits } from './limits.js'

/** What may wait in the relay for the slower end of a circuit, before the faster end is paused. */
const MAX_WAITING_BYTES = 256 * KIB
/** Circuits to one peer, and from one, at a time. */
export const CIRCUITS_PER_PEER = 192
/** Of those, from any one peer, and from all that the owner does not know. One more pushes out the oldest. */
const CIRCUITS_PER_SOURCE = 4
const CIRCUITS_OF_STRANGERS = 32
/** A longer timer overflows, and fires at once. */
const LONGEST_CIRCUIT_MS = 24 * DAY

export interface CircuitParts {
  access: Access
  backlog: Backlog
  /** The owner has named its contacts, and this is none of them. It may be there to pair. */
  isStranger(owner: string, source: string): boolean
}

/** A message of the hop or the stop protocol. */
interface Announcement {
  limit?: { duration?: number }
}

/** The steps of the library's server by which a circuit comes to be. It has no hook for any. */
interface Server extends CircuitRelayService {
  handleHopProtocol(
    request: { stream: { write(message: Announcement, ...rest: unknown[]): Promise<void> } },
    options: object,
  ): Promise<void>
  handleConnect(
    request: { stream: { unwrap(): Stream }; connection: { remotePeer: PeerId } },
    options: object,
  ): Promise<void>
  stopHop(
    request: { connection: { remotePeer: PeerId }; request: Announcement },
    options: object,
  ): Promise<Stream | undefined>
}

/** Circuit Relay v2, with what the library leaves out: metering, flow control, and freeing the places of those that left. */
export class Circuits {
  bytesRelayed = 0
  private server?: Server
  /** By owner: the owner's end of each open circuit, oldest first, and who is at the other. */
  private readonly open = new Map<string, Map<Stream, string>>()

  constructor(
    private readonly parts: CircuitParts,
    private readonly limits: RelayLimits,
  ) {
    const { access } = parts
    access.changed.on((peerId) => access.serves(peerId) || this.cut(peerId))
  }

  get reservations(): number {
    return this.server?.reservations.size ?? 0
  }

  hasReservation(peer: PeerId): boolean {
    return this.server?.reservations.has(peer) ?? false
  }

  get count(): number {
    return [...this.open.values()].reduce((total, circuits) => total + circuits.size, 0)
  }

  /** For libp2p's `services`. */
  readonly service = (components: Parameters<ReturnType<typeof circuitRelayServer>>[0]): CircuitRelayService => {
    const { reservations, circuitBytes, circuitMs } = this.limits
    this.server = circuitRelayServer({
      reservations: {
        maxReservations: reservations,
        defaultDataLimit: BigInt(circuitBytes),
        defaultDurationLimit: Math.min(circuitMs, LONGEST_CIRCUIT_MS),
      },
      maxInboundHopStreams: CIRCUITS_PER_PEER,
      maxOutboundStopStreams: CIRCUITS_PER_PEER,
    })(components) as Server
    announceSeconds(this.server)
    this.watch(this.server)
    return this.server
  }

  /** A reservation is of no use without a connection, and would hold its place for two hours. */
  release(peer: PeerId): void {
    this.server?.reservations.get(peer)?.signal.clear()
    this.server?.reservations.delete(peer)
  }

  releaseAll(): void {
    for (const peer of [...(this.server?.reservations.keys() ?? [])]) this.release(peer)
  }

  private watch(server: Server): void {
    const handleConnect = server.handleConnect.bind(server)
    const stopHop = server.stopHop.bind(server)
    // Both steps of one request are given the same options.
    const farEnds = new WeakMap<object, { owner: string; stream: Stream }>()
    server.stopHop = async (request, options) => {
      // Each circuit listens for the end of its reservation.
      const reservation = server.reservations.get(request.connection.remotePeer)
      if (reservation) setMaxListeners(0, reservation.signal)
      const stream = await stopHop(request, options)
      if (stream) farEnds.set(options, { owner: request.connection.remotePeer.toString(), stream })
      return stream && standIn(stream)
    }
    server.handleConnect = async (request, options) => {
      let near: Stream | undefined
      const unwrap = request.stream.unwrap.bind(request.stream)
      request.stream.unwrap = () => standIn((near = unwrap()))
      try {
        await handleConnect(request, options)
      } finally {
        const far = farEnds.get(options)
        if (far && near) this.carry(far.owner, request.connection.remotePeer.toString(), near, far.stream)
        else far?.stream.abort(new Error('the other end has gone'))
      }
    }
  }

  private carry(owner: string, source: string, near: Stream, far: Stream): void {
    if (near.status !== 'open' || far.status !== 'open') {
      for (const stream of [near, far]) stream.abort(new Error('the other end has gone'))
      return
    }
    const circuits = this.open.get(owner) ?? new Map<Stream, string>()
    this.open.set(owner, circuits.set(far, source))
    const ended = (other: Stream, error: Error | undefined): void => {
      if (circuits.delete(far) && circuits.size === 0) this.open.delete(owner)
      if (error) other.abort(error)
    }
    far.addEventListener('close', ({ error }) => ended(near, error))
    near.addEventListener('close', ({ error }) => ended(far, error))
    const allowance = { bytes: this.limits.circuitBytes }
    this.forward(owner, near, far, allowance)
    this.forward(owner, far, near, allowance)
    pushOutOldest(circuits, CIRCUITS_PER_SOURCE, (other) => other === source)
    if (circuits.size > CIRCUITS_OF_STRANGERS)
      pushOutOldest(circuits, CIRCUITS_OF_STRANGERS, (other) => this.parts.isStranger(owner, other))
  }

  private forward(owner: string, from: Stream, to: Stream, allowance: { bytes: number }): void {
    const { access, backlog } = this.parts
    backlog.watch(from)
    from.addEventListener('message', ({ data }) => {
      const bytes = data.byteLength
      if ((allowance.bytes -= bytes) < 0) return from.abort(new Error('the circuit has carried all that it may'))
      this.bytesRelayed += bytes
      access.charge(owner, { bytes, messages: 0 })
      try {
        to.send(data)
        if (to.writeBufferLength > MAX_WAITING_BYTES && from.readStatus === 'readable') from.pause()
      } catch (error) {
        from.abort(error as Error)
      }
    })
    to.addEventListener('idle', () => queueMicrotask(() => from.readStatus === 'paused' && from.resume()))
    const finish = (): void => void to.close().catch((error: Error) => to.abort(error))
    if (from.readableEnded) finish()
    else from.addEventListener('end', finish)
  }

  private cut(owner: string): void {
    for (const stream of this.open.get(owner)?.keys() ?? [])
      stream.abort(new Error('the relay no longer serves this peer'))
  }
}

/** The library keeps a circuit's time limit in milliseconds, and would announce that number as its seconds. */
function announceSeconds(server: Server): void {
  const handleHopProtocol = server.handleHopProtocol.bind(server)
  const stopHop = server.stopHop.bind(server)
  server.handleHopProtocol = (hop, options) => {
    const write = hop.stream.write.bind(hop.stream)
    hop.stream.write = (message, ...rest) => write(inSeconds(message), ...rest)
    return handleHopProtocol(hop, options)
  }
  server.stopHop = (stop, options) => stopHop({ ...stop, request: inSeconds(stop.request) }, options)
}

function inSeconds(message: Announcement): Announcement {
  const { limit } = message
  if (limit?.duration === undefined) return message
  // Zero would mean no limit.
  return { ...message, limit: { ...limit, duration: Math.max(1, Math.floor(limit.duration / SECOND)) } }
}

function pushOutOldest(circuits: Map<Stream, string>, most: number, counts: (source: string) => boolean): void {
  const counted = [...circuits].filter(([, source]) => counts(source))
  for (const [stream] of counted.slice(0, -most)) stream.abort(new Error('too many circuits'))
}

/**
 * What the library gets in place of a stream, so that it keeps the time limit and moves no bytes. Its own forwarding
 * has no flow control, and keeps a copy of all that the dialler sends until the circuit ends.
 */
function standIn(stream: Stream): Stream {
  const mute: Partial<Stream> = {
    addEventListener(type: string, listener: unknown) {
      if (type !== 'close') return
      const closed = (): void => (listener as (event: object) => void)({})
      if (stream.status === 'open') stream.addEventListener('close', closed)
      else queueMicrotask(closed)
    },
    removeEventListener() {},
    close: () => Promise.resolve(),
    abort: (error) => stream.abort(error),
  }
  return mute as Stream
}
