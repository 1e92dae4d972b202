// The two ways in which a spliced link gets its next leg.
import type { Connection } from '@libp2p/interface'
import type { Runtime } from '../../runtime/runtime.js'
import { Timer } from '../../runtime/timer.js'
import { KIB, SECOND } from '../../wire/limits.js'
import { bytesLeftOn } from './circuit-limits.js'
import { Leg, LINK_ID_BYTES, SPLICE_PROTOCOL } from './splice-leg.js'
import type { LegSource } from './spliced-link.js'
import { within } from './streams.js'

const OPEN_TIMEOUT_MS = 6 * SECOND
/** Of a circuit, for what else passes through it: identify, DCUtR, yamux's pings and the goodbyes. */
const RESERVE_BYTES = 8 * KIB
/** A circuit with less to share would be mostly handshake. */
const MIN_SHARED_BYTES = 8 * KIB
/** What a side gets with nothing waiting: enough for its acks. */
const MIN_SHARE = 1 / 8
/** How much of its time a circuit is written in. The rest is for that to arrive. */
const USABLE_TIME = 3 / 4
/** A js-libp2p relay announces its milliseconds as seconds, so no circuit is trusted with more than the usual time. */
const MAX_CIRCUIT_SEC = 120

/** What the two sides may spend of a circuit. Relays count each direction, or both together: we assume the worse. */
function sharedBytesOf(connection: Connection): number {
  return Math.max(0, (bytesLeftOn(connection) ?? 0) - RESERVE_BYTES)
}

export function isWorthSplicing(connection: Connection): boolean {
  return sharedBytesOf(connection) >= MIN_SHARED_BYTES
}

/** The dialer makes each circuit, divides it between the two sides, and watches its time. */
export class DialledLegs implements LegSource {
  /** Called when the leg in use has had its time. */
  onTimeUp = (): void => {}
  private readonly linkId: Buffer
  private readonly timeUp: Timer
  private prepared?: Promise<Leg>
  private readonly closing = new AbortController()

  constructor(
    private readonly redial: () => Promise<Connection>,
    private readonly runtime: Runtime,
  ) {
    this.linkId = runtime.random(LINK_ID_BYTES)
    this.timeUp = new Timer(runtime, () => this.onTimeUp())
  }

  /** On the connection that has had the hello. */
  async first(connection: Connection): Promise<Leg> {
    return this.begin(await this.legOn(connection), 0, 0)
  }

  prepare(): void {
    this.prepared ??= this.dialLeg()
    // Its failure is met when the leg is asked for.
    this.prepared.catch(() => {})
  }

  async next(last: Leg, waiting: () => number): Promise<Leg> {
    this.closing.signal.throwIfAborted()
    const leg = await (this.prepared ??= this.dialLeg())
    this.closing.signal.throwIfAborted()
    this.prepared = undefined
    return this.begin(leg, waiting(), last.peerWaiting ?? 0)
  }

  close(): void {
    this.closing.abort()
    this.timeUp.clear()
    this.prepared?.then((leg) => leg.close()).catch(() => {})
    this.prepared = undefined
  }

  private async dialLeg(): Promise<Leg> {
    const connection = await this.redial()
    return this.legOn(connection).catch((error: Error) => {
      connection.abort(error)
      throw error
    })
  }

  private async legOn(connection: Connection): Promise<Leg> {
    const stream = await within(this.runtime, OPEN_TIMEOUT_MS, (signal) =>
      connection.newStream(SPLICE_PROTOCOL, { runOnLimitedConnection: true, signal }),
    )
    return new Leg(stream, connection)
  }

  private begin(leg: Leg, ourWaiting: number, theirWaiting: number): Leg {
    const shared = sharedBytesOf(leg.connection)
    const ourPart = (ourWaiting + 1) / (ourWaiting + theirWaiting + 2)
    leg.share = Math.floor(shared * Math.min(Math.max(ourPart, MIN_SHARE), 1 - MIN_SHARE))
    leg.open(this.linkId, shared - leg.share)
    const seconds = Math.min(leg.connection.limits?.seconds ?? Infinity, MAX_CIRCUIT_SEC)
    this.timeUp.set(seconds * SECOND * USABLE_TIME)
    return leg
  }
}

/** The listener waits for the dialer's next circuit, which may come a moment before it is asked for. */
export class AcceptedLegs implements LegSource {
  private coming = Promise.withResolvers<Leg | undefined>()
  private offered?: Leg
  private isClosed = false

  /** Says whether the leg is taken. */
  offer(leg: Leg): boolean {
    if (this.offered || this.isClosed) return false
    this.coming.resolve((this.offered = leg))
    return true
  }

  prepare(): void {
    // That is the dialer's part.
  }

  async next(): Promise<Leg> {
    const leg = await this.coming.promise
    if (!leg || this.isClosed) throw new Error('the link has closed')
    this.offered = undefined
    this.coming = Promise.withResolvers()
    return leg
  }

  close(): void {
    this.isClosed = true
    this.coming.resolve(undefined)
    void this.offered?.close()
    this.offered = undefined
  }
}
