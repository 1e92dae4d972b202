import { circuitRelayServer, type CircuitRelayService } from '@libp2p/circuit-relay-v2'
import type { PeerId, Stream } from '@libp2p/interface'
import { DAY, KIB } from '../wire/limits.js'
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

/** The two steps of the library's server between which a circuit comes to be. It has no hook for either. */
interface Server extends CircuitRelayService {
  handleConnect(
    request: { stream: { unwrap(): Stream }; connection: { remotePeer: PeerId } },
    options: object,
  ): Promise<void>
  stopHop(request: { connection: { remotePeer: PeerId } }, options: object): Promise<Stream | undefined>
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
      const stream = await stopHop(request, options)
      if (stream) farEnds.set(options, { owner: request.connection.remotePeer.toString(), stream })
      return stream
    }
    server.handleConnect = async (request, options) => {
      let near: Stream | undefined
      const unwrap = request.stream.unwrap.bind(request.stream)
      request.stream.unwrap = () => (near = unwrap())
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
    this.meter(owner, near, far)
    this.meter(owner, far, near)
    pushOutOldest(circuits, CIRCUITS_PER_SOURCE, (other) => other === source)
    if (circuits.size > CIRCUITS_OF_STRANGERS)
      pushOutOldest(circuits, CIRCUITS_OF_STRANGERS, (other) => this.parts.isStranger(owner, other))
  }

  private meter(owner: string, from: Stream, to: Stream): void {
    let unforwarded = 0
    this.parts.backlog.watch(from, () => unforwarded)
    const adjustFlow = (): void => {
      const congested = unforwarded + to.writeBufferLength > MAX_WAITING_BYTES
      if (congested && from.readStatus === 'readable') from.pause()
      else if (!congested && from.readStatus === 'paused') from.resume()
    }
    from.addEventListener('message', ({ data: { byteLength: bytes } }) => {
      unforwarded += bytes
      this.bytesRelayed += bytes
      this.parts.access.charge(owner, { bytes, messages: 0 })
      adjustFlow()
    })
    const send = to.send.bind(to)
    to.send = (data) => {
      unforwarded = Math.max(0, unforwarded - data.byteLength)
      queueMicrotask(adjustFlow)
      return send(data)
    }
    to.addEventListener('idle', () => queueMicrotask(adjustFlow))
  }

  private cut(owner: string): void {
    for (const stream of this.open.get(owner)?.keys() ?? [])
      stream.abort(new Error('the relay no longer serves this peer'))
  }
}

function pushOutOldest(circuits: Map<Stream, string>, most: number, counts: (source: string) => boolean): void {
  const counted = [...circuits].filter(([, source]) => counts(source))
  for (const [stream] of counted.slice(0, -most)) stream.abort(new Error('too many circuits'))
}
