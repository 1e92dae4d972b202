import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { descendsFrom, seatOf, type Draft, type Seat } from './charter.js'
import type { Position, Warrant } from './packets.js'

/**
 * The warrants that members have made for themselves. One is better than a sponsor's, which is of no use to a node
 * that was restored to before it knew the sponsor. The owner puts them in its next charter, for those who join later.
 */
export class Warrants {
  private readonly own: Table<Warrant>

  constructor(store: Store) {
    this.own = new Table(store, 'group-warrant', { sealed: true, cache: 1024 })
  }

  /** Keeps what a member has sent from that position, unless one that is as good is here. */
  note(charter: Draft, peerId: string, at: Position, warrant: Warrant): void {
    const seat = seatOf(charter, peerId)
    const isOnOurLine = at.term === charter.term && (at.epoch > charter.epoch || descendsFrom(charter, at))
    if (!seat || !isOnOurLine || warrant.by !== undefined || warrant.epoch < seat.since.epoch) return
    const best = this.bestFor(charter, seat)
    if (!best || best.by !== undefined || best.term !== warrant.term)
      this.own.put(`${charter.group}/${peerId}`, warrant)
  }

  bestFor({ group, epoch }: Draft, { peer, since, warrant }: Seat): Warrant | undefined {
    const own = this.own.get(`${group}/${peer}`)
    const isNewer = own && own.epoch >= (warrant && !warrant.by ? warrant.epoch : since.epoch)
    return isNewer && own.epoch <= epoch ? own : warrant
  }

  forget(group: string, peerId: string): void {
    this.own.delete(`${group}/${peerId}`)
  }
}
