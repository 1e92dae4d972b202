import { Recent } from '../../../runtime/recent.js'
import type { Outgoing } from './outgoing.js'
import type { Announcer, DeliveryAttempt, DeliveryReport, DeliveryStatus } from './types.js'

const REPORTS_KEPT = 1024
/** The latest so many. An hour of retries makes about 16. */
const MAX_ATTEMPTS = 64

/** R-02 and O-02: what became of the recent messages, and why. */
export class Reports {
  private readonly reports = new Recent<DeliveryReport>(REPORTS_KEPT)
  private readonly tries = new WeakMap<DeliveryReport, number>()

  constructor(private readonly events: Announcer) {}

  get(messageId: string): DeliveryReport | undefined {
    return structuredClone(this.reports.get(messageId))
  }

  beginTry(outgoing: Outgoing): void {
    const report = this.of(outgoing)
    report.retryCount = this.tries.get(report) ?? 0
    this.tries.set(report, report.retryCount + 1)
    this.setStatus(outgoing, 'sending')
  }

  noteAttempt(outgoing: Outgoing, attempt: DeliveryAttempt): void {
    const report = this.of(outgoing)
    const { presenceCheck, endpoint, httpStatus } = attempt
    const attempts = [...report.attempts, attempt].slice(-MAX_ATTEMPTS)
    Object.assign(report, { attempts, presenceCheck, endpoint, httpStatus })
  }

  setStatus(outgoing: Outgoing, status: DeliveryStatus['status'], error?: string): void {
    const report = Object.assign(this.of(outgoing), { finalStatus: status, error })
    const attempts = this.tries.get(report) ?? 0
    this.events.emit('delivery-status', { messageId: report.messageId, status, attempts, ...(error && { error }) })
  }

  /** Only the first receipt counts, and only from the agent that the message was for. */
  noteReceipt(from: string, messageId: string, at: string): void {
    const report = this.reports.get(messageId)
    if (report?.recipient !== from || report.receiptAt !== undefined) return
    report.receiptAt = at
    this.events.emit('receipt', { messageId, from })
  }

  private of({ messageId, to: recipient }: Outgoing): DeliveryReport {
    const known = this.reports.get(messageId)
    const report = known ?? { messageId, recipient, attempts: [], retryCount: 0, finalStatus: 'pending' }
    this.reports.set(messageId, report)
    return report
  }
}
