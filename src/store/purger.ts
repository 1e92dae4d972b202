import type { Runtime } from '../runtime/runtime.js'
import { Timer } from '../runtime/timer.js'
import { formatTime } from '../wire/fields.js'
import type { Store } from './store.js'
import { SEALED_RANGE, Table } from './table.js'

/**
 * LevelDB keeps overwritten values until it compacts, and old ratchet states in those files would undo forward
 * secrecy for whoever takes the disk and the storage key. This bounds how long they stay.
 */
export class Purger {
  private readonly state: Table<number>
  private readonly timer: Timer
  private running: Promise<unknown> = Promise.resolve()

  constructor(
    private readonly store: Store,
    private readonly runtime: Runtime,
    private readonly intervalMs: number,
  ) {
    this.state = new Table(store, 'purge')
    this.timer = new Timer(runtime, () => this.purge())
  }

  get lastPurgedAt(): string | undefined {
    const time = this.state.get('last')
    return time === undefined ? undefined : formatTime(time)
  }

  /** The interval runs across restarts, so that a node that is never up for long still purges. */
  start(): void {
    const now = this.runtime.now()
    const since = this.state.get('last') ?? this.state.get('first-start')
    if (since === undefined) this.state.put('first-start', now)
    this.timer.set(Math.max(0, Math.min(this.intervalMs, (since ?? now) + this.intervalMs - now)))
  }

  purge(): Promise<void> {
    this.timer.set(this.intervalMs)
    return this.exclusively(() => this.purgeNow())
  }

  /** For work that reads a snapshot, which would keep the old values through a purge. */
  exclusively(work: () => Promise<void>): Promise<void> {
    const done = this.running.then(work)
    this.running = done.catch(() => {})
    return done
  }

  private async purgeNow(): Promise<void> {
    await this.store.committed()
    const startedAt = this.runtime.now()
    // A purge writes too, and can tear the log as any write can.
    await this.store.disk.purge(SEALED_RANGE).catch((error: unknown) => {
      if (!this.runtime.signal.aborted) this.store.fail(error)
    })
    this.runtime.signal.throwIfAborted()
    this.state.put('last', startedAt)
    await this.store.committed()
  }
}
