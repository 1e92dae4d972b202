import { identityKeyOf, type Contact } from '../contacts/contact.js'
import { ed25519Verify } from '../crypto/primitives.js'
import { Recent } from '../runtime/recent.js'
import type { IdTable } from '../store/id-table.js'
import type { Plan } from '../store/schedule.js'
import {
  readEnvelope,
  readSignature,
  type Heading,
  type Kind,
  type Refusal,
  type SealedEnvelope,
} from '../wire/envelope.js'
import { hasSymbol, isRecord, isSessionError, MaepError } from '../wire/errors.js'
import { isIdentifier } from '../wire/fields.js'
import { frameTooLarge } from '../wire/frames.js'
import { DAY, HOUR, KIB, MAX_FRAME_BYTES, MIB, SECOND } from '../wire/limits.js'
import { decodePayload, type AckPayload, type Payload } from '../wire/payload.js'
import { parseStrictJson, type ProfileValue } from '../wire/strict-json.js'
import { Answers, type AnswerParts } from './answers.js'
import type { Channel } from './channel.js'
import { forPeer, notAContact } from './greeter.js'
import { expiryOf } from './outgoing.js'

/** A sender stops at its TTL, by its own clock. The id is kept this much longer, in case either clock is corrected. */
export const DEDUPE_SLACK_MS = DAY + HOUR
/** Covers the error in a measured clock offset. */
const EXPIRY_TOLERANCE_MS = 5 * SECOND
/** One channel's share of a batch. Beyond it we stop reading until the commit, which also gives others a turn. */
const FRAMES_PER_BATCH = 512
const BYTES_PER_BATCH = 2 * MIB
/** Letting a commit begin this often keeps the disk, the peer and this thread all busy, instead of each in its turn. */
const FRAMES_PER_TURN = 12
/** A frame of this size is a turn's work by itself. */
const LARGE_FRAME_BYTES = 64 * KIB
/** How long later messages wait behind one that was deferred, if its sender never brings it again. */
const HOLD_MS = 10 * SECOND
/** Ids that have no record on disk are kept in memory, so that a network's repeat is not taken for a broken session. */
const RECENT_IDS = 1024
/** All that a peer may send which only shares a group with this node. */
const OPEN_TO_MEMBERS: ReadonlySet<Kind> = new Set(['group', 'ack', 'key_update'])

/** An authentic message that has not been seen before. */
export interface Incoming<P extends Payload = Payload> {
  contact: Contact
  msgId: string
  payload: P
  plaintext: Buffer
  via: string
  /** When its TTL ends, by our clock. */
  deadline: number
  /** Drops its ack if that has not left yet, because a response will do the same job. */
  withdrawAck: () => void
  /** Records its id on disk, so that a repeat is acknowledged and not consumed. What is harmless to repeat needs none. */
  remember: () => void
  /** Whether another message of this contact's has been remembered. */
  hasSeen: (msgId: string) => boolean
}

export interface ReceiverParts extends AnswerParts {
  /** The ids that have been accepted, by peer. */
  seen: IdTable<1>
  forgetSeen: Plan
  /** Stages a message, or throws before staging anything. ERR_RATE_LIMITED asks the sender to bring it again. */
  consume(incoming: Incoming<Exclude<Payload, AckPayload>>): void
  inboxRefusal(from: string, bytes: number): MaepError | undefined
  onAck(peerId: string, msgIds: string[]): void
  onRefusal(contact: Contact, refusal: Refusal, channel: Channel): void
}

/** Reads one channel. Ratchet state, dedupe record, spent prekey and the message itself share a commit with the ack. */
export class Receiver {
  readonly answers: Answers
  private readonly recent = new Recent<1>(RECENT_IDS)
  /** For each kind, the first message that had to be deferred. Those after it wait too, which keeps their order. */
  private readonly holds = new Map<string, { msgId: string; error: MaepError; since: number }>()
  private frames = 0
  private bytes = 0

  constructor(
    private readonly channel: Channel,
    private readonly parts: ReceiverParts,
  ) {
    this.answers = new Answers(channel, parts)
  }

