import { tagOf } from '../delivery/mail.js'
import { expiryOf, isPending, type Attempt, type DeliveryState, type Outgoing } from '../delivery/outgoing.js'
import { Signal } from '../runtime/signal.js'
import { Quota } from '../store/quota.js'
import type { Plan } from '../store/schedule.js'
import { Table } from '../store/table.js'
import { MaepError, type ErrorObject } from '../wire/errors.js'
import type { GroupParts } from './parts.js'

/** The least far that a copy has come is how far the message has. */
const PROGRESS: readonly DeliveryState[] = ['queued', 'sent', 'stored', 'failed', 'expired', 'delivered']

/** A message to a group, without its content. It outlives the content, as the receipt. */
export interface Sent {
  readonly msgId: string
  readonly group: string
  readonly groupName: string
  /** The epoch in which it was accepted. It is meant for the members of that one, whenever it reaches them. */
  readonly epoch: number
  readonly members: readonly string[]
  /** Its number among this node's messages to the group. */
  readonly n: number
  readonly createdAt: number
  readonly ttlSec: number
  readonly idempotency?: { key: string; content: string }
}

/** How it stands for one member. */
export interface Copy {
  /** `sent` has an envelope in the outbox. `stored` is on the member's disk, and has not been opened. */
  readonly state: DeliveryState
  readonly envelope?: string
  readonly tries: number
  /** When a `queued` or `stored` copy is encrypted and sent anew. */
  readonly due?: number
  /** What it waits for. */
  readonly details?: string
  readonly error?: ErrorObject
}

export interface Report extends Sent {
  readonly state: DeliveryState
  readonly copies: readonly (Copy & { peerId: string; attempts: readonly Attempt[] })[]
}

/** What became of each message to a group, member by member. The content is kept until the last of them is settled. */
export class Receipts {
  private readonly finished = new Signal<[msgId: string]>()
  private readonly messages: Table<Sent>
  private readonly contents: Table<Buffer>
  private readonly copies: Table<Copy>
  private readonly unsettled: Table<number>
  private readonly byKey: Table<string>
  private readonly quota: Quota
  private readonly planExpiry: Plan
  private readonly planForgetting: Plan

  constructor(private readonly parts: GroupParts) {
    const { store, schedule, settings } = parts
    const asItIs = (bytes: Buffer): Buffer => bytes
    this.messages = new Table(store, 'group-sent', { sealed: true, cache: 512 })
    this.contents = new Table(store, 'group-content', { sealed: true, codec: { encode: asItIs, decode: asItIs } })
    this.copies = new Table(store, 'group-copy', { cache: 4096 })
    this.unsettled = new Table(store, 'group-unsettled', { cache: 512 })
    this.byKey = new Table(store, 'group-idempotency')
    // More than one member's queue takes, so that a member that is away fails its own copies and stops nobody else's.
    const { count, bytes } = settings.outbox
    this.quota = new Quota(store, 'group-outbox-usage', { count: 2 * count, bytes: 2 * bytes })
    this.planExpiry = schedule.task('expire group message', (msgId) => this.expire(msgId))
    this.planForgetting = schedule.retention({ name: 'group-sent', delete: (msgId) => this.forget(msgId) })
  }

  get(msgId: string): Sent | undefined {
    return this.messages.get(msgId)
  }

  contentOf(msgId: string): Buffer | undefined {
    return this.contents.get(msgId)
  }

  copyOf(msgId: string, peerId: string): Copy | undefined {
    return this.copies.get(`${msgId}/${peerId}`)
  }

  /** The message that an idempotency key already stands for. */
  earlier(group: string, key: string, content: Buffer): Sent | undefined {
    const msgId = this.byKey.get(`${group}/${tagOf(key)}`)
    const sent = msgId === undefined ? undefined : this.get(msgId)
    if (!sent || sent.idempotency?.content === tagOf(content)) return sent
    throw new MaepError(
      'ERR_IDEMPOTENCY_CONFLICT',
      `That idempotency key belongs to message ${sent.msgId}, which has other content. Use a new key.`,
    )
  }

  assertRoom(group: string, bytes: number): void {
    if (this.quota.hasRoom(group, bytes)) return
    throw new MaepError(
      'ERR_OUTBOX_FULL',
      `${this.quota.of(group).count} messages already wait for this group. Wait for them to go, or raise the outbox limits.`,
    )
  }

  /** Each of its copies has to be `set` in the same transaction. */
  add(message: Sent, content: Buffer, key?: string): Sent {
    const { msgId, group, members } = message
    const idempotency = key === undefined ? undefined : { key: `${group}/${tagOf(key)}`, content: tagOf(content) }
    const sent = { ...message, idempotency }
    this.messages.put(msgId, sent)
    if (idempotency) this.byKey.put(idempotency.key, msgId)
    this.contents.put(msgId, content)
    this.quota.add(group, content.length)
    this.planExpiry(msgId, expiryOf(sent))
    this.count(sent, members.length)
    return sent
  }

