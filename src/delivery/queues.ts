import { sortable, withPlaintextCodec } from '../store/codecs.js'
import type { Usage } from '../store/quota.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import type { Kind } from '../wire/envelope.js'
import type { Attempt } from './outgoing.js'

const MAX_SETBACKS = 8

/** Slots from `head` up to `next` may be in use. Those of finished messages are empty. */
export interface Span extends Usage {
  readonly head: number
  readonly next: number
}

export interface Slot {
  readonly msgId: string
  /** For a request or a response, which has no row but this one. */
  readonly rpc?: [kind: Kind, createdAt: number, ttlSec: number]
  readonly plaintext: Buffer
}

/** An attempt that kept a whole queue waiting, from the slot `fromSeq` on. */
type Setback = Attempt & { fromSeq: number }

/**
 * First-in, first-out queues of plaintext, by name. Slots are numbered without gaps, so a queue is read with point
 * lookups from a cursor, and its length costs no memory.
 */
export class Queues {
  private readonly spans: Table<Span>
  /** Which queues have something in them, so that start-up reads only those. */
  private readonly waiting: Table<true>
  private readonly slots: Table<Slot>
  /** Kept once for a queue, so that a failed dial does not rewrite 10,000 messages. */
  private readonly setbacks: Table<Setback[]>

  constructor(store: Store) {
    this.spans = new Table(store, 'queue', { cache: 4096 })
    this.waiting = new Table(store, 'queue-waiting')
    this.slots = new Table(store, 'queue-slot', {
      sealed: true,
      codec: withPlaintextCodec(({ msgId, rpc }) => ({ msgId, rpc })),
    })
    this.setbacks = new Table(store, 'queue-setbacks', { cache: 1024 })
  }

  span(queue: string): Span {
    return this.spans.get(queue) ?? { head: 0, next: 0, count: 0, bytes: 0 }
  }

  at(queue: string, seq: number): Slot | undefined {
    return this.slots.get(`${queue}/${sortable(seq)}`)
  }

  /** Gives the slot's number. */
  push(queue: string, slot: Slot): number {
    const { head, next, count, bytes } = this.span(queue)
    this.slots.put(`${queue}/${sortable(next)}`, slot)
    this.spans.put(queue, { head, next: next + 1, count: count + 1, bytes: bytes + slot.plaintext.length })
    if (count === 0) this.waiting.put(queue, true)
    return next
  }

  remove(queue: string, seq: number, size: number): void {
    const { head, next, count, bytes } = this.span(queue)
    this.slots.delete(`${queue}/${sortable(seq)}`)
    this.spans.put(queue, {
      head: count === 1 ? next : head + Number(seq === head),
      next,
      count: count - 1,
      bytes: bytes - size,
    })
    if (count > 1) return
    this.waiting.delete(queue)
    if (this.setbacks.get(queue)) this.setbacks.delete(queue)
  }

  /** Its slots are numbered from 0 again afterwards, so nobody may hold a cursor into it. */
  dropIfEmpty(queue: string): void {
    if (this.spans.get(queue)?.count === 0) this.spans.delete(queue)
  }

  /** Moves the head past slots that the caller knows to be empty. */
  skipTo(queue: string, head: number): void {
    const span = this.span(queue)
    if (head > span.head) this.spans.put(queue, { ...span, head })
  }

  noteSetback(queue: string, attempt: Attempt, fromSeq: number): void {
    if (fromSeq >= this.span(queue).next || this.span(queue).count === 0) return
    this.setbacks.put(queue, [...(this.setbacks.get(queue) ?? []), { ...attempt, fromSeq }].slice(-MAX_SETBACKS))
  }

  /** What has kept a slot waiting since a time. */
  setbacksOf(queue: string, seq: number, since: number): Attempt[] {
    const applying = this.setbacks.get(queue)?.filter(({ fromSeq, at }) => fromSeq <= seq && at >= since) ?? []
    return applying.map(({ fromSeq, ...attempt }) => attempt)
  }

  async *nonEmpty(): AsyncGenerator<string> {
    for await (const [queue] of this.waiting.entries()) yield queue
  }
}
