import { z } from 'zod'
import { Timer } from '../../../runtime/timer.js'
import { messageOf } from '../../../wire/errors.js'
import { HOUR, MINUTE, SECOND } from '../../../wire/limits.js'
import type { Basics } from './basics.js'
import { isPassing, type Outgoing } from './outgoing.js'
import { agentName } from './relay-shapes.js'
import type { Reports } from './reports.js'
import type { Router } from './router.js'
import { Saved } from './shelf.js'
import type { DeliveryStatus, SendResult } from './types.js'

/** R-01 gives 10, 30 and 90 s, and an hour in all. The gaps go on growing, up to the last figure. */
const FIRST_GAP_MS = 10 * SECOND
const GROWTH = 3
const MAX_GAP_MS = 5 * MINUTE
const LIFETIME_MS = HOUR

const waitingShape = z.object({ to: agentName, messageId: z.string(), plaintext: z.string(), expiresAt: z.number() })
type Waiting = z.output<typeof waitingShape>

/** The messages for one recipient go in order, and share one timer. */
interface Line {
  timer: Timer
  failures: number
  reason: string
  working?: Promise<void>
}

/** Sends at once if it can, and otherwise tries for an hour. Every message ends in a status that the host is told. */
export class RetryQueue {
  /** Oldest first. */
  private waiting: Waiting[] = []
  private readonly lines = new Map<string, Line>()
  private readonly saved?: Saved<Waiting[]>

  constructor(private readonly parts: Basics & { router: Router; reports: Reports }) {
    if (parts.settings.persistQueue) this.saved = new Saved(parts, 'queue', z.array(waitingShape), () => this.waiting)
  }

  async load(): Promise<void> {
    this.waiting = (await this.saved?.load()) ?? []
    for (const { to } of this.waiting) this.lineOf(to).timer.set(0)
  }

  /** The timers have ended by now. */
  async stop(): Promise<void> {
    await Promise.all([...this.lines.values()].flatMap(({ working }) => working ?? []))
    if (this.saved) return this.saved.save()
    for (const each of this.waiting) this.finish(each, 'failed', 'The agent stopped before it could be delivered.')
  }

  async send(outgoing: Outgoing): Promise<SendResult> {
    const { router, reports, runtime } = this.parts
    const { to, messageId } = outgoing
    const expiresAt = runtime.now() + LIFETIME_MS
    // It must not overtake those that wait.
    await this.workOff(to)
    let reason = this.lines.get(to)?.reason
    if (reason === undefined) {
      try {
        const status = await router.send(outgoing)
        reports.setStatus(outgoing, status)
        return { status, messageId }
      } catch (error) {
        if (!isPassing(error)) return this.refuse(outgoing, messageOf(error))
        reason = messageOf(error)
      }
    }
    return this.enqueue({ ...outgoing, expiresAt }, reason)
  }

  /** The recipient is back. */
  hurry(to: string): void {
    const line = this.lines.get(to)
    if (line && !line.working) line.timer.set(0)
  }

  /** A receipt shows that a message arrived although its answer did not. */
  confirm(to: string, messageId: string): void {
    const known = this.waiting.find((each) => each.messageId === messageId && each.to === to)
    if (known) this.finish(known, 'delivered')
    this.hurry(to)
  }

  private async enqueue(message: Waiting, reason: string): Promise<SendResult> {
    const { settings, reports, runtime } = this.parts
    if (runtime.signal.aborted) return this.refuse(message, 'The agent has stopped.')
    if (this.waiting.length >= settings.retryQueueMax)
      return this.refuse(message, `${reason} The retry queue is full, with ${this.waiting.length} messages.`)
    this.waiting = [...this.waiting, message]
    if (!this.lines.has(message.to)) this.backOff(message, reason)
    reports.setStatus(message, 'pending', reason)
    await this.saved?.save()
    return { status: 'queued', messageId: message.messageId, error: reason }
  }

  private refuse(outgoing: Outgoing, error: string): SendResult {
    this.parts.reports.setStatus(outgoing, 'failed', error)
    return { status: 'failed', messageId: outgoing.messageId, error }
  }

  private lineOf(to: string): Line {
    const line = this.lines.get(to) ?? {
      timer: new Timer(this.parts.runtime, () => this.workOff(to)),
      failures: 0,
      reason: 'It waited while the agent was stopped.',
    }
    this.lines.set(to, line)
    return line
  }

  private async workOff(to: string): Promise<void> {
    const line = this.lines.get(to)
    if (line) await (line.working ??= this.sendAll(to, line).finally(() => (line.working = undefined)))
  }

  private async sendAll(to: string, line: Line): Promise<void> {
    const { router, reports, runtime } = this.parts
    line.timer.clear()
    for (let next; (next = this.waiting.find((each) => each.to === to));) {
      if (next.expiresAt <= runtime.now()) {
        this.finish(next, 'expired', line.reason)
        continue
      }
      try {
        this.finish(next, await router.send(next))
        line.failures = 0
      } catch (error) {
        if (!isPassing(error)) this.finish(next, 'failed', messageOf(error))
        if (!this.waiting.includes(next)) continue
        reports.setStatus(next, 'pending', messageOf(error))
        return this.backOff(next, messageOf(error))
      }
    }
    this.lines.delete(to)
  }

  private backOff({ to, expiresAt }: Waiting, reason: string): void {
    const line = this.lineOf(to)
    line.reason = reason
    const gapMs = Math.min(MAX_GAP_MS, FIRST_GAP_MS * GROWTH ** line.failures++)
    line.timer.set(Math.min(gapMs, expiresAt - this.parts.runtime.now()))
  }

  private finish(message: Waiting, status: DeliveryStatus['status'], error?: string): void {
    if (!this.waiting.includes(message)) return
    this.waiting = this.waiting.filter((each) => each !== message)
    this.parts.reports.setStatus(message, status, error)
    void this.saved?.save()
  }
}
