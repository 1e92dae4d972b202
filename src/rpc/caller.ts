import type { Contact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import { speaksOnlyV1 } from '../contacts/versions.js'
import type { Delivery } from '../delivery/delivery.js'
import { tagOf } from '../delivery/mail.js'
import type { Outbox } from '../delivery/outbox.js'
import type { Outgoing } from '../delivery/outgoing.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Store } from '../store/store.js'
import { MaepError } from '../wire/errors.js'
import { DEFAULT_CALL_TTL_SEC, SECOND } from '../wire/limits.js'
import { encodePayload, type Outcome, type ResponsePayload } from '../wire/payload.js'
import type { NativeCalls } from './native-calls.js'

/** The notification that asks a callee to stop working on a request. */
export const CANCEL_METHOD = 'rpc.cancel'

/** Calls that may wait for an answer at once. */
const MAX_WAITING = 65_536

export interface CallOptions {
  timeoutMs?: number
  signal?: AbortSignal
  /** Calls to one method with the same key run the handler once and get the same answer. */
  idempotencyKey?: string
}

interface Waiter {
  readonly peerId: string
  readonly rpcId: string
  settle(outcome: Outcome): void
}

/** The calling side of RPC. */
export class Caller {
  /** By the `msg_id` of the request. */
  private readonly waiters = new Map<string, Waiter>()
  /** The requests that wait for each `rpc.id` of an idempotency key. Any other id is its request's `msg_id`. */
  private readonly keyed = new Map<string, Set<string>>()

  constructor(
    private readonly parts: {
      store: Store
      contacts: Contacts
      delivery: Delivery
      outbox: Outbox
      nativeCalls: NativeCalls
      runtime: Runtime
    },
  ) {
    const { contacts, delivery, outbox, runtime } = parts
    delivery.consume('rpc_response', ({ contact, payload }) => this.onResponse(contact.peerId, payload))
    outbox.stateChanged.on((entry) => this.onUndelivered(entry))
    contacts.blocked.on((peerId, error) => this.settleAll({ error }, peerId))
    runtime.signal.addEventListener('abort', () => this.settleAll({ error: runtime.signal.reason as MaepError }))
  }

  call(contact: Contact, method: string, params: unknown, options: CallOptions = {}): Promise<unknown> {
    if (speaksOnlyV1(contact)) return this.callInV1(contact, method, params, options)
    const { store, delivery, runtime } = this.parts
    const { timeoutMs = DEFAULT_CALL_TTL_SEC * SECOND, signal, idempotencyKey } = options
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted()
      if (this.waiters.size >= MAX_WAITING) {
        throw new MaepError('ERR_OUTBOX_FULL', `${MAX_WAITING} calls are already waiting. Let some of them finish.`)
      }
      const { peerId } = contact
      const msgId = runtime.newId()
      const rpcId = idempotencyKey === undefined ? msgId : `k_${tagOf(JSON.stringify([method, idempotencyKey]))}`
      const ttlSec = Math.ceil(timeoutMs / SECOND)
      const plaintext = encodePayload({ kind: 'rpc_request', id: rpcId, method, params })
      delivery.send({ msgId, to: peerId, kind: 'rpc_request', lane: 'calls', ttlSec, plaintext })

      const cancelTimer = runtime.after(timeoutMs, () => this.timeOut(msgId, contact, timeoutMs))
      const abort = (): void => {
        reject(signal?.reason as Error)
        runtime.run(() => this.cancel(msgId, ttlSec))
      }
      signal?.addEventListener('abort', abort)
      this.wait(msgId, {
        peerId,
        rpcId,
        settle(outcome) {
          cancelTimer()
          signal?.removeEventListener('abort', abort)
          if ('error' in outcome) reject(outcome.error)
          else resolve(outcome.result)
        },
      })
      store.committed().catch((error: MaepError) => this.settle(msgId, { error }))
    })
  }

  /** If the contact turns out to speak v2 by now, the call goes that way in the time that is left. */
  private async callInV1(contact: Contact, method: string, params: unknown, options: CallOptions): Promise<unknown> {
    const { contacts, nativeCalls, runtime } = this.parts
    const deadline = runtime.now() + (options.timeoutMs ?? DEFAULT_CALL_TTL_SEC * SECOND)
    try {
      return await nativeCalls.call(contact, method, params, options)
    } catch (error) {
      const current = contacts.active(contact.peerId)
      const timeoutMs = deadline - runtime.now()
      if (!current || speaksOnlyV1(current) || timeoutMs <= 0) throw error
      return this.call(current, method, params, { ...options, timeoutMs })
    }
  }

  private wait(msgId: string, waiter: Waiter): void {
    const { rpcId } = waiter
    this.waiters.set(msgId, waiter)
    if (rpcId !== msgId) this.keyed.set(rpcId, (this.keyed.get(rpcId) ?? new Set<string>()).add(msgId))
  }

  private settle(msgId: string, outcome: Outcome): void {
    const waiter = this.waiters.get(msgId)
    if (!waiter) return
    const sharers = this.keyed.get(waiter.rpcId)
    if (sharers?.delete(msgId) && sharers.size === 0) this.keyed.delete(waiter.rpcId)
    this.waiters.delete(msgId)
    waiter.settle(outcome)
  }

  private settleAll(outcome: Outcome, peerId?: string): void {
    for (const [msgId, waiter] of this.waiters)
      if (peerId === undefined || waiter.peerId === peerId) this.settle(msgId, outcome)
  }

  /** The answer does not wait for the commit: a crash that lost it would take the waiting caller along. */
  private onResponse(peerId: string, { id, inReplyTo, outcome }: ResponsePayload): void {
    const { outbox } = this.parts
    if (inReplyTo !== undefined) outbox.markDelivered(inReplyTo, peerId)
    if (typeof id !== 'string') return
    for (const msgId of this.keyed.get(id) ?? [id]) {
      if (this.waiters.get(msgId)?.peerId !== peerId) continue
      if (msgId !== inReplyTo) outbox.markDelivered(msgId, peerId)
      this.settle(msgId, outcome)
    }
  }

  private onUndelivered({ msgId, state, error }: Outgoing): void {
    if (state === 'failed') this.settle(msgId, { error: MaepError.fromJSON(error, { msg_id: msgId }) })
  }

  private timeOut(msgId: string, { name }: Contact, timeoutMs: number): void {
    const { outbox } = this.parts
    let why = 'The request arrived, so its handler is slow or is not running.'
    try {
      const request = outbox.get(msgId)
      if (request) why = `The request was not acknowledged. ${outbox.historyOf(request).at(-1)?.details ?? ''}`.trim()
      outbox.expire(msgId)
    } finally {
      const details = `${name} did not answer within ${timeoutMs / SECOND} s. ${why}`
      this.settle(msgId, { error: new MaepError('ERR_TIMEOUT', details, { data: { msg_id: msgId } }) })
    }
  }

  private cancel(msgId: string, ttlSec: number): Promise<void> {
    const waiter = this.waiters.get(msgId) as Waiter
    const error = new MaepError('ERR_CANCELLED', 'The caller cancelled it.')
    this.settle(msgId, { error })
    return this.withdraw(msgId, waiter, error, ttlSec)
  }

  private async withdraw(msgId: string, { peerId, rpcId }: Waiter, error: MaepError, ttlSec: number): Promise<void> {
    const { store, delivery, outbox, runtime } = this.parts
    // Nothing leaves while the store has failed, and this goes before the queues are taken up again.
    if (store.failure) await store.recovered.next(runtime.signal)
    const neverLeft = outbox.get(msgId)?.state === 'queued'
    outbox.fail(msgId, error)
    // A keyed call goes on running, because its answer may be asked for again.
    if (neverLeft || rpcId !== msgId) return
    const plaintext = encodePayload({ kind: 'rpc_request', method: CANCEL_METHOD, params: { id: rpcId } })
    delivery.send({ to: peerId, kind: 'rpc_request', lane: 'control', ttlSec, plaintext })
  }
}
