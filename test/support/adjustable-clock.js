import { systemClock } from '../../dist/runtime/clock.js'
import { eventually } from './waiting.js'

/** A `Clock` that runs like the real one, `offsetMs` ahead of it, and can be made to skip time. */
export class AdjustableClock {
  #timers = new Set()
  #skippedMs = 0

  constructor(offsetMs = 0) {
    this.offsetMs = offsetMs
  }

  now = () => Date.now() + this.#skippedMs + this.offsetMs
  soon = systemClock.soon

  after = (delayMs, task) => {
    const timer = { dueAt: Date.now() + this.#skippedMs + delayMs, task }
    this.#timers.add(timer)
    this.#arm(timer)
    return () => {
      this.#timers.delete(timer)
      timer.cancel()
    }
  }

  /** Timers that fall due in the skipped time run next. */
  skip(durationMs) {
    this.#skippedMs += durationMs
    for (const timer of this.#timers) this.#arm(timer)
  }

  /** Like `eventually`, but skips `stepMs` after each miss, so that nobody sits out a backoff. */
  skipUntil(check, stepMs = 500) {
    return eventually(async () => (await check()) || this.skip(stepMs), check.toString())
  }

  #arm(timer) {
    timer.cancel?.()
    timer.cancel = systemClock.after(Math.max(0, timer.dueAt - Date.now() - this.#skippedMs), () => {
      this.#timers.delete(timer)
      timer.task()
    })
  }
}
