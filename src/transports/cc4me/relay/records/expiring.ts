import { createHash } from 'node:crypto'
import type { Plan } from '../../../../store/schedule.js'
import { Table } from '../../../../store/table.js'
import { MINUTE } from '../../../../wire/limits.js'
import type { RecordParts } from './parts.js'

/** Rows that vanish at a given time. Keys are stored as hashes, so they may be private, and a stranger's choice. */
export class Expiring<Value> {
  private readonly rows: Table<{ value: Value; until: number }>
  private readonly plan: Plan

  constructor(
    private readonly parts: RecordParts,
    name: string,
  ) {
    this.rows = new Table(parts.store, name, { sealed: true })
    const expire = (rowKey: string): void => void (this.live(rowKey) ?? this.rows.delete(rowKey))
    this.plan = parts.schedule.task(`expire ${name}`, expire, MINUTE)
  }

  get(key: string[]): Value | undefined {
    return this.live(hashOf(key))
  }

  /** It is still there at `until`, and gone after. */
  set(key: string[], value: Value, until: number): void {
    const rowKey = hashOf(key)
    this.rows.put(rowKey, { value, until })
    this.plan(rowKey, until + 1)
  }

  delete(key: string[]): void {
    this.rows.delete(hashOf(key))
  }

  async *values(): AsyncGenerator<Value> {
    for await (const [, { value }] of this.rows.entries()) yield value
  }

  async clear(): Promise<void> {
    for await (const [rowKey] of this.rows.entries()) this.rows.delete(rowKey)
  }

  private live(rowKey: string): Value | undefined {
    const row = this.rows.get(rowKey)
    return row && row.until >= this.parts.runtime.now() ? row.value : undefined
  }
}

function hashOf(key: string[]): string {
  return createHash('sha256').update(JSON.stringify(key)).digest('base64url')
}
