import type { Admission, Link, LinkSink, Pace } from '../../delivery/transport.js'
import { within } from '../../runtime/deadline.js'
import type { Runtime } from '../../runtime/runtime.js'
import { MaepError } from '../../wire/errors.js'
import { decodeFrames, encodeFrames } from '../../wire/frames.js'
import { KIB, SECOND } from '../../wire/limits.js'
import { MAX_UNSENT_BYTES } from './network.js'
import type { Leg } from './splice-leg.js'

/** For the peer to read the end of one circuit, and for the next to be there. */
const HANDOVER_TIMEOUT_MS = 15 * SECOND
/** The window keeps a few stock circuits' worth waiting, and is small enough that a call does not wait long behind it. */
const PACE: Pace = { windowBytes: 256 * KIB, ackTimeoutMs: 10 * SECOND, bytesPerSecond: 16 * KIB }

/** Where a link's legs come from: the dialer makes them, and the listener is given them. */
export interface LegSource {
  /** The leg in use is about to end. */
  prepare(): void
  /** The leg after `last`, on which both sides have handed over. `waiting` says how much we have to send. */
  next(last: Leg, waiting: () => number): Promise<Leg>
  /** Lets go of a leg that was never asked for. */
  close(): void
}

/**
 * One link over circuit after circuit, for a relay that cuts each of them early. Its frames are one stream of bytes,
 * which goes on in the next circuit wherever a side's share of this one ends. So no circuit reaches its limit, no frame
 * is too large, and delivery sees nothing of it. If a circuit does break, the link ends like any other.
 */
export class SplicedLink implements Link {
  readonly pace = PACE
  /** Resolves once the link has closed and its last frames have left. */
  readonly ended: Promise<void>
  private readonly closing = Promise.withResolvers<void>()
  private isClosed = false
  private unsent: Uint8Array[] = []
  /** Encoded frames that have found no room yet. */
  private readonly backlog: Uint8Array[] = []
  private backlogBytes = 0

  constructor(
    private leg: Leg,
    private readonly source: LegSource,
    admission: Admission,
    private readonly runtime: Runtime,
  ) {
    this.ended = this.closing.promise.then(() => this.leg.close())
    const sink = admission.attach(this)
    runtime.run(() => this.read(sink))
  }

  send(frame: Uint8Array): void {
    if (this.unsent.push(frame) === 1) queueMicrotask(() => this.flush())
  }

  close(): void {
    this.flush()
    this.end()
  }

  /** Leaves the circuit in use. A link that it has carried nothing for ends instead, and frees its place at the relay. */
  moveOn(): void {
    if (this.isClosed || this.leg.handedOver) return
    if (!this.leg.used) return this.end()
    this.leg.handOver(this.backlogBytes)
    this.source.prepare()
  }

  private end(): void {
    this.isClosed = true
    this.source.close()
    this.closing.resolve()
  }

  private flush(): void {
    const frames = this.unsent
    this.unsent = []
    if (this.isClosed) return
    if (frames.length > 0) {
      const bytes = encodeFrames(frames)
      this.backlog.push(bytes)
      this.backlogBytes += bytes.length
    }
    for (let first; (first = this.backlog[0]) && this.leg.room > 0;) {
      const part = first.subarray(0, this.leg.room)
      if (part.length === first.length) this.backlog.shift()
      else this.backlog[0] = first.subarray(part.length)
      this.backlogBytes -= part.length
      this.leg.writePart(part)
    }
    if (this.backlogBytes > MAX_UNSENT_BYTES) this.end()
    else if (this.backlogBytes > 0) this.moveOn()
  }

  private async read(sink: LinkSink): Promise<void> {
    try {
      for await (const frame of decodeFrames(this.parts())) {
        const busy = sink.receive(frame.subarray())
        if (busy) await busy
      }
    } catch (error) {
      if (error instanceof MaepError && error.symbol === 'ERR_PAYLOAD_TOO_LARGE') await sink.refuse(error)
    } finally {
      sink.closed()
      this.close()
    }
  }

  private async *parts(): AsyncGenerator<Uint8Array> {
    do yield* this.leg.parts()
    while (this.leg.peerWaiting !== undefined && (await this.changeLeg()))
  }

  /** The peer has handed over. Says whether the link goes on. */
  private async changeLeg(): Promise<boolean> {
    const last = this.leg
    this.moveOn()
    if (!last.handedOver) return false
    this.leg = await within(this.runtime, HANDOVER_TIMEOUT_MS, async () => {
      await last.finish()
      void last.close()
      return this.source.next(last, () => this.backlogBytes)
    })
    if (this.isClosed) await this.leg.close()
    this.flush()
    return !this.isClosed
  }
}
