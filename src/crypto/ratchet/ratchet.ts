// The Double Ratchet Algorithm, revision 1, §3. A new ratchet key is made at the first send after a receive, as §6.5
// allows, so an idle session holds no private ratchet key to steal. States are values: a failure changes nothing.
import type { RatchetHeader } from '../../wire/envelope.js'
import { MaepError } from '../../wire/errors.js'
import { chacha20Poly1305, generateX25519, type KeyPair } from '../primitives.js'
import type { Random } from '../random.js'
import { advance, messageKey, type Chain, type MessageKey } from './chain.js'
import { turnRoot, type RootKey } from './root.js'
import { NO_SKIPPED_KEYS, skipTo, slotOf, withoutSlot, type SkippedKeys } from './skipped-keys.js'

export interface Ratchet {
  /** RK */
  readonly rootKey: RootKey
  /** DHs, present while it is the peer's turn to answer it. */
  readonly ownKey?: KeyPair
  /** DHr */
  readonly remoteKey?: Buffer
  /** CKs and Ns */
  readonly sending?: Chain
  /** CKr and Nr */
  readonly receiving?: Chain
  /** PN */
  readonly previousCount: number
  /** MKSKIPPED */
  readonly skipped: SkippedKeys
}

/** §3.3, Alice. The responder's signed prekey is its first ratchet key (§5.1). */
export function initiatorRatchet(sharedSecret: Buffer, signedPrekey: Buffer): Ratchet {
  return { rootKey: sharedSecret as RootKey, remoteKey: signedPrekey, previousCount: 0, skipped: NO_SKIPPED_KEYS }
}

/** §3.3, Bob. */
export function responderRatchet(sharedSecret: Buffer, signedPrekey: KeyPair): Ratchet {
  return { rootKey: sharedSecret as RootKey, ownKey: signedPrekey, previousCount: 0, skipped: NO_SKIPPED_KEYS }
}

type Sending = Ratchet & { readonly ownKey: KeyPair; readonly sending: Chain }

function isSending(state: Ratchet): state is Sending {
  return state.ownKey !== undefined && state.sending !== undefined
}

/** The second half of DHRatchet, if it is due. `encrypt` does it unless it has been done ahead. */
export function turnToSend(state: Ratchet, random: Random): Sending {
  if (isSending(state)) return state
  const { remoteKey, receiving, previousCount, skipped } = state
  if (!remoteKey) throw new MaepError('ERR_RATCHET_STATE_INVALID', 'A responder cannot write first.')
  const ownKey = generateX25519(random)
  const { rootKey, chain } = turnRoot(state.rootKey, ownKey.secretKey, remoteKey)
  return { rootKey, ownKey, remoteKey, sending: chain, receiving, previousCount, skipped }
}

/** §3.4. `associatedData` must cover the header that it is given. */
export function encrypt(
  state: Ratchet,
  plaintext: Uint8Array,
  associatedData: (header: RatchetHeader) => Buffer,
  random: Random,
): { ratchet: Ratchet; header: RatchetHeader; ciphertext: Buffer } {
  const { rootKey, ownKey, remoteKey, sending, receiving, previousCount, skipped } = turnToSend(state, random)
  const header = { ratchetKey: ownKey.publicKey, previousCount, index: sending.index }
  const ciphertext = chacha20Poly1305.seal(messageKey(sending), plaintext, associatedData(header), random)
  const ratchet = { rootKey, ownKey, remoteKey, sending: advance(sending), receiving, previousCount, skipped }
  return { ratchet, header, ciphertext }
}

/** §3.5. `associatedData` must cover the header. */
export function decrypt(
  state: Ratchet,
  { header, ciphertext }: { header: RatchetHeader; ciphertext: Buffer },
  associatedData: Buffer,
  now: number,
): { ratchet: Ratchet; plaintext: Buffer } {
  const { ratchet, key } = takeMessageKey(state, header, now)
  const plaintext = chacha20Poly1305.open(key, ciphertext, associatedData)
  if (!plaintext) throw new MaepError('ERR_RATCHET_STATE_INVALID', 'The message does not authenticate.')
  return { ratchet, plaintext }
}

function takeMessageKey(state: Ratchet, header: RatchetHeader, now: number): { ratchet: Ratchet; key: MessageKey } {
  const { ratchetKey, index } = header
  if (state.skipped.size > 0) {
    const slot = slotOf(ratchetKey, index)
    const key = state.skipped.get(slot)?.key
    if (key) return { ratchet: { ...state, skipped: withoutSlot(state.skipped, slot) }, key }
  }
  const current = isReceivingFrom(state, ratchetKey) ? state : turnToReceive(state, header, now)
  if (index < current.receiving.index) throw new MaepError('ERR_REPLAY_DETECTED', 'That message key has been used.')
  const { chain, skipped } = skipTo(index, { chain: current.receiving, ratchetKey, skipped: current.skipped }, now)
  const { rootKey, ownKey, remoteKey, sending, previousCount } = current
  const ratchet = { rootKey, ownKey, remoteKey, sending, receiving: advance(chain), previousCount, skipped }
  return { ratchet, key: messageKey(chain) }
}

type Receiving = Ratchet & { readonly receiving: Chain }

function isReceivingFrom(state: Ratchet, ratchetKey: Buffer): state is Receiving {
  return state.receiving !== undefined && state.remoteKey?.equals(ratchetKey) === true
}

/** The first half of DHRatchet. */
function turnToReceive(state: Ratchet, header: RatchetHeader, now: number): Receiving {
  const { ownKey, remoteKey, receiving } = state
  if (!ownKey) throw new MaepError('ERR_RATCHET_STATE_INVALID', 'The ratchet key answers none of ours.')
  const { skipped } =
    receiving && remoteKey
      ? skipTo(header.previousCount, { chain: receiving, ratchetKey: remoteKey, skipped: state.skipped }, now)
      : state
  const { rootKey, chain } = turnRoot(state.rootKey, ownKey.secretKey, header.ratchetKey)
  return { rootKey, remoteKey: header.ratchetKey, receiving: chain, previousCount: state.sending?.index ?? 0, skipped }
}
