import type { Store } from './store.js'
import { Table } from './table.js'

export interface Usage {
  count: number
  bytes: number
}

const NOTHING: Usage = { count: 0, bytes: 0 }

/** How much of something each peer holds, kept in the same commits as the rows that it counts. */
export class Quota {
  private readonly usage: Table<Usage>

  constructor(
    store: Store,
    name: string,
    private readonly limit: Usage,
  ) {
    this.usage = new Table(store, name, { cache: 4096 })
  }

  of(peerId: string): Usage {
    return this.usage.get(peerId) ?? NOTHING
  }

  hasRoom(peerId: string, bytes: number): boolean {
    return fits(this.of(peerId), bytes, this.limit)
  }

  add(peerId: string, bytes: number): void {
    const used = this.of(peerId)
    this.usage.put(peerId, { count: used.count + 1, bytes: used.bytes + bytes })
  }

  release(peerId: string, bytes: number): void {
    const used = this.of(peerId)
    if (used.count <= 1) this.usage.delete(peerId)
    else this.usage.put(peerId, { count: used.count - 1, bytes: used.bytes - bytes })
  }

  async total(): Promise<number> {
    let count = 0
    for await (const [, used] of this.usage.entries()) count += used.count
    return count
  }
}

/** One item always fits, so that a small limit cannot make a large message wait for ever. */
export function fits(used: Usage, bytes: number, limit: Usage): boolean {
  return used.count === 0 || (used.count < limit.count && used.bytes + bytes <= limit.bytes)
}
