import { isNativeId } from '../contacts/contact.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import type { Kind } from '../wire/envelope.js'
import { MaepError, type ErrorObject } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import type { NativeOutcome } from './native.js'
import {
  expiryOf,
  isPending,
  queueName,
  type Attempt,
  type DeliveryState,
  type LaneName,
  type Outgoing,
} from './outgoing.js'
import { Queues } from './queues.js'

/** The first few say how the trouble began, and the rest how it stands. */
const FIRST_ATTEMPTS_KEPT = 4
const MAX_ATTEMPTS_KEPT = 20

/** A caller has a timer of its own, and a lane sends nothing stale. This only clears the queues of absent peers. */
const RPC_EXPIRY_STEP_MS = 10 * SECOND

export interface Draft {
  to: string
  kind: Kind
  lane: LaneName
  ttlSec: number
  plaintext: Buffer
  msgId?: string
}

/** Every outgoing message, from acceptance until it is delivered, has expired or has failed, and then its receipt. */
export class Outbox {
  readonly queues: Queues
  /** Fires inside the transaction that took a message out of its queue. */
  readonly finished = new Signal<[Outgoing]>()
  /** Fires once a new state is on disk. */
  readonly stateChanged = new Signal<[Outgoing]>()
  private readonly watchers = new Map<string, Set<(entry?: Outgoing) => void>>()
  private readonly entries: Table<Outgoing>
  /**
   * Pending requests and responses. They are short-lived and many, so their slots are all that the disk has of them,
   * and one that is missing here is made again from its slot.
   */
  private readonly rpcEntries = new Map<string, Outgoing>()
  private readonly planExpiry: Plan
  private readonly planRpcExpiry: Plan
  private readonly forget: Plan

  constructor(
    private readonly parts: { store: Store; schedule: Schedule; runtime: Runtime },
    private readonly retentionMs: number,
  ) {
    this.queues = new Queues(parts.store)
    this.entries = new Table(parts.store, 'outbox', { cache: 2048 })
    this.planExpiry = parts.schedule.task('expire message', (msgId) => this.expire(msgId))
    this.planRpcExpiry = parts.schedule.task('expire calls', (queue) => this.expireOldest(queue), RPC_EXPIRY_STEP_MS)
    // A caller knows its request only by id, so what outlived a rollback must be found by id again.
    const displaced: Outgoing[] = []
    parts.store.rolledBack.on(() => {
      for (const entry of this.rpcEntries.values()) displaced.push(entry)
      this.rpcEntries.clear()
    })
    parts.store.recovered.on(() =>
      parts.runtime.run(() => displaced.splice(0).forEach(({ to, lane, seq }) => this.at(to, lane, seq))),
    )
    this.forget = parts.schedule.retention(this.entries)
    parts.runtime.signal.addEventListener('abort', () =>
      this.watchers.forEach((each) => each.forEach((wake) => wake())),
    )
  }

  add({ to, kind, lane, ttlSec, plaintext, msgId = this.parts.runtime.newId() }: Draft): Outgoing {
    const queue = queueName(to, lane)
    const createdAt = this.parts.runtime.now()
    const seq = this.queues.push(queue, { msgId, rpc: isRpc(kind) ? [kind, createdAt, ttlSec] : undefined, plaintext })
    const entry = queued(msgId, { to, kind, lane, seq, bytes: plaintext.length, createdAt, ttlSec })
    if (isRpc(kind)) {
      this.rpcEntries.set(msgId, entry)
      this.planRpcExpiry(queue, expiryOf(entry))
    } else {
      this.entries.put(msgId, entry)
      this.planExpiry(msgId, expiryOf(entry))
    }
    return entry
  }

  /** What waits at a place in a queue, if anything does. */
  at(to: string, lane: LaneName, seq: number): { entry: Outgoing; plaintext: Buffer } | undefined {
    const slot = this.queues.at(queueName(to, lane), seq)
    if (!slot) return undefined
    const { msgId, rpc, plaintext } = slot
    if (rpc && !this.rpcEntries.has(msgId)) {
      const [kind, createdAt, ttlSec] = rpc
      // Whether it has left is not known.
      this.rpcEntries.set(
        msgId,
        revised(queued(msgId, { to, kind, lane, seq, bytes: plaintext.length, createdAt, ttlSec }), 'sent', []),
      )
    }
    return { entry: this.get(msgId) as Outgoing, plaintext }
  }

