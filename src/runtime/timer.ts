import type { Cancel } from './clock.js'
import type { Runtime } from './runtime.js'

/** A timer for one task, which is pending at most once. */
export class Timer {
  private cancel?: Cancel

  constructor(
    private readonly runtime: Runtime,
    private readonly task: () => void | Promise<void>,
  ) {}

  get pending(): boolean {
    return this.cancel !== undefined
  }

  set(delayMs: number): void {
    this.clear()
    this.cancel = this.runtime.after(delayMs, () => {
      this.cancel = undefined
      return this.task()
    })
  }

  clear(): void {
    this.cancel?.()
    this.cancel = undefined
  }
}
