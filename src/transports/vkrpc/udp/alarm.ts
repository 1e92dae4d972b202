import type { Cancel, Clock } from '../../../runtime/clock.js'

/** A timer that is left running when its cause goes away, as that is cheaper than a new one for each message. */
export class Alarm {
  private cancel?: Cancel

  constructor(
    private readonly clock: Clock,
    private readonly task: () => void,
  ) {}

  /** Does nothing if it is set already. */
  ensure(delayMs: number): void {
    this.cancel ??= this.clock.after(delayMs, () => {
      this.cancel = undefined
      this.task()
    })
  }

  clear(): void {
    this.cancel?.()
    this.cancel = undefined
  }
}