  get(msgId: string): Outgoing | undefined {
    return this.rpcEntries.get(msgId) ?? this.entries.get(msgId)
  }

  pending(msgId: string): Outgoing | undefined {
    const entry = this.get(msgId)
    return entry && isPending(entry) ? entry : undefined
  }

  /** A message's own attempts, with those that kept its whole queue waiting. */
  historyOf(entry: Outgoing): readonly Attempt[] {
    if (!isPending(entry)) return entry.attempts
    const last = entry.attempts.at(-1)
    const since = last ? last.at + 1 : entry.createdAt
    const setbacks = this.queues.setbacksOf(queueName(entry.to, entry.lane), entry.seq, since)
    return setbacks.length === 0 ? entry.attempts : [...entry.attempts, ...setbacks]
  }

  /** Newest first. */
  async *list(before?: string): AsyncGenerator<Outgoing> {
    // A scan sees only the disk, and would miss a receipt that `get` and the queue counts already show.
    // A disk that refuses writes can still be listed.
    await this.parts.store.committed().catch(() => {})
    for await (const [, entry] of this.entries.entries({ after: before, reverse: true })) yield entry
  }

  /** The message as it was when its end reached the disk, or undefined if the wait ended first. */
  whenFinished(
    msgId: string,
    { timeoutMs, signal }: { timeoutMs?: number; signal?: AbortSignal },
  ): Promise<Outgoing | undefined> {
    const { runtime } = this.parts
    return new Promise((resolve, reject) => {
      if (!this.pending(msgId)) return resolve(undefined)
      const watchers = this.watchers.get(msgId) ?? new Set()
      const abort = (): void => wake()
      const wake = (entry?: Outgoing): void => {
        cancelTimer?.()
        signal?.removeEventListener('abort', abort)
        watchers.delete(wake)
        if (watchers.size === 0) this.watchers.delete(msgId)
        const aborted = [signal, runtime.signal].find((each) => each?.aborted)
        if (aborted) reject(aborted.reason as Error)
        else resolve(entry)
      }
      const cancelTimer = timeoutMs === undefined ? undefined : runtime.after(timeoutMs, abort)
      this.watchers.set(msgId, watchers.add(wake))
      signal?.addEventListener('abort', abort)
      if (signal?.aborted || runtime.signal.aborted) wake()
    })
  }

  markSent(entry: Outgoing, via: string): void {
    const attempts = [...this.historyOf(entry), { at: this.parts.runtime.now(), via, outcome: 'sent' as const }]
    if (attempts.length > MAX_ATTEMPTS_KEPT) attempts.splice(FIRST_ATTEMPTS_KEPT, attempts.length - MAX_ATTEMPTS_KEPT)
    this.save(entry, revised(entry, entry.state === 'queued' ? 'sent' : entry.state, attempts))
  }

  /** Says how the latest transmission ended. */
  markOutcome(msgId: string, { outcome, details }: Pick<Attempt, 'outcome' | 'details'>): void {
    const entry = this.pending(msgId)
    if (entry) this.save(entry, revised(entry, entry.state, withOutcome(entry.attempts, outcome, details)))
  }

  markStored(msgId: string): void {
    const entry = this.pending(msgId)
    if (!entry || (entry.state === 'stored' && entry.attempts.at(-1)?.outcome !== 'sent')) return
    this.save(entry, revised(entry, 'stored', withOutcome(entry.attempts, 'stored')))
  }

  /** Takes a peer's word that it has a message of ours. A late word corrects `expired`, which only meant "no word". */
  markDelivered(msgId: string, by: string): void {
    const entry = this.get(msgId)
    if (entry?.to !== by || entry.state === 'delivered' || entry.state === 'failed') return
    const delivered = revised(entry, 'delivered', withOutcome(entry.attempts, 'delivered'))
    if (isPending(entry)) this.finish(entry, delivered)
    else this.save(entry, delivered)
  }

