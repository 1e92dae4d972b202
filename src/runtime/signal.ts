import type { Cancel } from './clock.js'

/** One typed event with its listeners. */
export class Signal<Args extends unknown[] = []> {
  private readonly listeners = new Set<(...args: Args) => void>()

  on(listener: (...args: Args) => void): Cancel {
    this.listeners.add(listener)
    return () => void this.listeners.delete(listener)
  }

  emit(...args: Args): void {
    for (const listener of this.listeners) listener(...args)
  }

  /** Resolves at the next emission, or rejects with the reason for which `abort` aborts. */
  next(abort: AbortSignal): Promise<void> {
    return new Promise((resolve, reject) => {
      abort.throwIfAborted()
      const settle = (): void => {
        unsubscribe()
        abort.removeEventListener('abort', settle)
        if (abort.aborted) reject(abort.reason as Error)
        else resolve()
      }
      const unsubscribe = this.on(settle)
      abort.addEventListener('abort', settle)
    })
  }
}