  receive(frame: Uint8Array): Promise<void> | undefined {
    if (!this.channel.open) return undefined
    this.parts.runtime.run(() => void this.read(frame))
    this.bytes += frame.length
    if (++this.frames < FRAMES_PER_BATCH && this.bytes < BYTES_PER_BATCH) {
      return this.frames % FRAMES_PER_TURN === 0 || frame.length >= LARGE_FRAME_BYTES ? this.nextTurn() : undefined
    }
    this.frames = this.bytes = 0
    return this.nextCommit()
  }

  refuse(error: MaepError): Promise<void> {
    this.parts.runtime.run(() => this.answers.refuse({ error, msgIds: [] }))
    return this.nextCommit()
  }

  /** The store has dropped what had not been committed. */
  rollBack(): void {
    this.answers.discard()
    this.recent.clear()
  }

  /** Gives false for a frame that its holder should keep for now. */
  receiveStored(frame: Uint8Array): boolean {
    return this.channel.open && this.read(frame)
  }

  private async nextCommit(): Promise<void> {
    await Promise.allSettled([this.parts.store.committed(), this.nextTurn()])
  }

  /** Two turns, so that a commit which has become due in the first goes ahead of us. */
  private nextTurn(): Promise<void> {
    const { clock } = this.parts.runtime
    return new Promise((resolve) => clock.soon(() => clock.soon(resolve)))
  }

  private read(frame: Uint8Array): boolean {
    let value: ProfileValue | undefined
    let contact: Contact | undefined
    try {
      if (frame.length > MAX_FRAME_BYTES) throw frameTooLarge(frame.length)
      value = parseStrictJson(frame)
      const envelope = readEnvelope(value)
      contact = this.authenticate(envelope, value)
      if ('refusal' in envelope) this.parts.onRefusal(contact, envelope.refusal, this.channel)
      else if (contact.memberOnly && !OPEN_TO_MEMBERS.has(envelope.kind)) throw notAContact()
      else if (this.channel.held && this.mustWait(envelope)) return false
      else this.open(contact, envelope)
    } catch (thrown) {
      // A refusal of what a third party made up would fail the real message with that id.
      if (contact || !this.channel.held) this.reject(MaepError.from(thrown), value)
    }
    return true
  }

  /** Decided before opening, which would use up the key that the same bytes will need when they come again. */
  private mustWait({ kind, from, msgId, ciphertext }: SealedEnvelope): boolean {
    if ((kind !== 'event' && kind !== 'group') || this.hasSeen(msgId)) return false
    if (this.holdOn(kind, msgId)) return true
    const error = this.parts.inboxRefusal(from, ciphertext.length)
    if (error) this.hold(kind, msgId, error)
    return error !== undefined
  }

  private authenticate(envelope: Heading, value: ProfileValue): Contact {
    const { contacts, identity } = this.parts
    if (envelope.from !== this.channel.peerId || envelope.to !== identity.peerId) {
      throw new MaepError('ERR_PEER_ID_MISMATCH', 'The envelope names other peers than those of its link.')
    }
    const contact = contacts.reachable(envelope.from)
    if (!contact) throw notAContact()
    const sig = readSignature(value)
    if (sig && !ed25519Verify(identityKeyOf(contact), sig.signed, sig.signature)) {
      throw new MaepError('ERR_UNAUTHORIZED', "The envelope's signature does not verify.")
    }
    if (!sig && (this.channel.terms.signed || 'refusal' in envelope)) {
      throw new MaepError('ERR_UNAUTHORIZED', 'The envelope must be signed.')
    }
    return contact
  }

  private open(contact: Contact, envelope: SealedEnvelope): void {
    const { store, sessions } = this.parts
    const { msgId, sessionId, kind } = envelope
    if (store.failure) throw store.failure
    const isRepeat =
      this.recent.get(msgId) !== undefined ||
      ((kind === 'event' || kind === 'rpc_request' || kind === 'group') && this.hasSeen(msgId))
    let opened
    try {
      const failure = this.answers.repeatedFailure(sessionId)
      if (failure) throw failure.error
      opened = sessions.open(contact, envelope)
    } catch (error) {
      if (!isRepeat || !(error instanceof MaepError) || !isSessionError(error)) throw error
      const replay = new MaepError('ERR_REPLAY_DETECTED', 'That message has already arrived.')
      return this.answers.refuse({ error: replay, msgIds: [msgId], sessionId, duplicate: true })
    }
    const payload = decodePayload(kind, opened.plaintext)
    opened.keep()
    if (payload.kind === 'ack') {
      this.recent.set(msgId, 1)
      this.parts.onAck(contact.peerId, payload.msgIds)
    } else if (isRepeat) this.answers.acknowledge(msgId, opened.plaintext.length)
    else this.accept(contact, envelope, payload, opened.plaintext)
  }

