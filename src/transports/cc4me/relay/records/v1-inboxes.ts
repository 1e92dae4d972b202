import { Quota } from '../../../../store/quota.js'
import { Table } from '../../../../store/table.js'
import { DAY, MIB } from '../../../../wire/limits.js'
import type { V1InboxItem, V1Message } from '../../protocol/routes.js'
import { relayTime } from '../../protocol/time.js'
import { Refusal } from '../refusal.js'
import { Expiring } from './expiring.js'
import type { RecordParts } from './parts.js'

/** A full inbox refuses, which tells the sender. Dropping the oldest, as v1 did at 100, would tell nobody. */
const MAX_PER_INBOX = 1000
/** v1 needs no contact, so one sender must not be able to fill an inbox. */
const MAX_FROM_ONE_SENDER = 250
const ALL_INBOXES = { count: Infinity, bytes: 1024 * MIB }
/** So that one sender cannot take all of that. */
const ALL_FROM_ONE_SENDER = { count: Infinity, bytes: 32 * MIB }
const POLL = { count: 50, bytes: MIB }
/** How long a nonce stays used, and a repeat of a message is recognised. */
const MEMORY_MS = DAY

interface Slot {
  id: string
  from: string
  bytes: number
}

/** M-01. The only place where the relay holds what agents say, and it is emptied at the sunset. */
export class V1Inboxes {
  /** Each inbox, oldest first. */
  private readonly slots: Table<Slot[]>
  private readonly items: Table<V1InboxItem>
  private readonly total: Quota
  private readonly bySender: Quota
  /** Holds the sender of each message id that an inbox has had. */
  private readonly seen: Expiring<string>
  private readonly nonces: Expiring<{ from: string; nonce: string }>

  constructor(private readonly parts: RecordParts) {
    const { store } = parts
    this.slots = new Table(store, 'v1-inbox', { sealed: true })
    this.items = new Table(store, 'v1-message', { sealed: true })
    this.total = new Quota(store, 'v1-total', ALL_INBOXES)
    this.bySender = new Quota(store, 'v1-sender', ALL_FROM_ONE_SENDER)
    this.seen = new Expiring(parts, 'v1-seen')
    this.nonces = new Expiring(parts, 'v1-nonce')
  }

  get count(): number {
    return this.total.of('all').count
  }

  assertNewNonce({ from, nonce }: V1Message): void {
    if (this.nonces.get([from, nonce])) throw new Refusal(409, 'replay', 'That nonce has been used.')
  }

  /** A repeat under a new nonce is accepted, and stored once. `signed` is kept to the byte, for the recipient to check. */
  add(message: V1Message, signed: Pick<V1InboxItem, 'payload' | 'signature'>): void {
    const { from, to, type, text = null, messageId: id, nonce } = message
    const slots = this.slots.get(to) ?? []
    const earlierSender = slots.find((slot) => slot.id === id)?.from ?? this.seen.get([to, id])
    if (earlierSender !== undefined && earlierSender !== from) {
      throw new Refusal(409, 'id_taken', 'Another sender has used that messageId.')
    }
    const now = this.parts.runtime.now()
    if (earlierSender === undefined) {
      const slot = { id, from, bytes: Buffer.byteLength(signed.payload) + Buffer.byteLength(text ?? '') }
      this.assertRoom(slots, slot)
      this.items.put(`${to}/${id}`, { id, from, to, type, text, ...signed, createdAt: relayTime(now) })
      this.slots.put(to, [...slots, slot])
      this.total.add('all', slot.bytes)
      this.bySender.add(from, slot.bytes)
    }
    this.nonces.set([from, nonce], { from, nonce }, now + MEMORY_MS)
  }

  oldest(name: string): V1InboxItem[] {
    let bytes = 0
    return (this.slots.get(name) ?? [])
      .slice(0, POLL.count)
      .filter((slot) => (bytes += slot.bytes) <= POLL.bytes)
      .flatMap(({ id }) => this.items.get(`${name}/${id}`) ?? [])
  }

  /** Gives how many there were. */
  acknowledge(name: string, ids: string[]): number {
    const removed = this.remove(name, ids)
    for (const { id, from } of removed) this.seen.set([name, id], from, this.parts.runtime.now() + MEMORY_MS)
    return removed.length
  }

  /** Everything that is on disk, for the archive. */
  async *contents(): AsyncGenerator<{ table: 'messages' | 'nonces' }> {
    for await (const [name, slots] of this.slots.entries()) {
      for (const { id } of slots) yield { table: 'messages', ...this.items.get(`${name}/${id}`) }
    }
    for await (const nonce of this.nonces.values()) yield { table: 'nonces', ...nonce }
  }

  async clear(): Promise<void> {
    for await (const [name, slots] of this.slots.entries()) {
      this.remove(
        name,
        slots.map(({ id }) => id),
      )
    }
    await this.seen.clear()
    await this.nonces.clear()
  }

  private remove(name: string, ids: string[]): Slot[] {
    const [slots, wanted] = [this.slots.get(name) ?? [], new Set(ids)]
    const [removed, kept] = [slots.filter(({ id }) => wanted.has(id)), slots.filter(({ id }) => !wanted.has(id))]
    for (const { id, from, bytes } of removed) {
      this.items.delete(`${name}/${id}`)
      this.total.release('all', bytes)
      this.bySender.release(from, bytes)
    }
    if (kept.length > 0) this.slots.put(name, kept)
    else this.slots.delete(name)
    return removed
  }

  private assertRoom(slots: Slot[], { from, bytes }: Slot): void {
    const fromSender = slots.filter((slot) => slot.from === from).length
    if (slots.length >= MAX_PER_INBOX || fromSender >= MAX_FROM_ONE_SENDER) {
      throw new Refusal(507, 'full', 'That inbox is full. Send again when its owner has collected what it holds.')
    }
    if (!this.total.hasRoom('all', bytes) || !this.bySender.hasRoom(from, bytes)) {
      throw new Refusal(507, 'full', 'The relay has no room for more v1 messages until some have been collected.')
    }
  }
}
