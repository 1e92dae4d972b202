import type { Contacts } from '../contacts/contacts.js'
import type { Identity } from '../contacts/identity.js'
import { isV1Card } from '../contacts/versions.js'
import type { Runtime } from '../runtime/runtime.js'
import { Timer } from '../runtime/timer.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Store } from '../store/store.js'
import { hasSymbol, MaepError } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import type { Channel } from './channel.js'
import type { Outbox } from './outbox.js'
import { expiryOf, queueName, type Attempt, type LaneName, type Outgoing } from './outgoing.js'
import { backoffMs, TRIES_PER_ROUND, WINDOW_MESSAGES } from './retry.js'

/** Slots read before other work gets a turn. */
const SLOTS_PER_TURN = 1024
/** What the other three lanes leave of the keys that a ratchet may skip. */
const GROUP_WINDOW_MESSAGES = 256

export interface LaneParts {
  store: Store
  outbox: Outbox
  sessions: Sessions
  contacts: Contacts
  identity: Identity
  runtime: Runtime
}

/** What a lane needs of its peer's route. */
export interface Carrier {
  readonly channel: Channel | undefined
  /** There is something to send, and no channel. */
  want(): void
}

export function knowsNoGroups(name: string): MaepError {
  return new MaepError('ERR_UNSUPPORTED_PROTOCOL', `${name} runs software that has no groups. It needs a newer maepd.`)
}

export type Setback = Pick<Attempt, 'outcome' | 'details'>

/**
 * Sends one queue, in order, with a window of unacknowledged messages.
 *
 * Every kind of trouble has the same cure: go back to the oldest message that is still queued, send that one alone,
 * and open the window again when it is acknowledged. A message is sealed anew each time that it is sent, so a retry
 * needs no stored ciphertext and cannot be stuck in a session that has ended.
 */
export class Lane {
  private readonly queue: string
  private readonly inFlight = new Map<string, { seq: number; bytes: number }>()
  private bytesInFlight = 0
  /** The channel that `inFlight` went by. */
  private channel?: Channel
  /** And the session that it was sealed in. */
  private sessionId?: string
  /** The next slot to send. */
  private cursor = 0
  /** Counts rewinds. A frame that was sealed before one must not leave after it, ahead of older messages. */
  private pass = 0
  private setbacks = 0
  private timeouts = 0
  /** Since when the oldest message in flight has been the oldest. */
  private waitingSince = 0
  private pumpPlanned = false
  private readonly ackTimer: Timer
  private readonly pause: Timer

  constructor(
    private readonly peerId: string,
    private readonly name: LaneName,
    private readonly carrier: Carrier,
    private readonly parts: LaneParts,
  ) {
    this.queue = queueName(peerId, name)
    this.ackTimer = new Timer(parts.runtime, () => this.checkAckTimeout())
    this.pause = new Timer(parts.runtime, () => this.pump())
  }

  get hasWork(): boolean {
    return this.parts.outbox.queues.span(this.queue).count > 0
  }

  /** Sends what the window allows. */
  pump(): void {
    const { store, outbox } = this.parts
    if (store.failure) return
    const { channel } = this.carrier
    if (this.channel !== channel) this.changeChannel(channel)
    const { head, next, count } = outbox.queues.span(this.queue)
    if (count === 0 || this.pause.pending) return
    if (!channel) return this.carrier.want()
    if (this.awaitsPrekeys()) {
      const details = 'It has moved up from MAEP v1, and has sent neither its new card nor a message yet.'
      return this.noteUnreachable({ at: this.parts.runtime.now(), via: channel.via, outcome: 'deferred', details })
    }

    this.cursor = Math.max(this.cursor, head)
    for (let read = 0; this.cursor < next && this.hasRoom(channel); read++) {
      if (read === SLOTS_PER_TURN) return this.parts.runtime.soon(() => this.pump())
      const item = outbox.at(this.peerId, this.name, this.cursor++)
      if (item && channel.held?.has(item.entry.msgId)) outbox.markStored(item.entry.msgId)
      else if (item) this.transmit(item.entry, item.plaintext, channel)
    }
    // Messages that a mailbox holds are behind the cursor, and still in the queue.
    if (!channel.held) outbox.queues.skipTo(this.queue, this.oldest()?.[1].seq ?? this.cursor)
  }

  /** A message needs no more sending. An acknowledged one shows that the way is clear. */
  settled(msgId: string, acknowledged: boolean): void {
    const sent = this.inFlight.get(msgId)
    if (sent) {
      if (this.oldest()?.[0] === msgId) this.waitingSince = this.parts.runtime.now()
      this.inFlight.delete(msgId)
      this.bytesInFlight -= sent.bytes
    }
    if (acknowledged || !this.hasWork) {
      this.setbacks = this.timeouts = 0
      this.pause.clear()
    }
    this.pumpBeforeCommit()
  }

  get isSending(): boolean {
    return this.inFlight.size > 0
  }

  carries(msgId: string): boolean {
    return this.inFlight.has(msgId)
  }

