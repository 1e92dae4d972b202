import { identityKeyOf, type Contact } from '../contacts/contact.js'
import type { Identity } from '../contacts/identity.js'
import type { PrekeyBundle } from '../contacts/prekey-bundle.js'
import { generateX25519 } from '../crypto/primitives.js'
import { initiatorRatchet, responderRatchet } from '../crypto/ratchet/ratchet.js'
import { initiate, respond } from '../crypto/x3dh.js'
import { RateLimit } from '../runtime/rate-limit.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import type { PrekeyHeader } from '../wire/envelope.js'
import { MaepError } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import type { Prekeys } from './prekeys.js'
import type { Session } from './session.js'

/** Each one costs a millisecond and a row. An honest peer's resets stay far below this. */
const NEW_SESSIONS_PER_PEER = { burst: 32, refillMs: 2 * SECOND }

/** X3DH with stored keys: begins sessions, and accepts those that peers begin. */
export class Handshakes {
  private readonly peerBundles: Table<PrekeyBundle>
  /** Sessions that were accepted, for as long as their signed prekey lives and a replay could be opened. */
  private readonly accepted: Table<true>
  private readonly acceptRate: RateLimit

  constructor(private readonly parts: { store: Store; identity: Identity; prekeys: Prekeys; runtime: Runtime }) {
    const { store, prekeys, runtime } = parts
    this.peerBundles = new Table(store, 'peer-bundle')
    this.accepted = new Table(store, 'handshake')
    this.acceptRate = new RateLimit(runtime, NEW_SESSIONS_PER_PEER)
    prekeys.dropped.on((id) => store.afterCommit(() => runtime.run(() => this.forgetAccepted(id))))
  }

  /** The bundle must have been verified. */
  learnBundle(peerId: string, bundle: PrekeyBundle): void {
    this.peerBundles.put(peerId, bundle)
  }

  forgetPeer(peerId: string): void {
    this.peerBundles.delete(peerId)
  }

  begin(contact: Contact): Session {
    const bundle = this.peerBundles.get(contact.peerId)
    if (!bundle) {
      throw new MaepError(
        'ERR_UNSUPPORTED_PROTOCOL',
        `The card of ${contact.name} has no prekeys, so it cannot speak MAEP v2.`,
      )
    }
    const { signed_prekey: signed, one_time_prekey: oneTime } = bundle
    const signedPrekey = Buffer.from(signed.pub, 'base64url')
    const ephemeral = generateX25519(this.parts.runtime.random)
    const { sessionId, sharedSecret, associatedData } = initiate(
      { identity: this.parts.identity.key, ephemeral },
      {
        identityKey: identityKeyOf(contact),
        signedPrekey,
        oneTimePrekey: oneTime && Buffer.from(oneTime.pub, 'base64url'),
      },
    )
    if (oneTime) this.peerBundles.put(contact.peerId, { signed_prekey: signed })
    return {
      id: sessionId,
      associatedData,
      ratchet: initiatorRatchet(sharedSecret, signedPrekey),
      prekey: { ephemeralKey: ephemeral.publicKey, signedPrekeyId: signed.id, oneTimePrekeyId: oneTime?.id },
    }
  }

  /** The session that a first message asks for. Nothing is stored until that message has opened: see `confirm`. */
  answer(contact: Contact, sessionId: string, header: PrekeyHeader): Session {
    const { identity, prekeys } = this.parts
    if (this.accepted.get(`${header.signedPrekeyId}/${sessionId}`)) {
      throw new MaepError('ERR_REPLAY_DETECTED', 'That handshake has already made a session, which has ended.')
    }
    const signedPrekey = prekeys.signedKeyPair(header.signedPrekeyId)
    const oneTimePrekey =
      header.oneTimePrekeyId === undefined ? undefined : prekeys.oneTimeKeyPair(header.oneTimePrekeyId)
    if (!this.acceptRate.take(contact.peerId)) throw new MaepError('ERR_RATE_LIMITED', 'Too many new sessions.')
    const agreement = respond(
      { identity: identity.key, signedPrekey, oneTimePrekey },
      { identityKey: identityKeyOf(contact), ephemeralKey: header.ephemeralKey },
    )
    if (agreement.sessionId !== sessionId) {
      throw new MaepError('ERR_PREKEY_INVALID', 'The session id does not follow from the handshake.')
    }
    const ratchet = responderRatchet(agreement.sharedSecret, signedPrekey)
    return { id: sessionId, associatedData: agreement.associatedData, ratchet }
  }

  confirm(sessionId: string, header: PrekeyHeader): void {
    this.accepted.put(`${header.signedPrekeyId}/${sessionId}`, true)
    if (header.oneTimePrekeyId !== undefined) this.parts.prekeys.spendOneTime(header.oneTimePrekeyId)
  }

  private async forgetAccepted(signedPrekeyId: string): Promise<void> {
    for await (const [key] of this.accepted.entries({ prefix: `${signedPrekeyId}/` })) this.accepted.delete(key)
  }
}