  private readonly hasSeen = (msgId: string): boolean => this.parts.seen.get(this.channel.peerId, msgId) !== undefined

  private accept(contact: Contact, envelope: Heading, payload: Exclude<Payload, AckPayload>, plaintext: Buffer): void {
    const { msgId, ttlSec, kind } = envelope
    const now = this.parts.runtime.now()
    const deadline = Math.min(now + ttlSec * SECOND, expiryOf(envelope) - this.channel.terms.clockOffsetMs)
    // A late response is still welcome if somebody waits for it.
    if (deadline + EXPIRY_TOLERANCE_MS < now && kind !== 'rpc_response') {
      throw new MaepError('ERR_EXPIRED', 'Its TTL had ended when it arrived.')
    }
    let needsAck = true
    const withdrawAck = (): void => {
      needsAck = false
      this.answers.withdraw(msgId)
    }
    let remembered = false
    const remember = (): void => {
      remembered = true
      const key = this.parts.seen.put(this.channel.peerId, msgId, 1)
      this.parts.forgetSeen(key, now + ttlSec * SECOND + DEDUPE_SLACK_MS)
    }
    const {
      channel: { via },
      hasSeen,
    } = this
    this.inOrder(envelope, { contact, msgId, payload, plaintext, via, deadline, withdrawAck, remember, hasSeen })
    if (!remembered) this.recent.set(msgId, 1)
    if (needsAck)
      this.answers.acknowledge(msgId, plaintext.length, { lazily: kind === 'rpc_request' || kind === 'rpc_response' })
  }

  private inOrder({ msgId, kind }: Heading, incoming: Incoming<Exclude<Payload, AckPayload>>): void {
    const { payload } = incoming
    // A notification travels in another lane than the requests that share its kind.
    if (payload.kind === 'rpc_request' && payload.id === undefined) return this.parts.consume(incoming)
    const held = this.holdOn(kind, msgId)
    if (held) throw held
    try {
      this.parts.consume(incoming)
    } catch (error) {
      if (hasSymbol(error, 'ERR_RATE_LIMITED')) this.hold(kind, msgId, error)
      throw error
    }
  }

  private hold(kind: Kind, msgId: string, error: MaepError): void {
    this.holds.set(kind, { msgId, error, since: this.parts.runtime.now() })
  }

  /** Why a message has to wait behind an earlier one, if it has to. */
  private holdOn(kind: Kind, msgId: string): MaepError | undefined {
    const hold = this.holds.get(kind)
    if (!hold) return undefined
    if (hold.msgId !== msgId && Math.abs(this.parts.runtime.now() - hold.since) < HOLD_MS) return hold.error
    this.holds.delete(kind)
    return undefined
  }

  private reject(error: MaepError, value: ProfileValue | undefined): void {
    const { runtime } = this.parts
    const level = error.symbol === 'ERR_INTERNAL' || error.symbol === 'ERR_STORE_FORMAT' ? 'error' : 'debug'
    runtime.log[level]({ peer_id: this.channel.peerId, err: error }, 'frame refused')
    const { msg_id: msgId, session_id: sessionId, refusal } = isRecord(value) ? value : ({} as Record<string, unknown>)
    // Answering a refusal with a refusal could go on for ever.
    if (refusal === undefined) {
      this.answers.refuse({
        error: forPeer(error),
        msgIds: isIdentifier(msgId) ? [msgId] : [],
        sessionId: isIdentifier(sessionId) ? sessionId : undefined,
      })
    }
    if (error.symbol === 'ERR_UNAUTHORIZED' || error.symbol === 'ERR_PEER_ID_MISMATCH') {
      runtime.run(() => this.nextCommit().then(() => this.channel.close()))
    }
  }
}
