import type { Runtime } from '../runtime/runtime.js'
import { Timer } from '../runtime/timer.js'
import { HOUR, MINUTE, SECOND } from '../wire/limits.js'
import { sortable } from './codecs.js'
import type { Store } from './store.js'
import { Table } from './table.js'

/** Timers stand still while a laptop sleeps, so the clock is consulted at least this often. */
const MAX_SLEEP_MS = MINUTE
/** One sweep's share of a commit. */
const ROWS_PER_SWEEP = 32

/** The keys that are due at one time, by the name of their task. */
type Due = Record<string, string[]>

export type Plan = (key: string, time: number) => void

/**
 * Deadlines and retention, on disk. Everything that one commit plans for the same second shares a row, so a deadline
 * costs a few bytes and no memory. Plans are never cancelled: a task checks whether there is still something to do.
 */
export class Schedule {
  private readonly rows: Table<Due>
  private readonly tasks = new Map<string, (key: string) => void>()
  private readonly planned = new Map<number, Due>()
  private readonly timer: Timer
  private nextDue = Infinity
  private sweeping = false

  constructor(
    private readonly store: Store,
    private readonly runtime: Runtime,
  ) {
    this.rows = new Table(store, 'schedule')
    this.timer = new Timer(runtime, () => (runtime.now() < this.nextDue ? this.sleep() : this.sweep()))
    store.rolledBack.on(() => this.planned.clear())
    store.recovered.on(() => this.start())
  }

  /** Names a task, and gives the function that plans it. It runs no earlier than planned, in steps of `stepMs`. */
  task(name: string, run: (key: string) => void, stepMs: number = SECOND): Plan {
    this.tasks.set(name, run)
    return (key, time) => this.plan(name, key, Math.ceil(time / stepMs) * stepMs)
  }

  /** Gives a function that plans the deletion of a row of `table`, to the hour. */
  retention(table: Pick<Table<unknown>, 'name' | 'delete'>): Plan {
    return this.task(`forget ${table.name}`, (key) => table.delete(key), HOUR)
  }

  /** Call once every task has been named. */
  start(): void {
    this.nextDue = 0
    this.timer.set(0)
  }

  private plan(task: string, key: string, time: number): void {
    if (this.planned.size === 0) this.store.beforeCommit(() => this.writePlans())
    let due = this.planned.get(time)
    if (!due) this.planned.set(time, (due = {}))
    const keys = (due[task] ??= [])
    if (keys.at(-1) !== key) keys.push(key)
  }

  private writePlans(): void {
    let earliest = Infinity
    for (const [time, due] of this.planned) {
      this.rows.put(`${sortable(time)}/${this.runtime.random(8).toString('hex')}`, due)
      earliest = Math.min(earliest, time)
    }
    this.planned.clear()
    this.store.afterCommit(() => this.wakeBy(earliest))
  }

  private wakeBy(time: number): void {
    if (time >= this.nextDue) return
    this.nextDue = time
    if (!this.sweeping) this.sleep()
  }

  private sleep(): void {
    if (this.nextDue < Infinity) this.timer.set(Math.max(0, Math.min(MAX_SLEEP_MS, this.nextDue - this.runtime.now())))
  }

  private async sweep(): Promise<void> {
    if (this.sweeping) return
    this.sweeping = true
    this.nextDue = Infinity
    try {
      for (let after: string | undefined; ;) {
        const page = await this.rows.page({ after, limit: ROWS_PER_SWEEP })
        const next = this.runDue(page)
        await this.store.committed()
        if (next !== undefined) this.nextDue = Math.min(this.nextDue, next)
        if (next !== undefined || page.length === 0) break
        after = page.at(-1)?.[0]
      }
    } catch (error) {
      this.nextDue = Math.min(this.nextDue, this.runtime.now() + MAX_SLEEP_MS)
      throw error
    } finally {
      this.sweeping = false
      this.sleep()
    }
  }

  /** Gives the time of the first row that is not due yet. */
  private runDue(page: [string, Due][]): number | undefined {
    for (const [rowKey, due] of page) {
      const time = parseInt(rowKey, 16)
      if (time > this.runtime.now()) return time
      this.rows.delete(rowKey)
      for (const [name, keys] of Object.entries(due)) {
        for (const key of keys) this.runtime.run(() => this.tasks.get(name)?.(key))
      }
    }
    return undefined
  }
}
