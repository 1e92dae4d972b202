export type Cancel = () => void

/** Time, passed in, so that a test of days takes milliseconds. */
export interface Clock {
  /** Milliseconds since the epoch. */
  now(): number
  after(delayMs: number, task: () => void): Cancel
  /** Runs a task once the I/O that is ready now has been handled. */
  soon(task: () => void): void
}

/** setTimeout fires at once for anything longer. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1

export const systemClock: Clock = {
  now: Date.now,
  after(delayMs, task) {
    let timer: NodeJS.Timeout
    const wait = (leftMs: number): void => {
      timer =
        leftMs > MAX_TIMEOUT_MS ? setTimeout(wait, MAX_TIMEOUT_MS, leftMs - MAX_TIMEOUT_MS) : setTimeout(task, leftMs)
    }
    wait(delayMs)
    return () => clearTimeout(timer)
  },
  soon: (task) => void setImmediate(task),
}
