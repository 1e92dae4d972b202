// one-time X25519 key (32) | ChaCha20 ciphertext (0 to 332). There is no tag: the datagram's signature covers it.
import { createCipheriv, hkdfSync } from 'node:crypto'
import { agreementPublicKey, type IdentityKey } from '../../crypto/identity-key.js'
import { generateX25519, x25519 } from '../../crypto/primitives.js'
import { secureRandom, type Random } from '../../crypto/random.js'
import { KEY_BYTES } from '../../crypto/sizes.js'
import { Recent } from '../../runtime/recent.js'
import { MaepError } from '../../wire/errors.js'
import { MAX_PAYLOAD_BYTES } from './datagram.js'

export const MAX_PLAINTEXT_BYTES = MAX_PAYLOAD_BYTES - KEY_BYTES

const LABEL = Buffer.from('courier payload v1')
/** The block counter and the nonce. Each key is used once. */
const ZERO_IV = Buffer.alloc(16)
/** Mapping a key costs more than the rest together, and a long message would do it for every fragment. */
const agreementKeys = new Recent<Buffer>(256)

export function encryptPayload(
  plaintext: Uint8Array,
  sender: Buffer,
  recipient: Buffer,
  random: Random = secureRandom,
): Buffer {
  const name = recipient.toString('hex')
  const oneTime = generateX25519(random)
  const theirs = agreementKeys.get(name) ?? agreementPublicKey(recipient)
  const shared = theirs && x25519(oneTime.secretKey, theirs)
  if (!shared) throw new MaepError('ERR_INVALID_PARAMS', `${name} is not a usable Ed25519 public key.`)
  agreementKeys.set(name, theirs)
  return Buffer.concat([oneTime.publicKey, applyStream(plaintext, shared, [oneTime.publicKey, sender, recipient])])
}

/** Only for the payload of a datagram whose signature is good. Undefined if it has no usable one-time key. */
export function decryptPayload(payload: Buffer, sender: Buffer, own: IdentityKey): Buffer | undefined {
  if (payload.length < KEY_BYTES) return undefined
  const oneTime = payload.subarray(0, KEY_BYTES)
  const shared = x25519(own.agreementSecret(), oneTime)
  return shared && applyStream(payload.subarray(KEY_BYTES), shared, [oneTime, sender, own.publicKey])
}

/** The sender's key is bound in, so that whoever signs another's ciphertext as its own delivers only noise. */
function applyStream(bytes: Uint8Array, shared: Buffer, boundKeys: Buffer[]): Buffer {
  const key = hkdfSync('sha256', shared, '', Buffer.concat([LABEL, ...boundKeys]), KEY_BYTES)
  return createCipheriv('chacha20', Buffer.from(key), ZERO_IV).update(bytes)
}
