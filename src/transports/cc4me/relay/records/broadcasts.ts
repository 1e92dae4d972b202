import { randomUUID } from 'node:crypto'
import { sortable } from '../../../../store/codecs.js'
import { Table } from '../../../../store/table.js'
import type { SignedBroadcast, StoredBroadcast } from '../../protocol/routes.js'
import { relayTime } from '../../protocol/time.js'
import { Refusal } from '../refusal.js'
import type { RecordParts } from './parts.js'

/** What an agent that joins late can catch up on. All of them are in memory, since every agent polls. */
const KEPT_BROADCASTS = 1000

/** B-02. Numbered rows, of which the oldest goes when a new one comes. */
export class Broadcasts {
  private readonly rows: Table<StoredBroadcast>
  private readonly total: Table<number>

  constructor(private readonly parts: RecordParts) {
    this.rows = new Table(parts.store, 'broadcast', { cache: KEPT_BROADCASTS })
    this.total = new Table(parts.store, 'broadcast-total', { cache: 1 })
  }

  get count(): number {
    return this.total.get('all') ?? 0
  }

  /** Gives its id. */
  add(sender: string, { type, payload, signature }: SignedBroadcast): string {
    // The signature does not cover the type, so an agent key alone could turn an old notice into an alarm.
    if (signature && this.newest(1, (old) => old.signature === signature && old.type !== type).length > 0) {
      throw new Refusal(409, 'relabelled', 'That payload has been broadcast with another type.')
    }
    const [id, number] = [randomUUID(), this.count]
    const createdAt = relayTime(this.parts.runtime.now())
    this.rows.put(sortable(number), { id, type, payload, sender, signature, createdAt })
    if (number >= KEPT_BROADCASTS) this.rows.delete(sortable(number - KEPT_BROADCASTS))
    this.total.put('all', number + 1)
    return id
  }

  newest(limit: number, matches: (broadcast: StoredBroadcast) => boolean): StoredBroadcast[] {
    const found: StoredBroadcast[] = []
    for (let number = this.count - 1; number >= 0 && found.length < limit; number--) {
      const broadcast = this.rows.get(sortable(number))
      if (!broadcast) break
      if (matches(broadcast)) found.push(broadcast)
    }
    return found
  }
}
