import type { Store } from './store.js'
import { Table, type TableOptions } from './table.js'

/**
 * A table of message ids, which are mostly looked up just before they are added. It keeps the highest id of each
 * group, and since ids rise with time, most new ones are known to be absent without a read. Any other id just costs one.
 */
export class IdTable<Value> {
  readonly name: string
  private readonly rows: Table<Value>
  private readonly highest: Table<string>
  /** Groups that are being searched for rows. A new row takes its group out. */
  private readonly dropping = new Set<string>()

  constructor(
    private readonly store: Store,
    name: string,
    options?: TableOptions<Value>,
  ) {
    this.name = name
    this.rows = new Table(store, name, options)
    this.highest = new Table(store, `${name}-highest`, { cache: 1024 })
  }

  get(group: string, id: string): Value | undefined {
    return id > (this.highest.get(group) ?? '') ? undefined : this.rows.get(`${group}/${id}`)
  }

  /** Gives the row's key. */
  put(group: string, id: string, value: Value): string {
    const key = `${group}/${id}`
    if (id > (this.highest.get(group) ?? '')) this.highest.put(group, id)
    this.rows.put(key, value)
    this.dropping.delete(group)
    return key
  }

  remove(group: string, id: string): void {
    this.delete(`${group}/${id}`)
  }

  /** Forgets the highest id of a group that has no rows. */
  async dropIfEmpty(group: string): Promise<void> {
    if (this.dropping.has(group)) return
    this.dropping.add(group)
    try {
      await this.store.committed()
      const rows = await this.rows.page({ prefix: `${group}/`, limit: 1 })
      if (rows.length === 0 && this.dropping.has(group)) this.highest.delete(group)
    } finally {
      this.dropping.delete(group)
    }
  }

  /** By the key that `put` gave. */
  delete(key: string): void {
    this.rows.delete(key)
  }
}
