import { MINUTE, SECOND } from '../wire/limits.js'

const FIRST_BACKOFF_MS = SECOND
const MAX_BACKOFF_MS = 15 * MINUTE
/** A passing fault keeps a sender's order. After this many failures, its later messages go ahead of the one that fails. */
export const FAILURES_IN_ORDER = 3

/** A message that is still to be dealt with. Its content stays in the inbox. */
export interface Job {
  readonly seq: number
  readonly msgId: string
  readonly from: string
  failures: number
  dueAt: number
}

interface Lane {
  /** In order of arrival. Only the first may run. */
  readonly line: Set<Job>
  /** Those that keep failing. */
  readonly aside: Set<Job>
  /** Jobs that were set aside run no sooner, so that thousands of them cannot keep a broken command busy. */
  asideFrom: number
  running: boolean
}

/** Says which message runs next: one of a sender's at a time, senders in turn, and failures after a backoff. */
export class ExecQueue {
  /** The sender that has waited longest comes first. */
  private readonly lanes = new Map<string, Lane>()
  private readonly known = new Set<string>()

  /** One that is here already is passed over, because each new subscription begins with the backlog. */
  add(seq: number, msgId: string, from: string): void {
    const job = { seq, msgId, from, failures: 0, dueAt: 0 }
    if (this.known.has(keyOf(job))) return
    this.known.add(keyOf(job))
    const lane = this.lanes.get(from) ?? { line: new Set(), aside: new Set(), asideFrom: 0, running: false }
    lane.line.add(job)
    this.lanes.set(from, lane)
  }

  /** A job to run now, or else the time at which to ask again. */
  take(now: number): Job | number {
    let soonest = Infinity
    for (const lane of this.lanes.values()) {
      if (lane.running) continue
      const [first] = lane.line
      const retry = earliest(lane.aside)
      const retryAt = retry ? Math.max(retry.dueAt, lane.asideFrom) : Infinity
      const job = retryAt <= now ? retry : first && first.dueAt <= now ? first : undefined
      lane.running = job !== undefined
      if (job) return job
      soonest = Math.min(soonest, retryAt, first?.dueAt ?? Infinity)
    }
    return soonest
  }

  finish(job: Job): void {
    const lane = this.endTurn(job)
    lane.line.delete(job)
    lane.aside.delete(job)
    this.known.delete(keyOf(job))
    if (lane.line.size + lane.aside.size === 0) this.lanes.delete(job.from)
  }

  /** Gives the backoff. It is no shorter than the run was, so a message that hangs takes at most half of the time. */
  fail(job: Job, now: number, ranMs: number): number {
    const lane = this.endTurn(job)
    const backoffMs = Math.max(ranMs, Math.min(FIRST_BACKOFF_MS * 2 ** job.failures++, MAX_BACKOFF_MS))
    job.dueAt = now + backoffMs
    if (job.failures >= FAILURES_IN_ORDER) {
      lane.line.delete(job)
      lane.aside.add(job)
      lane.asideFrom = now + Math.max(ranMs, FIRST_BACKOFF_MS)
    }
    return backoffMs
  }

  private endTurn({ from }: Job): Lane {
    const lane = this.lanes.get(from) as Lane
    lane.running = false
    this.lanes.delete(from)
    this.lanes.set(from, lane)
    return lane
  }
}

function keyOf({ seq, msgId }: Job): string {
  return `${seq} ${msgId}`
}

function earliest(jobs: Iterable<Job>): Job | undefined {
  let found: Job | undefined
  for (const job of jobs) if (!found || job.dueAt < found.dueAt) found = job
  return found
}
