import type { Clock } from '../../runtime/clock.js'
import { Recent } from '../../runtime/recent.js'
import { MINUTE } from '../../wire/limits.js'
import { PUSHES_PER_MINUTE } from '../../wire/push.js'

/** As many peers as a node can be connected to. */
const MAX_PEERS = 2048

/**
 * Counts each peer's pushes over the last minute. The Go peer counts by the minutes of its own clock, and a token bucket
 * would let up to twice the limit into one of those. This keeps within it whenever they begin.
 */
export class PushWindow {
  constructor(
    private readonly clock: Pick<Clock, 'now'>,
    /** Where the times of the latest pushes are kept. */
    private readonly times: Pick<Recent<number[]>, 'get' | 'set'> = new Recent(MAX_PEERS),
  ) {}

  /** How long until one more push is within the limit. */
  waitMs(peerId: string): number {
    const oldest = this.times.get(peerId)?.at(-PUSHES_PER_MINUTE)
    const ageMs = oldest === undefined ? Infinity : this.clock.now() - oldest
    // A negative age means that the clock was set back, and must not hold the peer up by as much.
    return ageMs < 0 ? 0 : Math.max(0, MINUTE - ageMs)
  }

  /** Gives the time that it is counted at. With such a time as `insteadOf`, it moves that push to now. */
  count(peerId: string, insteadOf?: number): number {
    const times = this.times.get(peerId) ?? []
    const moved = times.findIndex((time) => time === insteadOf)
    const now = this.clock.now()
    this.times.set(peerId, [...times.filter((_, index) => index !== moved), now].slice(-PUSHES_PER_MINUTE))
    return now
  }
}