  usesSession(sessionId: string): boolean {
    return this.isSending && this.sessionId === sessionId
  }

  /** Gives up on what is in flight, and tries the oldest message again: after a backoff, unless `atOnce`. */
  retry(setback: Setback, { atOnce = false } = {}): void {
    this.recordSetback(setback)
    this.rewind()
    this.setbacks++
    if (atOnce) this.pumpBeforeCommit()
    else this.pause.set(this.parts.runtime.jitter(backoffMs(this.setbacks)))
  }

  /** Records an attempt that concerned the whole queue. */
  noteUnreachable(attempt: Attempt): void {
    this.parts.outbox.queues.noteSetback(this.queue, attempt, 0)
  }

  /** Forgets what is in flight, without a write: for when the store has rolled back, or the peer is gone. */
  reset(): void {
    this.rewind()
    this.pause.clear()
    this.pumpPlanned = false
  }

  private changeChannel(channel: Channel | undefined): void {
    if (this.inFlight.size > 0) {
      this.recordSetback({ outcome: 'link_lost', details: 'The link closed or was replaced before an ack came.' })
      this.setbacks++
    }
    this.rewind()
    this.pause.clear()
    this.timeouts = 0
    this.channel = channel
  }

  private awaitsPrekeys(): boolean {
    const contact = this.parts.contacts.get(this.peerId)
    return contact !== undefined && isV1Card(contact.card) && this.parts.sessions.activeId(this.peerId) === undefined
  }

  private hasRoom({ pace }: Channel): boolean {
    if (this.setbacks > 0) return this.inFlight.size === 0
    // If the peer cannot read the old session, a message in the new one would overtake those in flight.
    if (this.inFlight.size > 0 && this.sessionId !== this.parts.sessions.activeId(this.peerId)) return false
    const window = this.name === 'group' ? GROUP_WINDOW_MESSAGES : WINDOW_MESSAGES
    return this.inFlight.size < window && this.bytesInFlight < pace.windowBytes
  }

  private transmit(entry: Outgoing, plaintext: Buffer, channel: Channel): void {
    const { store, outbox, sessions, contacts, identity, runtime } = this.parts
    const { msgId } = entry
    const contact = contacts.reachable(this.peerId)
    if (!contact) return
    if (expiryOf(entry) <= runtime.now()) return outbox.expire(msgId)
    if (channel.terms.withoutGroups && this.name === 'group') return outbox.fail(msgId, knowsNoGroups(contact.name))

    const { to, kind, createdAt, ttlSec, seq, bytes } = entry
    let sealed
    try {
      sealed = sessions.seal(
        contact,
        { msgId, from: identity.peerId, to, kind, createdAt, ttlSec },
        plaintext,
        channel.terms.signed,
      )
    } catch (error) {
      if (hasSymbol(error, 'ERR_STORAGE')) throw error
      return outbox.fail(msgId, MaepError.from(error))
    }
    const { frame, sessionId } = sealed
    outbox.markSent(entry, channel.via)
    const { pass } = this
    store.afterCommit(() => void (pass === this.pass && channel.send(frame)))

    if (this.inFlight.size === 0) this.waitingSince = runtime.now()
    this.sessionId = sessionId
    this.inFlight.set(msgId, { seq, bytes })
    this.bytesInFlight += bytes
    if (!this.ackTimer.pending) this.ackTimer.set(channel.pace.ackTimeoutMs)
  }

  private checkAckTimeout(): void {
    if (this.inFlight.size === 0 || !this.channel) return
    const { ackTimeoutMs, bytesPerSecond } = this.channel.pace
    const allowedMs = ackTimeoutMs + Math.ceil(this.bytesInFlight / bytesPerSecond) * SECOND
    const waited = this.parts.runtime.now() - this.waitingSince
    // A negative wait means that the clock was set back, and must not put the timeout off by as much.
    if (waited >= 0 && waited < allowedMs) return this.ackTimer.set(allowedMs - waited)
    this.retry({ outcome: 'timeout', details: `No ack came within ${allowedMs / SECOND} s.` })
    if (++this.timeouts >= TRIES_PER_ROUND) this.channel?.close()
  }

  private recordSetback(setback: Setback): void {
    const { outbox, runtime } = this.parts
    for (const msgId of this.inFlight.keys()) outbox.markOutcome(msgId, setback)
    outbox.queues.noteSetback(
      this.queue,
      { at: runtime.now(), via: this.channel?.via ?? 'none', ...setback },
      this.cursor,
    )
  }

  private rewind(): void {
    this.pass++
    this.inFlight.clear()
    this.bytesInFlight = this.cursor = 0
    this.ackTimer.clear()
  }

  /** One ack settles many messages, and the window is refilled once for all of them. */
  private pumpBeforeCommit(): void {
    if (this.pumpPlanned) return
    this.parts.store.beforeCommit(() => {
      this.pumpPlanned = false
      this.pump()
    })
    this.pumpPlanned = true
  }

  private oldest(): [string, { seq: number }] | undefined {
    return this.inFlight.entries().next().value
  }
}
