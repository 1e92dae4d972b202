import type { Contact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import type { Identity } from '../contacts/identity.js'
import type { RateLimit } from '../runtime/rate-limit.js'
import type { Runtime } from '../runtime/runtime.js'
import { Timer } from '../runtime/timer.js'
import type { Prekeys } from '../sessions/prekeys.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Store } from '../store/store.js'
import { encodeRefusal, type Heading, type Refusal } from '../wire/envelope.js'
import { hasSymbol, isSessionError } from '../wire/errors.js'
import { MAX_IDS_PER_ANSWER, MAX_TTL_SEC } from '../wire/limits.js'
import { encodePayload } from '../wire/payload.js'
import type { Channel } from './channel.js'
import { WINDOW_BYTES, WINDOW_MESSAGES } from './retry.js'

/** Long enough for most responses to make their request's ack needless, and to keep acks out of a call's way. */
const LAZY_ACK_MS = 100

export interface AnswerParts {
  store: Store
  sessions: Sessions
  prekeys: Prekeys
  contacts: Contacts
  identity: Identity
  runtime: Runtime
  /** By peer. Each refusal costs a signature. */
  refusalRate: RateLimit
}

/**
 * What we owe the sender on one channel. Acks go through the ratchet, so even one-way traffic keeps turning it.
 * Nothing leaves before the commit that makes it true.
 */
export class Answers {
  private readonly acks = new Set<string>()
  private ackedBytes = 0
  private readonly refusals = new Map<string, Refusal>()
  private flushPlanned = false
  private readonly lazyAck: Timer

  constructor(
    private readonly channel: Channel,
    private readonly parts: AnswerParts,
  ) {
    this.lazyAck = new Timer(parts.runtime, () => this.flushWithCommit())
  }

  acknowledge(msgId: string, bytes: number, { lazily = false } = {}): void {
    this.acks.add(msgId)
    this.ackedBytes += bytes
    const windowFilling = this.acks.size >= WINDOW_MESSAGES / 4 || this.ackedBytes >= WINDOW_BYTES / 4
    if (!lazily || windowFilling || this.channel.held) this.flushWithCommit()
    else if (!this.lazyAck.pending) this.lazyAck.set(LAZY_ACK_MS)
  }

  /** A response is on its way, and acknowledges its request. */
  withdraw(msgId: string): void {
    this.acks.delete(msgId)
  }

  /** Refusals for one reason share a frame. A peer that earns too many is hung up on. */
  refuse(refusal: Refusal): void {
    const { error, sessionId, duplicate, msgIds } = refusal
    const reason = `${sessionId} ${duplicate} ${error.message}`
    const same = this.refusals.get(reason)
    if (same && msgIds.length > 0) {
      if (same.msgIds.length < MAX_IDS_PER_ANSWER) same.msgIds.push(...msgIds)
      return
    }
    if (!this.parts.refusalRate.take(this.channel.peerId)) return this.channel.close()
    this.refusals.set(same ? `${reason} ${this.refusals.size}` : reason, refusal)
    this.flushWithCommit()
  }

  /** A session that has failed this often in the open batch is not worth the work of trying again. */
  repeatedFailure(sessionId: string): Refusal | undefined {
    for (const refusal of this.refusals.values()) {
      const { error, duplicate, msgIds } = refusal
      if (refusal.sessionId === sessionId && !duplicate && isSessionError(error) && msgIds.length >= 16) return refusal
    }
    return undefined
  }

  /** The messages that these would have answered were never stored, or the channel has closed. */
  discard(): void {
    this.acks.clear()
    this.refusals.clear()
    this.ackedBytes = 0
    this.flushPlanned = false
    this.lazyAck.clear()
  }

  private flushWithCommit(): void {
    if (this.flushPlanned) return
    const { store, runtime } = this.parts
    this.flushPlanned = true
    if (store.failure) runtime.soon(() => this.flush())
    else store.beforeCommit(() => this.flush())
  }

  private flush(): void {
    const { store, prekeys, contacts, identity } = this.parts
    const acks = [...this.acks]
    const refusals = [...this.refusals.values()]
    this.discard()
    const contact = contacts.reachable(this.channel.peerId)
    if (!contact || !this.channel.open) return

    const frames = this.sealAcks(contact, acks)
    for (const refusal of refusals) {
      const prekeyBundle =
        isSessionError(refusal.error) && !refusal.duplicate ? prekeys.bundleFor(contact.peerId) : undefined
      frames.push(encodeRefusal(this.heading(), { ...refusal, prekeyBundle }, identity.key.sign))
    }
    const send = (): void => frames.forEach((frame) => this.channel.send(frame))
    // With no disk, all that can be here is the refusal that says so.
    if (store.failure) send()
    else store.afterCommit(send)
  }

  private sealAcks(contact: Contact, acks: string[]): Buffer[] {
    const frames = []
    try {
      while (acks.length > 0) {
        const plaintext = encodePayload({ kind: 'ack', msgIds: acks.splice(0, MAX_IDS_PER_ANSWER) })
        frames.push(this.parts.sessions.seal(contact, this.heading(), plaintext, this.channel.terms.signed).frame)
      }
    } catch (error) {
      // Its keys allow no session in which to acknowledge. It gets its acks once it has begun one.
      if (!hasSymbol(error, 'ERR_PREKEY_INVALID') && !hasSymbol(error, 'ERR_UNSUPPORTED_PROTOCOL')) throw error
    }
    return frames
  }

  private heading(): Heading {
    const { identity, runtime } = this.parts
    const { peerId: to } = this.channel
    return {
      msgId: runtime.newId(),
      from: identity.peerId,
      to,
      kind: 'ack',
      createdAt: runtime.now(),
      ttlSec: MAX_TTL_SEC,
    }
  }
}