  /** Ends a message to a native contact with the most that its protocol can tell. */
  markHandedOver(msgId: string, via: string, outcome: NativeOutcome): void {
    const entry = this.pending(msgId)
    if (!entry) return
    const attempts = [...this.historyOf(entry), { at: this.parts.runtime.now(), via, outcome }]
    this.finish(entry, { ...entry, state: outcome, attempts, final: true })
  }

  fail(msgId: string, error: MaepError): void {
    const entry = this.pending(msgId)
    if (entry) this.finish(entry, revised(entry, 'failed', this.historyOf(entry), error.toJSON()))
  }

  expire(msgId: string): void {
    const entry = this.pending(msgId)
    if (!entry) return
    const details =
      entry.state === 'queued' && !isNativeId(entry.to)
        ? 'Its time ran out before it could be sent. It has not arrived.'
        : 'Its time ran out with no acknowledgement. It may have arrived.'
    const error = new MaepError('ERR_EXPIRED', details).toJSON()
    this.finish(entry, revised(entry, 'expired', this.historyOf(entry), error))
  }

  private finish(before: Outgoing, entry: Outgoing): void {
    this.queues.remove(queueName(entry.to, entry.lane), entry.seq, entry.bytes)
    // A call's receipt is its answer, and nobody asks after the protocol's own messages unless they went wrong.
    const hadRow = !this.rpcEntries.delete(entry.msgId)
    // The group layer keeps receipts of its own.
    if (entry.lane === 'group' || (entry.state === 'delivered' && entry.lane !== 'mail')) {
      if (hadRow) this.entries.delete(entry.msgId)
    } else {
      this.save(before, entry)
      this.forget(entry.msgId, this.parts.runtime.now() + this.retentionMs)
    }
    if (this.watchers.has(entry.msgId))
      this.parts.store.afterCommit(() => this.watchers.get(entry.msgId)?.forEach((wake) => wake(entry)))
    this.finished.emit(entry)
  }

  /** One that is due behind one that is not waits for the plan of that one. */
  private expireOldest(queue: string): void {
    const [to, lane] = queue.split('/') as [string, LaneName]
    const now = this.parts.runtime.now()
    for (let { head: seq, next } = this.queues.span(queue); seq < next; seq++) {
      const entry = this.at(to, lane, seq)?.entry
      if (!entry || !isRpc(entry.kind)) continue
      if (expiryOf(entry) > now) return
      this.expire(entry.msgId)
    }
  }

  private save(before: Outgoing, entry: Outgoing): void {
    if (isRpc(entry.kind) && isPending(entry)) this.rpcEntries.set(entry.msgId, entry)
    else this.entries.put(entry.msgId, entry)
    if (entry.state !== before.state && (entry.lane === 'mail' || !isPending(entry))) {
      this.parts.store.afterCommit(() => this.stateChanged.emit(entry))
    }
  }
}

function isRpc(kind: Kind): boolean {
  return kind === 'rpc_request' || kind === 'rpc_response'
}

function queued(msgId: string, fields: Omit<Outgoing, 'msgId' | 'state' | 'attempts'>): Outgoing {
  const { to, kind, lane, seq, bytes, createdAt, ttlSec } = fields
  return { msgId, to, kind, lane, seq, bytes, createdAt, ttlSec, state: 'queued', attempts: [], error: undefined }
}

/** Field by field, because a spread is many times slower and this runs twice for every message. */
function revised(entry: Outgoing, state: DeliveryState, attempts: readonly Attempt[], error?: ErrorObject): Outgoing {
  const { msgId, to, kind, lane, seq, bytes, createdAt, ttlSec } = entry
  return { msgId, to, kind, lane, seq, bytes, createdAt, ttlSec, state, attempts, error }
}

function withOutcome(attempts: readonly Attempt[], outcome: Attempt['outcome'], details?: string): readonly Attempt[] {
  const last = attempts.at(-1)
  return last ? attempts.with(-1, { at: last.at, via: last.via, outcome, details }) : attempts
}
