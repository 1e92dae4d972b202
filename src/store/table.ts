import { Recent } from '../runtime/recent.js'
import { MaepError } from '../wire/errors.js'
import { MIB } from '../wire/limits.js'
import { jsonCodec, type Codec } from './codecs.js'
import type { Range } from './disk.js'
import type { Store } from './store.js'

/** Sealed tables sort together, so that purging old secrets is one range. */
export const SEALED_RANGE: Range = { gte: 's/', lt: 's0' }

const PAGE_ROWS = 256
const PAGE_BYTES = MIB
/** Sorts after every character of a key. */
const LAST = '\u{10FFFF}'

export interface TableOptions<Value> {
  /** Encrypts each value under the storage key. Keys stay readable, so they must hold nothing private. */
  sealed?: boolean
  codec?: Codec<Value>
  /** How many decoded rows to keep in memory, at least. */
  cache?: number
}

export interface PageOptions {
  prefix?: string
  /** Start beyond this key, in the direction of the scan. */
  after?: string
  limit?: number
  reverse?: boolean
}

/** Typed rows under one name. Values are shared between readers, so they are replaced and never changed. */
export class Table<Value> {
  readonly prefix: string
  private readonly codec: Codec<Value>
  /** Null is a row that is known not to exist. */
  private readonly cache?: Recent<Value | null>

  constructor(
    private readonly store: Store,
    readonly name: string,
    private readonly options: TableOptions<Value> = {},
  ) {
    this.prefix = `${options.sealed ? 's' : 'p'}/${name}/`
    this.codec = options.codec ?? jsonCodec()
    if (options.cache) {
      this.cache = new Recent(options.cache)
      store.rolledBack.on(() => this.cache?.clear())
    }
  }

  /** Sees uncommitted changes too. */
  get(key: string): Value | undefined {
    const cached = this.cache?.get(key)
    if (cached !== undefined) return cached ?? undefined
    const staged = this.store.staged(this, key) as Value | null | undefined
    if (staged !== undefined) return staged ?? undefined
    const rowKey = this.prefix + key
    const bytes = this.store.read(rowKey)
    const value = bytes && this.decode(rowKey, bytes)
    this.cache?.set(key, value ?? null)
    return value
  }

  put(key: string, value: Value): void {
    this.store.stage(this, key, value)
    this.cache?.set(key, value)
  }

  delete(key: string): void {
    this.store.stage(this, key, null)
    this.cache?.set(key, null)
  }

  /** Committed rows in key order. A page is bounded in bytes as well, so only an empty one marks the end. */
  async page({ prefix = '', after, limit = PAGE_ROWS, reverse = false }: PageOptions = {}): Promise<[string, Value][]> {
    const range = { gte: this.prefix + prefix, lt: this.prefix + prefix + LAST }
    if (after !== undefined && reverse) range.lt = this.prefix + after
    else if (after !== undefined) range.gte = `${this.prefix}${after}\0`
    const rows = await this.store.scan({ ...range, limit, reverse, maxBytes: PAGE_BYTES })
    return rows.map(([rowKey, bytes]) => [rowKey.slice(this.prefix.length), this.decode(rowKey, bytes)])
  }

  /** Every committed row, read a page at a time. */
  async *entries(options: Omit<PageOptions, 'limit'> = {}): AsyncGenerator<[string, Value]> {
    for (let page = await this.page(options); page.length > 0;) {
      yield* page
      page = await this.page({ ...options, after: page.at(-1)?.[0] })
    }
  }

  /** Called by the store at a commit. */
  encode(rowKey: string, value: unknown): Buffer {
    const bytes = this.codec.encode(value as Value)
    return this.options.sealed ? this.store.vault.seal(rowKey, bytes) : bytes
  }

  private decode(rowKey: string, stored: Buffer): Value {
    const bytes = this.options.sealed ? this.store.vault.open(rowKey, stored) : stored
    if (!bytes) throw new MaepError('ERR_STORE_FORMAT', `The row ${rowKey} is damaged. Restore a backup.`)
    return this.codec.decode(bytes)
  }
}
