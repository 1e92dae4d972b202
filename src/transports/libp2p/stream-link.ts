import type { Stream } from '@libp2p/interface'
import type { Admission, Link, LinkSink, Pace } from '../../delivery/transport.js'
import type { Runtime } from '../../runtime/runtime.js'
import { MaepError } from '../../wire/errors.js'
import { decodeFrames, encodeFrames } from '../../wire/frames.js'
import { SECOND } from '../../wire/limits.js'
import { chunksOf, hangUp } from './streams.js'
import { batchWindowUpdates } from './window-updates.js'

/** A peer may half-close after its last frame and still wait for the answers. */
const LINGER_MS = 2 * SECOND

/** One `/maep/rpc/2.0.0` stream, which carries frames both ways. */
export class StreamLink implements Link {
  /** Resolves once the link has closed and its last frames have left. */
  readonly ended: Promise<void>
  private readonly closing = Promise.withResolvers<void>()
  private unsent: Uint8Array[] = []

  constructor(
    private readonly stream: Stream,
    admission: Admission,
    private readonly runtime: Runtime,
    readonly pace?: Pace,
  ) {
    batchWindowUpdates(stream)
    this.ended = this.closing.promise.then(() => hangUp(stream))
    const sink = admission.attach(this)
    runtime.run(() => this.read(sink))
  }

  /** The frames of one commit go in one write, which is several times faster than a write for each. */
  send(frame: Uint8Array): void {
    if (this.unsent.push(frame) === 1) queueMicrotask(() => this.flush())
  }

  close(): void {
    this.flush()
    this.closing.resolve()
  }

  private flush(): void {
    const frames = this.unsent
    this.unsent = []
    try {
      if (frames.length > 0) this.stream.send(encodeFrames(frames))
    } catch (error) {
      this.stream.abort(error as Error)
    }
  }

  private async read(sink: LinkSink): Promise<void> {
    try {
      for await (const frame of decodeFrames(chunksOf(this.stream))) {
        const busy = sink.receive(frame.subarray())
        if (busy) await busy
      }
      await this.linger()
    } catch (error) {
      if (error instanceof MaepError) await sink.refuse(error)
    } finally {
      sink.closed()
      this.close()
    }
  }

  private async linger(): Promise<void> {
    if (this.stream.writeStatus !== 'writable' || this.runtime.signal.aborted) return
    const over = Promise.withResolvers<void>()
    const cancel = this.runtime.after(LINGER_MS, over.resolve)
    this.stream.addEventListener('close', () => over.resolve())
    await over.promise
    cancel()
  }
}
