import type { Vault } from '../crypto/vault.js'
import '../runtime/polyfills.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import type { Disk, Row, Scan } from './disk.js'

const RECOVERY_INTERVAL_MS = SECOND

/** What a batch needs of a table. A row is encoded once, at the commit, however often it was replaced before. */
export interface Encoder {
  readonly prefix: string
  encode(rowKey: string, value: unknown): Buffer
}

class Batch {
  /** By prefix. Null deletes a row. */
  readonly tables = new Map<string, { encoder: Encoder; rows: Map<string, unknown> }>()
  readonly finishers: (() => void)[] = []
  readonly meanwhile: (() => void)[] = []
  readonly effects: (() => void)[] = []
  readonly done = Promise.withResolvers<void>()

  constructor() {
    // Not every batch has somebody waiting for it.
    this.done.promise.catch(() => {})
  }

  encode(): [string, Buffer | undefined][] {
    const changes: [string, Buffer | undefined][] = []
    for (const { encoder, rows } of this.tables.values()) {
      rows.forEach((value, key) => {
        const rowKey = encoder.prefix + key
        changes.push([rowKey, value === null ? undefined : encoder.encode(rowKey, value)])
      })
    }
    return changes
  }
}

/**
 * Group commit over a Disk.
 *
 * Reads and writes are synchronous and writes collect in one open batch, so everything that a function does
 * between two awaits is one transaction and needs no lock. Whatever the outside may see (a frame, an answer, an
 * event) waits in `afterCommit` or behind `committed()`. While one batch is being synced, the next one fills.
 *
 * If a write fails, it and everything staged since are dropped, with their effects, and writing stays refused
 * until the disk has recovered. So memory never runs ahead of the disk.
 */
export class Store {
  /** Uncommitted changes were dropped: forget whatever was derived from them. */
  readonly rolledBack = new Signal()
  readonly failed = new Signal<[MaepError]>()
  /** Writing works again. */
  readonly recovered = new Signal()
  /** While the disk recovers, reads fail too. Whoever can wait for this, should. It never rejects. */
  reopening?: Promise<void>
  private open?: Batch
  private syncing?: Batch
  private refusal?: MaepError

  constructor(
    readonly disk: Disk,
    readonly vault: Vault,
    private readonly runtime: Runtime,
  ) {}

  /** Why writes are refused, if they are. */
  get failure(): MaepError | undefined {
    return this.refusal
  }

  /** The uncommitted value of a row: null if it was deleted, undefined if it has none. */
  staged({ prefix }: Encoder, key: string): unknown {
    const staged = this.open?.tables.get(prefix)?.rows.get(key)
    return staged !== undefined ? staged : this.syncing?.tables.get(prefix)?.rows.get(key)
  }

  stage(encoder: Encoder, key: string, value: unknown): void {
    const { tables } = this.batch()
    let table = tables.get(encoder.prefix)
    if (!table) tables.set(encoder.prefix, (table = { encoder, rows: new Map() }))
    table.rows.set(key, value)
  }

  read(key: string): Buffer | undefined {
    try {
      return this.disk.get(key)
    } catch (error) {
      throw this.unreadable(error)
    }
  }

  /** Committed rows only. */
  async scan(scan: Scan): Promise<Row[]> {
    if (this.refusal) await this.reopening
    try {
      return await this.disk.scan(scan)
    } catch (error) {
      throw this.unreadable(error)
    }
  }

  /** Runs just before the open batch is written, and may add to it: one ack for a batch of messages, say. */
  beforeCommit(finisher: () => void): void {
    this.batch().finishers.push(finisher)
  }

  /** Runs as soon as the open batch is on its way to the disk. What it stages goes in the next. */
  duringCommit(task: () => void): void {
    this.batch().meanwhile.push(task)
  }

  /** Runs once everything staged so far is on disk, or never. Effects run in the order in which they were added. */
  afterCommit(effect: () => void): void {
    this.batch().effects.push(effect)
  }

  /** Resolves once everything staged so far is on disk. */
  committed(): Promise<void> {
    if (this.refusal) return Promise.reject(this.refusal)
    return (this.open ?? this.syncing)?.done.promise ?? Promise.resolve()
  }

  /** Commits what is staged, then closes the disk. */
  async close(): Promise<void> {
    while (this.open ?? this.syncing) await this.committed().catch(() => {})
    this.refusal = new MaepError('ERR_CLOSED', 'The node has stopped.')
    await this.reopening
    await this.disk.close()
  }

  /** Stops all writing after the disk has failed, and begins to wait for its recovery. */
  fail(cause: unknown): void {
    if (this.refusal) return
    const reason = /no space|ENOSPC|quota/i.test(messageOf(cause)) ? 'the disk is full' : messageOf(cause)
    const failure = new MaepError(
      'ERR_STORAGE',
      `Nothing can be stored (${reason}). Make room, and maepd carries on by itself.`,
      { cause },
    )
    this.runtime.log.warn({ reason }, 'the store cannot write')
    const dropped = [this.syncing, this.open]
    this.refusal = failure
    this.syncing = this.open = undefined
    this.rolledBack.emit()
    this.failed.emit(failure)
    for (const batch of dropped) batch?.done.reject(failure)
    this.recoverLater()
  }

  private batch(): Batch {
    if (this.refusal) throw this.refusal
    if (!this.open) {
      this.open = new Batch()
      if (!this.syncing) this.commitSoon()
    }
    return this.open
  }

  private commitSoon(): void {
    this.runtime.clock.soon(() => void this.commit())
  }

  private async commit(): Promise<void> {
    const batch = this.open
    if (!batch || this.syncing) return
    for (const finish of batch.finishers) this.runtime.run(finish)
    this.open = undefined
    this.syncing = batch
    try {
      const changes = batch.encode()
      const written = changes.length > 0 ? this.disk.write(changes) : undefined
      for (const task of batch.meanwhile) this.runtime.run(task)
      if (written) await written
    } catch (error) {
      return this.fail(error)
    }
    if (this.syncing !== batch) return
    this.syncing = undefined
    if (this.open) this.commitSoon()
    for (const effect of batch.effects) this.runtime.run(effect)
    batch.done.resolve()
  }

  private recoverLater(): void {
    this.runtime.after(RECOVERY_INTERVAL_MS, () => (this.reopening = this.recover()))
  }

  private async recover(): Promise<void> {
    try {
      await this.disk.recover()
    } catch {
      return this.recoverLater()
    }
    if (this.runtime.signal.aborted) return
    // A write that was reported as failed may have reached the disk all the same.
    this.rolledBack.emit()
    this.refusal = undefined
    this.runtime.log.info({}, 'the store writes again')
    this.runtime.run(() => this.recovered.emit())
  }

  private unreadable(cause: unknown): MaepError {
    if (!this.refusal) this.runtime.log.error({ err: cause }, 'the store cannot be read')
    return this.refusal ?? new MaepError('ERR_STORAGE', `The database cannot be read: ${messageOf(cause)}.`, { cause })
  }
}
