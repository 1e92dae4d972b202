import type { Audit } from '../contacts/audit.js'
import { identityKeyOf, type Contact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import type { Identity } from '../contacts/identity.js'
import { readPrekeyBundle } from '../contacts/prekey-bundle.js'
import { decrypt, encrypt, turnToSend } from '../crypto/ratchet/ratchet.js'
import { RateLimit } from '../runtime/rate-limit.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { clearFields, encodeSealed, type Heading, type Refusal, type SealedEnvelope } from '../wire/envelope.js'
import { MaepError } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import { Handshakes } from './handshakes.js'
import type { Prekeys } from './prekeys.js'
import { SessionBook } from './session-book.js'
import type { Session } from './session.js'

/** Two broken peers must not trade handshakes as fast as they can. */
const RESETS_PER_PEER = { burst: 8, refillMs: 10 * SECOND }

/** A message that has authenticated. Its session stays as it was unless `keep` is called, before any other use. */
export interface Opened {
  plaintext: Buffer
  keep(): void
}

/** Seals and opens envelopes. Every change joins the store's open batch. */
export class Sessions {
  /** A peer used up one of our one-time prekeys, and should be offered another. */
  readonly oneTimePrekeySpent = new Signal<[Contact]>()
  private readonly book: SessionBook
  private readonly handshakes: Handshakes
  private readonly resetRate: RateLimit

  constructor(
    private readonly parts: {
      store: Store
      schedule: Schedule
      identity: Identity
      contacts: Contacts
      prekeys: Prekeys
      audit: Audit
      runtime: Runtime
    },
  ) {
    const { store, schedule, contacts, prekeys, runtime } = parts
    this.book = new SessionBook(store, schedule, runtime)
    this.handshakes = new Handshakes(parts)
    this.resetRate = new RateLimit(runtime, RESETS_PER_PEER)
    contacts.cardAccepted.on(
      ({ peerId, card }) => card.prekeyBundle && this.handshakes.learnBundle(peerId, card.prekeyBundle),
    )
    contacts.blocked.on((peerId) => this.book.dropAll(peerId))
    contacts.removed.on(({ peerId }) => {
      this.handshakes.forgetPeer(peerId)
      prekeys.forgetPeer(peerId)
    })
  }

  /** Begins a session if there is none to write in. The frame must not leave before the next commit. */
  seal(
    contact: Contact,
    heading: Heading,
    plaintext: Uint8Array,
    signed: boolean,
  ): { frame: Buffer; sessionId: string } {
    const { identity, runtime } = this.parts
    const session = this.book.active(contact.peerId) ?? this.handshakes.begin(contact)
    let clear = ''
    const { ratchet, ciphertext } = encrypt(
      session.ratchet,
      plaintext,
      (header) =>
        associatedData(
          session,
          (clear = clearFields(heading, { sessionId: session.id, header, prekey: session.prekey })),
        ),
      runtime.random,
    )
    this.book.saveAfterWriting(contact.peerId, {
      id: session.id,
      associatedData: session.associatedData,
      ratchet,
      prekey: session.prekey,
    })
    return { frame: encodeSealed(clear, ciphertext, signed ? identity.key.sign : undefined), sessionId: session.id }
  }

  /** Turns the ratchet for an answer that is sure to follow, at a moment when the thread would only wait for the disk. */
  prepareToWrite(peerId: string): void {
    const session = this.book.active(peerId)
    if (!session || session.ratchet.sending) return
    const { id, associatedData, prekey } = session
    this.book.saveAfterWriting(peerId, {
      id,
      associatedData,
      ratchet: turnToSend(session.ratchet, this.parts.runtime.random),
      prekey,
    })
  }

  /** Throws one of the five v2 errors, having changed nothing, if the envelope does not open. */
  open(contact: Contact, envelope: SealedEnvelope): Opened {
    const { sessionId, prekey } = envelope
    const known = this.book.withSkippedKeys(contact.peerId, sessionId)
    const session = known ?? (prekey && this.handshakes.answer(contact, sessionId, prekey))
    if (!session) throw new MaepError('ERR_SESSION_NOT_FOUND', 'There is no such session here.')
    const now = this.parts.runtime.now()
    const { ratchet, plaintext } = decrypt(session.ratchet, envelope, associatedData(session, envelope.clear), now)
    const keep = (): void => {
      this.book.saveAfterReading(contact.peerId, {
        id: sessionId,
        associatedData: session.associatedData,
        ratchet,
        prekey: undefined,
      })
      if (known || !prekey) return
      this.handshakes.confirm(sessionId, prekey)
      if (prekey.oneTimePrekeyId !== undefined) this.oneTimePrekeySpent.emit(contact)
    }
    return { plaintext, keep }
  }

  /**
   * Acts on a peer's signed word that it cannot read one of our sessions. Gives false if that has to wait.
   *
   * Its bundle is taken whatever the age of the card that we hold: a refusal of a live session is fresh, and a peer
   * that was restored from a backup has only older keys to offer.
   */
  heal(contact: Contact, { sessionId, error, prekeyBundle }: Refusal): boolean {
    const { peerId } = contact
    const { ids, retired } = this.book.roster(peerId)
    if (sessionId === undefined || !ids.includes(sessionId) || retired.includes(sessionId)) return true
    const bundle = prekeyBundle && readPrekeyBundle(prekeyBundle, identityKeyOf(contact), 'ERR_PREKEY_INVALID')
    if (!this.resetRate.take(peerId)) return false
    this.book.retire(peerId, sessionId)
    if (bundle) this.handshakes.learnBundle(peerId, bundle)
    this.parts.audit.alert('session.reset', peerId, `The peer refused session ${sessionId} with ${error.symbol}.`)
    return true
  }

  activeId(peerId: string): string | undefined {
    return this.book.roster(peerId).active
  }

  async count(): Promise<number> {
    let sessions = 0
    for await (const [, { ids }] of this.book.peers()) sessions += ids.length
    return sessions
  }

  /** Ends every session. Each peer's next message is refused, and comes again in a new one. */
  async dropAll(): Promise<void> {
    await this.parts.store.committed()
    for await (const [peerId] of this.book.peers()) this.book.dropAll(peerId)
  }
}

function associatedData(session: Session, clear: string): Buffer {
  const offset = session.associatedData.length
  const bytes = Buffer.allocUnsafe(offset + Buffer.byteLength(clear))
  bytes.set(session.associatedData)
  bytes.write(clear, offset)
  return bytes
}
