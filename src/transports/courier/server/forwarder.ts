import type { Runtime } from '../../../runtime/runtime.js'
import { Timer } from '../../../runtime/timer.js'
import { MAX_DATAGRAM_BYTES, signatureOf } from '../datagram.js'
import type { CourierLimits } from './limits.js'
import type { Members } from './members.js'
import type { Outlet } from './outlet.js'

const IDLE_STEP_MS = 250
/**
 * Anything that a member says makes the head of its queue go out again, unless it went this recently. Otherwise one
 * repeated 302 would double every datagram after it, and a burst of 102s would draw as many copies.
 */
const STILL_ON_ITS_WAY_MS = 200

/** Stop-and-wait delivery of each member's queue, and the idle loop that resends. */
export class Forwarder {
  delivered = 0
  /** Members whose head has been sent and not acknowledged. */
  private readonly awaited = new Map<string, { tries: number; sentAt: number }>()
  private readonly dormant = new Set<string>()
  private readonly idle: Timer

  constructor(
    private readonly members: Members,
    private readonly outlet: Outlet,
    private readonly runtime: Runtime,
    private readonly limits: CourierLimits,
  ) {
    this.idle = new Timer(runtime, () => this.resendWhatIsDue())
    members.removed.on((id) => {
      this.awaited.delete(id)
      this.dormant.delete(id)
    })
  }

  get dormantCount(): number {
    return this.dormant.size
  }

  /** After a start, every member that has mail gets a round of tries. */
  async resume(): Promise<void> {
    for await (const [id, { head, next }] of this.members.entries()) if (head < next) this.offer(id, 0)
  }

  /** There is mail. A datagram of `paidBytes` brought it. */
  offer(id: string, paidBytes: number): void {
    if (!this.awaited.has(id) && !this.dormant.has(id)) this.sendHead(id, 1, paidBytes)
  }

  /** What was sent has gone to a place that the member has left. */
  moved(id: string): void {
    this.awaited.delete(id)
  }

  /** The member has spoken, so its tries start again. Gives whether it has mail. */
  wake(id: string, { insist }: { insist: boolean }): boolean {
    this.dormant.delete(id)
    const sent = this.awaited.get(id)
    if (insist || !sent || this.since(sent.sentAt) >= STILL_ON_ITS_WAY_MS) return this.sendHead(id, 1, 0)
    sent.tries = 1
    return true
  }

  /** A 302. Gives whether it named the head of the queue. */
  acknowledge(id: string, signature: Buffer): boolean {
    const head = this.members.headOf(id)
    if (!head || !signatureOf(head).equals(signature)) return false
    this.members.removeHead(id)
    this.delivered++
    this.dormant.delete(id)
    // The first copy of each datagram was paid for by its sender.
    this.sendHead(id, 1, MAX_DATAGRAM_BYTES)
    return true
  }

  private sendHead(id: string, tries: number, paidBytes: number): boolean {
    const member = this.members.get(id)
    const head = this.members.headOf(id)
    if (!member || !head) {
      this.awaited.delete(id)
      return false
    }
    if (this.outlet.permits(member.endpoint, head.length, paidBytes)) this.outlet.send(head, member.endpoint)
    this.awaited.set(id, { tries, sentAt: this.runtime.now() })
    if (!this.idle.pending) this.idle.set(IDLE_STEP_MS)
    return true
  }

  private resendWhatIsDue(): void {
    if (this.awaited.size > 0) this.idle.set(IDLE_STEP_MS)
    for (const [id, { tries, sentAt }] of this.awaited) {
      if (this.since(sentAt) < this.limits.resendStepMs * tries) continue
      if (tries < this.limits.tries) this.sendHead(id, tries + 1, 0)
      else {
        this.awaited.delete(id)
        this.dormant.add(id)
      }
    }
  }

  /** A clock that was set back must not put a resend off by as much. */
  private since(time: number): number {
    return Math.abs(this.runtime.now() - time)
  }
}
