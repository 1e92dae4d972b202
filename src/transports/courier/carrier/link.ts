import type { Admission, Link, LinkSink, Pace } from '../../../delivery/transport.js'
import { Chore } from '../../../runtime/chore.js'
import type { Cancel } from '../../../runtime/clock.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { messageOf } from '../../../wire/errors.js'
import { KIB, MIB, MINUTE } from '../../../wire/limits.js'
import type { Lease } from './clients.js'
import { peekAt, wrapFrame } from './envelopes.js'

/** Each new link tries the peer itself first, and sends again what the courier is no longer trusted to hold. */
const LINK_LIFE_MS = 10 * MINUTE
const MAX_UNSENT_BYTES = 4 * MIB

export interface LinkParts {
  lease: Lease
  memberKey: Buffer
  held: readonly string[]
  runtime: Runtime
  /** The courier has a message on its disk. */
  onStored(msgId: string): void
  onDeclined(): void
}

/** The way into one contact's queue at one courier. */
export class CourierLink implements Link {
  /** The client notices silence by itself, and sooner. This leaves time for the proofs of a guest. */
  readonly pace: Pace = { windowBytes: 64 * KIB, ackTimeoutMs: 2 * MINUTE, bytesPerSecond: 256 }
  readonly held: readonly string[]
  private readonly sink: LinkSink
  private readonly sending = new Chore(() => this.sendAll())
  private readonly closing = new AbortController()
  private readonly unsent: Uint8Array[] = []
  private unsentBytes = 0
  private cancelEnd?: Cancel

  constructor(
    admission: Admission,
    private readonly parts: LinkParts,
  ) {
    const { runtime, held } = parts
    this.held = held
    this.sink = admission.attach(this)
    if (this.closing.signal.aborted) return
    this.cancelEnd = runtime.after(runtime.jitter(LINK_LIFE_MS), () => this.flushed().then(() => this.hangUp()))
  }

  send(frame: Uint8Array): void {
    const { runtime } = this.parts
    if (this.closing.signal.aborted) return
    this.unsentBytes += frame.length
    if (this.unsentBytes > MAX_UNSENT_BYTES) runtime.soon(() => this.hangUp())
    else if (this.unsent.push(frame) === 1) runtime.soon(() => this.flushed())
  }

  flushed(): Promise<void> {
    return this.sending.run()
  }

  close(): void {
    this.closing.abort()
    this.cancelEnd?.()
    this.unsent.length = 0
    this.parts.lease.release()
  }

  private hangUp(): void {
    this.close()
    this.sink.closed()
  }

  /** A frame at a time, so that loss cannot change their order in the queue. It never rejects. */
  private async sendAll(): Promise<void> {
    const { lease, memberKey, runtime } = this.parts
    const { signal } = this.closing
    for (let frame = this.unsent.shift(); frame; frame = this.unsent.shift()) {
      try {
        await lease.client.send(memberKey, wrapFrame(frame), { signal })
      } catch (error) {
        if (signal.aborted || runtime.signal.aborted) return
        this.sink.declined(`The courier did not take it: ${messageOf(error)}`)
        this.parts.onDeclined()
        return this.hangUp()
      }
      this.unsentBytes -= frame.length
      const envelope = peekAt(frame)
      if (!envelope || envelope.kind === 'ack' || 'refusal' in envelope) continue
      runtime.run(() => this.parts.onStored(envelope.msgId))
      this.sink.stored([envelope.msgId])
    }
  }
}
