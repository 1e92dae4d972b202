import { sortable, withPlaintextCodec } from '../store/codecs.js'
import { fits, Quota, type Usage } from '../store/quota.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { HELD_PER_GROUP, HELD_PER_SENDER, UNREAD_PER_SENDER } from './limits.js'

/** A packet as it came. */
export interface Parcel {
  readonly from: string
  readonly via: string
  /** When its TTL ends, by our clock. */
  readonly deadline: number
  readonly plaintext: Buffer
}

export interface Numbered extends Parcel {
  readonly seq: number
}

interface Line {
  /** Parcels from `head` up to `next` have not been looked at. */
  readonly head: number
  readonly next: number
  readonly held: readonly { seq: number; from: string; bytes: number; deadline: number }[]
}

/**
 * Packets between their ack and their effect. The receiver is synchronous and MLS is not, so a packet is stored in the
 * commit of its ack, and taken out in the commit of what it does. One that is ahead of its epoch stays, held.
 */
export class Intake {
  private readonly lines: Table<Line>
  private readonly parcels: Table<Parcel>
  private readonly unread: Quota

  constructor(store: Store) {
    const codec = withPlaintextCodec<Parcel>(({ from, via, deadline }) => ({ from, via, deadline }))
    this.lines = new Table(store, 'group-intake', { cache: 256 })
    this.parcels = new Table(store, 'group-parcel', { sealed: true, codec })
    this.unread = new Quota(store, 'group-unread', UNREAD_PER_SENDER)
  }

  push(group: string, parcel: Parcel): void {
    if (!this.unread.hasRoom(parcel.from, parcel.plaintext.length))
      throw new MaepError('ERR_RATE_LIMITED', 'The recipient is busy with your earlier group traffic.')
    const line = this.line(group)
    this.unread.add(parcel.from, parcel.plaintext.length)
    this.parcels.put(keyOf(group, line.next), parcel)
    this.lines.put(group, { ...line, next: line.next + 1 })
  }

  oldest(group: string): Numbered | undefined {
    const { head, next } = this.line(group)
    return head < next ? this.at(group, head) : undefined
  }

  at(group: string, seq: number): Numbered | undefined {
    const parcel = this.parcels.get(keyOf(group, seq))
    return parcel && { ...parcel, seq }
  }

  heldIn(group: string): number[] {
    return this.line(group).held.map(({ seq }) => seq)
  }

  /** Holds the oldest parcel. Gives false, and does nothing, if there is no room. */
  hold(group: string, { seq, from, deadline, plaintext: { length: bytes } }: Numbered): boolean {
    const { next, held } = this.line(group)
    const own = held.filter((each) => each.from === from)
    if (!fits(usageOf(held), bytes, HELD_PER_GROUP) || !fits(usageOf(own), bytes, HELD_PER_SENDER)) return false
    this.unread.release(from, bytes)
    this.lines.put(group, { head: seq + 1, next, held: [...held, { seq, from, bytes, deadline }] })
    return true
  }

  /** The oldest parcel, or a held one. */
  remove(group: string, { seq, from, plaintext }: Numbered): void {
    const { head, next, held } = this.line(group)
    if (seq === head) this.unread.release(from, plaintext.length)
    this.parcels.delete(keyOf(group, seq))
    const line = { head: Math.max(head, seq + 1), next, held: held.filter((each) => each.seq !== seq) }
    if (line.head === next && line.held.length === 0) this.lines.delete(group)
    else this.lines.put(group, line)
  }

  /** Drops the held parcels whose time has come. Gives when the next one's does. */
  expire(group: string, now: number): number {
    for (const { seq, deadline } of this.line(group).held)
      if (deadline <= now) this.remove(group, this.at(group, seq) as Numbered)
    return Math.min(...this.line(group).held.map(({ deadline }) => deadline))
  }

  async *groups(): AsyncGenerator<string> {
    for await (const [group] of this.lines.entries()) yield group
  }

  private line(group: string): Line {
    return this.lines.get(group) ?? { head: 0, next: 0, held: [] }
  }
}

function keyOf(group: string, seq: number): string {
  return `${group}/${sortable(seq)}`
}

function usageOf(held: Line['held']): Usage {
  return { count: held.length, bytes: held.reduce((sum, { bytes }) => sum + bytes, 0) }
}
