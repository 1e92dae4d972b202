import { KEY_BYTES } from '../../../crypto/sizes.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { Signal } from '../../../runtime/signal.js'
import { sortable, type Codec } from '../../../store/codecs.js'
import type { Plan, Schedule } from '../../../store/schedule.js'
import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import type { CourierLimits } from './limits.js'
import type { Endpoint } from './outlet.js'

const bytesCodec: Codec<Buffer> = { encode: (bytes) => bytes, decode: (bytes) => bytes }
/** Mail that is fetched soon after it came is never read back from the disk. */
const RECENT_MAIL = 8192
const NO_KEYS = Buffer.alloc(0)

export interface Member {
  expiresAt: number
  endpoint: Endpoint
  /** The newest of its timestamps. Only a newer one moves it. */
  heardAt: number
  /** The timestamp of the last change to its allow list. Only a newer one makes another. */
  listedAt: number
  /** Its queue is the rows from `head` up to `next`. */
  head: number
  next: number
}

/** What is on disk for each member, by its key in hex: its term, where it is, its allow list and its queue. */
export class Members {
  readonly removed = new Signal<[id: string]>()
  private readonly rows: Table<Member>
  /** Keys, end to end. */
  private readonly allowLists: Table<Buffer>
  private readonly mail: Table<Buffer>
  private readonly totals: Table<number>
  private readonly planExpiry: Plan

  constructor(
    store: Store,
    schedule: Schedule,
    private readonly runtime: Runtime,
    private readonly limits: CourierLimits,
  ) {
    this.rows = new Table(store, 'member', { cache: limits.members })
    this.allowLists = new Table(store, 'allowed', { codec: bytesCodec, cache: 256 })
    this.mail = new Table(store, 'mail', { codec: bytesCodec, cache: RECENT_MAIL })
    this.totals = new Table(store, 'total', { cache: 2 })
    this.planExpiry = schedule.task('expire member', (id) => this.expire(id))
  }

  total(of: 'members' | 'mail'): number {
    return this.totals.get(of) ?? 0
  }

  get(id: string): Member | undefined {
    return this.rows.get(id)
  }

  entries(): AsyncIterable<[string, Member]> {
    return this.rows.entries()
  }

  hasRoomFor(id: string): boolean {
    return this.total('members') < this.limits.members || this.get(id) !== undefined
  }

  /** Begins a membership, or a new term of one. */
  admit(id: string, endpoint: Endpoint, timestamp: number): void {
    const expiresAt = this.runtime.now() + this.limits.membershipMs
    if (this.get(id)) return this.update(id, { expiresAt })
    this.rows.put(id, { expiresAt, endpoint, heardAt: timestamp, listedAt: 0, head: 0, next: 0 })
    this.count('members', 1)
    this.planExpiry(id, expiresAt)
  }

  update(id: string, changes: Partial<Member>): void {
    // Written out, because it runs for nearly every datagram and two spreads take several times as long.
    const old = this.get(id) as Member
    const { expiresAt = old.expiresAt, endpoint = old.endpoint, heardAt = old.heardAt } = changes
    const { listedAt = old.listedAt, head = old.head, next = old.next } = changes
    this.rows.put(id, { expiresAt, endpoint, heardAt, listedAt, head, next })
  }

  allows(id: string, sender: Buffer): boolean {
    return positionOf(sender, this.allowLists.get(id) ?? NO_KEYS) >= 0
  }

  /** A key that does not fit is left out. */
  setAllowed(id: string, keys: Buffer[], allowed: boolean, timestamp: number): void {
    const before = this.allowLists.get(id) ?? NO_KEYS
    let list = before
    for (const key of keys) {
      const at = positionOf(key, list)
      const hasRoom = list.length < this.limits.allowedPerMember * KEY_BYTES
      if (allowed && at < 0 && hasRoom) list = Buffer.concat([list, key])
      if (!allowed && at >= 0) list = Buffer.concat([list.subarray(0, at), list.subarray(at + KEY_BYTES)])
    }
    if (list !== before) this.allowLists.put(id, list)
    this.update(id, { listedAt: timestamp })
  }

  hasRoomForMail({ head, next }: Member): boolean {
    // Half is kept back in equal shares, so that a few full queues cannot shut out every other member.
    const { mail, mailPerMember, members } = this.limits
    const room = next - head < mail / 2 / members ? mail : mail / 2
    return next - head < mailPerMember && this.total('mail') < room
  }

  enqueue(id: string, datagram: Buffer): void {
    const { next } = this.get(id) as Member
    this.mail.put(mailKey(id, next), datagram)
    this.update(id, { next: next + 1 })
    this.count('mail', 1)
  }

  headOf(id: string): Buffer | undefined {
    const member = this.get(id)
    return member && member.head < member.next ? this.mail.get(mailKey(id, member.head)) : undefined
  }

  removeHead(id: string): void {
    const { head } = this.get(id) as Member
    this.mail.delete(mailKey(id, head))
    this.update(id, { head: head + 1 })
    this.count('mail', -1)
  }

  private expire(id: string): void {
    const member = this.get(id)
    if (!member) return
    if (member.expiresAt > this.runtime.now()) return this.planExpiry(id, member.expiresAt)
    for (let position = member.head; position < member.next; position++) this.mail.delete(mailKey(id, position))
    this.allowLists.delete(id)
    this.rows.delete(id)
    this.count('mail', member.head - member.next)
    this.count('members', -1)
    this.removed.emit(id)
  }

  private count(of: 'members' | 'mail', change: number): void {
    this.totals.put(of, this.total(of) + change)
  }
}

function mailKey(id: string, position: number): string {
  return `${id}/${sortable(position)}`
}

function positionOf(key: Buffer, list: Buffer): number {
  let at = list.indexOf(key)
  // A match may straddle two keys.
  while (at > 0 && at % KEY_BYTES !== 0) at = list.indexOf(key, at - (at % KEY_BYTES) + KEY_BYTES)
  return at
}
