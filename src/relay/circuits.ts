import { circuitRelayServer, type CircuitRelayService } from '@libp2p/circuit-relay-v2'
import type { PeerId, Stream } from '@libp2p/interface'
import { KIB } from '../wire/limits.js'
import type { Access } from './access.js'
import type { RelayLimits } from './limits.js'

/** What may wait in the relay for the slower end of a circuit, before the faster end is paused. */
const MAX_WAITING_BYTES = 256 * KIB
/** Circuits to one peer, and from one, at a time. */
export const CIRCUITS_PER_PEER = 192

/** The two steps of the library's server between which a circuit comes to be. It has no hook for either. */
interface Server extends CircuitRelayService {
  handleConnect(request: { stream: { unwrap(): Stream } }, options: object): Promise<void>
  stopHop(request: { connection: { remotePeer: PeerId } }, options: object): Promise<Stream | undefined>
}

/** Circuit Relay v2, with what the library leaves out: metering, flow control, and freeing the places of those that left. */
export class Circuits {
  bytesRelayed = 0
  private server?: Server
  /** The owner's end of each open circuit, by owner. */
  private readonly open = new Map<string, Set<Stream>>()

  constructor(
    private readonly access: Access,
    private readonly limits: RelayLimits,
  ) {
    access.changed.on((peerId) => access.serves(peerId) || this.cut(peerId))
  }

  get reservations(): number {
    return this.server?.reservations.size ?? 0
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
        defaultDurationLimit: circuitMs,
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
        if (far && near) this.carry(far.owner, near, far.stream)
        else far?.stream.abort(new Error('the other end has gone'))
      }
    }
  }

  private carry(owner: string, near: Stream, far: Stream): void {
    const circuits = this.open.get(owner) ?? new Set()
    this.open.set(owner, circuits.add(far))
    const ended = (other: Stream, error: Error | undefined): void => {
      if (error) other.abort(error)
      if (circuits.delete(far) && circuits.size === 0) this.open.delete(owner)
    }
    far.addEventListener('close', ({ error }) => ended(near, error))
    near.addEventListener('close', ({ error }) => ended(far, error))
    this.meter(owner, near, far)
    this.meter(owner, far, near)
  }

  private meter(owner: string, from: Stream, to: Stream): void {
    let unforwarded = 0
    const adjustFlow = (): void => {
      const congested = unforwarded + to.writeBufferLength > MAX_WAITING_BYTES
      if (congested && from.readStatus === 'readable') from.pause()
      else if (!congested && from.readStatus === 'paused') from.resume()
    }
    from.addEventListener('message', ({ data: { byteLength: bytes } }) => {
      unforwarded += bytes
      this.bytesRelayed += bytes
      this.access.charge(owner, { bytes, messages: 0 })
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
    for (const stream of this.open.get(owner) ?? []) stream.abort(new Error('the relay no longer serves this peer'))
  }
}
