import assert from 'node:assert/strict'
import { setImmediate as promisesSettled } from 'node:timers/promises'

/** More tasks than this in one millisecond are a loop that never waits. */
const MAX_TASKS_PER_INSTANT = 100_000

/** Time that passes only when it is told to. Tasks run one at a time, by time and then in the order of planning. */
export class VirtualTime {
  now = Date.UTC(2030, 0, 1)
  /** The next task is last. */
  #tasks = []
  #tasksThisInstant = 0

  after(delayMs, run) {
    const task = { at: this.now + Math.max(0, Math.ceil(delayMs)), run }
    const later = this.#tasks.findLastIndex(({ at }) => at > task.at)
    this.#tasks.splice(later + 1, 0, task)
    return () => {
      const position = this.#tasks.lastIndexOf(task)
      if (position >= 0) this.#tasks.splice(position, 1)
    }
  }

  /** The `Clock` of one process. After `halt()` none of its tasks runs, as after a SIGKILL. */
  clock(offsetMs = 0) {
    let halted = false
    const after = (delayMs, task) => this.after(delayMs, () => halted || task())
    return {
      now: () => this.now + offsetMs,
      after,
      soon: (task) => void after(0, task),
      halt: () => void (halted = true),
    }
  }

  /** Runs tasks until `check` holds, and gives whether it did within `limitMs`. */
  async until(check, limitMs) {
    const end = this.now + limitMs
    for (await promisesSettled(); !check(); await promisesSettled()) {
      if (!(this.#tasks.at(-1)?.at <= end)) {
        this.now = end
        return false
      }
      const { at, run } = this.#tasks.pop()
      this.#tasksThisInstant = at === this.now ? this.#tasksThisInstant + 1 : 0
      assert.ok(this.#tasksThisInstant < MAX_TASKS_PER_INSTANT, 'tasks keep coming and time stands still')
      this.now = at
      run()
    }
    return true
  }

  async pass(durationMs) {
    await this.until(() => false, durationMs)
  }

  /** Lets time pass until a promise has settled, and gives its outcome. */
  async finish(promise, limitMs = 3_600_000) {
    let settled = false
    const note = () => (settled = true)
    promise.then(note, note)
    assert.ok(await this.until(() => settled, limitMs), `still waiting after ${limitMs} ms of virtual time`)
    return promise
  }
}
