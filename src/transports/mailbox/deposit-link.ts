import type { Admission, Link, LinkSink } from '../../delivery/transport.js'
import { Chore } from '../../runtime/chore.js'
import type { Cancel } from '../../runtime/clock.js'
import type { Runtime } from '../../runtime/runtime.js'
import { asBuffer } from '../../wire/base64url.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import { isIdentifier } from '../../wire/fields.js'
import { MINUTE } from '../../wire/limits.js'
import { MAX_ENVELOPE_BYTES, MAX_ENVELOPES_PER_PAGE, type RelaySession } from './relay-session.js'

/** Each new link tries the peer itself first, and asks the relay what it still holds, which finds what it has lost. */
const LINK_LIFE_MS = 10 * MINUTE

/** The way into one contact's mailbox on one relay. */
export class DepositLink implements Link {
  private readonly sink: LinkSink
  private readonly depositing = new Chore(() => this.depositAll())
  private readonly cancels: Cancel[] = []
  private unsent: Uint8Array[] = []
  private closed = false

  constructor(
    private readonly session: RelaySession,
    private readonly owner: string,
    readonly held: readonly string[],
    admission: Admission,
    private readonly runtime: Runtime,
    private readonly onDeclined: () => boolean,
  ) {
    this.sink = admission.attach(this)
    if (this.closed) return
    const end = (): void => this.sink.closed()
    this.cancels.push(runtime.after(runtime.jitter(LINK_LIFE_MS), end), session.ending.on(end))
    if (!session.open) end()
  }

  send(frame: Uint8Array): void {
    if (this.unsent.push(frame) === 1) this.runtime.soon(() => this.flushed())
  }

  flushed(): Promise<void> {
    return this.depositing.run()
  }

  close(): void {
    this.closed = true
    for (const cancel of this.cancels) cancel()
  }

  /** One page at a time, so that the mailbox keeps our order even when it fills. It never rejects. */
  private async depositAll(): Promise<void> {
    while (this.unsent.length > 0) {
      try {
        const answer = await this.session.request('deposit', { to: this.owner, envelopes: this.takePage() })
        const stored = answer.texts('stored', MAX_ENVELOPES_PER_PAGE, isIdentifier)
        // An empty list would count as progress, and undo the backoff.
        if (stored.length > 0) this.sink.stored(stored)
        if (answer.has('refusal')) throw MaepError.fromJSON(answer.source.refusal)
      } catch (error) {
        this.unsent = []
        this.sink.declined(`The mailbox did not take it: ${messageOf(error)}`)
        if (this.onDeclined()) this.sink.closed()
      }
    }
  }

  private takePage(): string[] {
    let bytes = 0
    const overflow = this.unsent.findIndex((frame) => (bytes += frame.length) > MAX_ENVELOPE_BYTES)
    const count = Math.min(MAX_ENVELOPES_PER_PAGE, overflow === -1 ? this.unsent.length : Math.max(1, overflow))
    return this.unsent.splice(0, count).map((frame) => asBuffer(frame).toString())
  }
}
