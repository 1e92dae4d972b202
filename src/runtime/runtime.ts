import { setMaxListeners } from 'node:events'
import { v7 as uuidV7 } from 'uuid'
import { secureRandom, type Random } from '../crypto/random.js'
import { hasSymbol, MaepError } from '../wire/errors.js'
import { systemClock, type Cancel, type Clock } from './clock.js'
import { silentLogger, type Logger } from './logger.js'

type Task = () => void | Promise<unknown>

/**
 * What every part of a node needs from outside: time, randomness and a log. Background work runs through it, so
 * that no failure there ends the process and `stop` leaves no timer behind.
 */
export class Runtime {
  readonly clock: Clock
  readonly random: Random
  readonly log: Logger
  private readonly timers = new Set<Cancel>()
  private lastId = { msecs: 0, seq: 0 }
  private readonly stopping = new AbortController()

  constructor(parts: { clock?: Clock; random?: Random; log?: Logger } = {}) {
    this.clock = parts.clock ?? systemClock
    this.random = parts.random ?? secureRandom
    this.log = parts.log ?? silentLogger
    setMaxListeners(0, this.stopping.signal)
  }

  /** Aborts when the node stops. */
  get signal(): AbortSignal {
    return this.stopping.signal
  }

  now(): number {
    return this.clock.now()
  }

  /** A UUIDv7. Those of one millisecond count up, so that ids sort by age. */
  newId(): string {
    const msecs = this.now()
    const random = this.random(16)
    this.lastId = { msecs, seq: msecs === this.lastId.msecs ? this.lastId.seq + 1 : random.readUInt32BE() >>> 2 }
    return uuidV7({ msecs, seq: this.lastId.seq, random })
  }

  /** Between half of `delayMs` and all of it, so that peers that failed together do not retry together. */
  jitter(delayMs: number): number {
    return Math.round(delayMs * (0.5 + this.random(2).readUInt16BE() / 0x20000))
  }

  after(delayMs: number, task: Task): Cancel {
    if (this.signal.aborted) return () => {}
    const cancel = this.clock.after(delayMs, () => {
      this.timers.delete(cancel)
      this.run(task)
    })
    this.timers.add(cancel)
    return () => {
      this.timers.delete(cancel)
      cancel()
    }
  }

  /** It never resolves once the node has stopped, which ends a background loop. */
  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve))
  }

  /** Waits for `work`, but no longer than `limitMs`. */
  async atMost(limitMs: number, work: Promise<unknown>): Promise<void> {
    let cancel: Cancel = () => {}
    await Promise.race([work, new Promise<void>((resolve) => (cancel = this.after(limitMs, resolve)))]).finally(cancel)
  }

  soon(task: Task): void {
    this.clock.soon(() => {
      if (!this.signal.aborted) this.run(task)
    })
  }

  /** Runs a task now, with nobody waiting for it. */
  run(task: Task): void {
    try {
      const result = task()
      if (result instanceof Promise) result.catch((error: unknown) => this.report(error))
    } catch (error) {
      this.report(error)
    }
  }

  stop(): void {
    this.stopping.abort(new MaepError('ERR_CLOSED', 'The node has stopped.'))
    for (const cancel of this.timers) cancel()
    this.timers.clear()
  }

  private report(error: unknown): void {
    // The store reports its own failure once, and announces its recovery to those that it interrupted.
    if (hasSymbol(error, 'ERR_STORAGE') || hasSymbol(error, 'ERR_CLOSED')) return
    this.log.error({ err: error }, 'background work failed')
  }
}
