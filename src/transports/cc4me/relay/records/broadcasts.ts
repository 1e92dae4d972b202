import { randomUUID } from 'node:crypto'
import { sortable } from '../../../../store/codecs.js'
import { Table } from '../../../../store/table.js'
import type { SignedBroadcast, StoredBroadcast } from '../../protocol/routes.js'
import { relayTime } from '../../protocol/time.js'
import { Refusal } from '../refusal.js'
import type { Admins } from './admins.js'
import type { RecordParts } from './parts.js'

/** What an agent that joins late can catch up on. All of them are in memory, since every agent polls. */
const KEPT_BROADCASTS = 1000

interface Row extends StoredBroadcast {
  adminKey?: string
}

/** B-02. Numbered rows, of which the oldest goes when a new one comes. */
export class Broadcasts {
  private readonly rows: Table<Row>
  private readonly total: Table<number>

  constructor(
    private readonly parts: RecordParts,
    private readonly admins: Admins,
  ) {
    this.rows = new Table(parts.store, 'broadcast', { cache: KEPT_BROADCASTS })
    this.total = new Table(parts.store, 'broadcast-total', { cache: 1 })
  }

  get count(): number {
    return this.total.get('all') ?? 0
  }

  /**
   * Gives its id. With `adminKey` it is listed only while that is the sender's, since the SDK checks no signature and
   * would go on believing what a stolen key has signed.
   */
  add(sender: string, { type, payload, signature }: SignedBroadcast, adminKey?: string): string {
    // The signature does not cover the type, so an agent key alone could turn an old notice into an alarm.
    if (signature && this.newest(1, (old) => old.signature === signature && old.type !== type).length > 0) {
      throw new Refusal(409, 'relabelled', 'That payload has been broadcast with another type.')
    }
    const [id, number] = [randomUUID(), this.count]
    const createdAt = relayTime(this.parts.runtime.now())
    this.rows.put(sortable(number), { id, type, payload, sender, signature, createdAt, adminKey })
    if (number >= KEPT_BROADCASTS) this.rows.delete(sortable(number - KEPT_BROADCASTS))
    this.total.put('all', number + 1)
    return id
  }

  newest(limit: number, matches: (broadcast: StoredBroadcast) => boolean): StoredBroadcast[] {
    const found: StoredBroadcast[] = []
    for (let number = this.count - 1; number >= 0 && found.length < limit; number--) {
      const row = this.rows.get(sortable(number))
      if (!row) break
      const { adminKey, ...broadcast } = row
      const stands = adminKey === undefined || adminKey === this.admins.keyOf(row.sender)?.text
      if (stands && matches(broadcast)) found.push(broadcast)
    }
    return found
  }
}