  set(sent: Sent, peerId: string, copy: Copy): void {
    const { store, happened } = this.parts
    const { msgId, group } = sent
    const before = this.copyOf(msgId, peerId)
    const { state, error } = copy
    this.copies.put(`${msgId}/${peerId}`, copy)
    if (isPending(copy)) return
    if (!before || isPending(before)) this.count(sent, (this.unsettled.get(msgId) as number) - 1)
    const event = { type: 'delivery', msg_id: msgId, to: peerId, kind: 'group', group, state } as const
    store.afterCommit(() => happened.emit({ ...event, ...(error && { error }) }))
  }

  /** Ends a copy that is still pending, and takes its envelope out of the outbox. */
  fail(sent: Sent, peerId: string, error: MaepError): void {
    const { envelope, tries = 0, state = 'queued' } = this.copyOf(sent.msgId, peerId) ?? {}
    if (!isPending({ state })) return
    this.set(sent, peerId, {
      state: error.symbol === 'ERR_EXPIRED' ? 'expired' : 'failed',
      tries,
      error: error.toJSON(),
    })
    if (envelope !== undefined) this.parts.outbox.fail(envelope, error)
  }

  /** Gives whether there is such a message. */
  cancel(msgId: string): boolean {
    const sent = this.get(msgId)
    if (!sent) return false
    const error = new MaepError('ERR_CANCELLED', 'It was cancelled, and may have arrived.')
    for (const peerId of sent.members) this.fail(sent, peerId, error)
    return true
  }

  reportOn(msgId: string): Report | undefined {
    const sent = this.get(msgId)
    return sent && this.report(sent)
  }

  report(sent: Sent): Report {
    const { outbox } = this.parts
    const copies = sent.members.map((peerId) => {
      const copy = this.copyOf(sent.msgId, peerId) as Copy
      const entry: Outgoing | undefined = copy.envelope === undefined ? undefined : outbox.pending(copy.envelope)
      return { ...copy, peerId, state: entry?.state ?? copy.state, attempts: entry ? outbox.historyOf(entry) : [] }
    })
    const state = PROGRESS.find((each) => copies.some((copy) => copy.state === each)) ?? 'delivered'
    return { ...sent, state, copies }
  }

  /** Newest first. */
  async list({ state, before, limit }: { state?: DeliveryState; before?: string; limit: number }): Promise<Report[]> {
    const reports: Report[] = []
    for await (const [msgId] of this.messages.entries({ after: before, reverse: true })) {
      const report = this.reportOn(msgId)
      if (report && (state ?? report.state) === report.state && reports.push(report) === limit) break
    }
    return reports
  }

  /** Resolves once every copy is settled on disk, or after `timeoutMs`. */
  whenFinished(msgId: string, { timeoutMs, signal }: { timeoutMs?: number; signal?: AbortSignal }): Promise<void> {
    const { runtime } = this.parts
    return new Promise((resolve, reject) => {
      const signals = signal ? [signal, runtime.signal] : [runtime.signal]
      const wake = (): void => {
        for (const cancel of cancels) cancel()
        for (const each of signals) each.removeEventListener('abort', wake)
        const aborted = signals.find((each) => each.aborted)
        if (aborted) reject(aborted.reason as Error)
        else resolve()
      }
      const cancels = [this.finished.on((id) => id === msgId && wake())]
      if (timeoutMs !== undefined) cancels.push(runtime.after(timeoutMs, wake))
      for (const each of signals) each.addEventListener('abort', wake)
      if (signals.some((each) => each.aborted) || !this.unsettled.get(msgId)) wake()
    })
  }

  private count({ msgId, group }: Sent, unsettled: number): void {
    if (unsettled > 0) return this.unsettled.put(msgId, unsettled)
    const { store, runtime, settings } = this.parts
    this.quota.release(group, this.contentOf(msgId)?.length ?? 0)
    this.unsettled.delete(msgId)
    this.contents.delete(msgId)
    this.planForgetting(msgId, runtime.now() + settings.retentionMs)
    store.afterCommit(() => this.finished.emit(msgId))
  }

  private expire(msgId: string): void {
    const sent = this.unsettled.get(msgId) ? this.get(msgId) : undefined
    if (!sent) return
    for (const { peerId, state, details = '' } of this.report(sent).copies) {
      const outcome = state === 'queued' ? 'before the member could read it.' : 'with no receipt. It may have arrived.'
      this.fail(sent, peerId, new MaepError('ERR_EXPIRED', `Its time ran out ${outcome} ${details}`.trim()))
    }
  }

  private forget(msgId: string): void {
    const sent = this.get(msgId)
    if (!sent) return
    for (const peerId of sent.members) this.copies.delete(`${msgId}/${peerId}`)
    if (sent.idempotency) this.byKey.delete(sent.idempotency.key)
    this.messages.delete(msgId)
  }
}
