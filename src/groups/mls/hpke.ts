// RFC 9180 in base mode, for DHKEM(X25519, HKDF-SHA256), HKDF-SHA256 and AES-128-GCM, put together from native
// primitives. The library's own goes through WebCrypto, a thread hop for every HMAC, and takes no injected randomness.
// A test holds the two against each other.
import { createCipheriv, createDecipheriv, createHmac } from 'node:crypto'
import { x25519, x25519KeyPair, type KeyPair } from '../../crypto/primitives.js'
import { AEAD_TAG_BYTES, KEY_BYTES } from '../../crypto/sizes.js'

export const HASH_BYTES = 32
export const AES_KEY_BYTES = 16
export const AES_NONCE_BYTES = 12

const NOTHING = Buffer.alloc(0)
const KEM_SUITE = Buffer.from('KEM\x00\x20', 'latin1')
const HPKE_SUITE = Buffer.from('HPKE\x00\x20\x00\x01\x00\x01', 'latin1')
const BASE_MODE = Buffer.of(0)

export function hmac(key: Uint8Array, ...parts: (Uint8Array | string)[]): Buffer {
  const mac = createHmac('sha256', key)
  for (const part of parts) mac.update(part)
  return mac.digest()
}

/** RFC 5869 §2.3, for the one block that is the most that MLS and HPKE ask of this suite. */
export function expand(key: Uint8Array, length: number, ...info: (Uint8Array | string)[]): Buffer {
  if (length > HASH_BYTES) throw new Error(`Expected to derive at most ${HASH_BYTES} bytes, and not ${length}.`)
  return hmac(key, ...info, '\x01').subarray(0, length)
}

export function encrypt(key: Uint8Array, nonce: Uint8Array, aad: Uint8Array, plaintext: Uint8Array): Buffer {
  const cipher = createCipheriv('aes-128-gcm', key, nonce).setAAD(aad)
  return Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()])
}

export function decrypt(key: Uint8Array, nonce: Uint8Array, aad: Uint8Array, sealed: Uint8Array): Buffer {
  const cipher = createDecipheriv('aes-128-gcm', key, nonce, { authTagLength: AEAD_TAG_BYTES })
  cipher.setAAD(aad).setAuthTag(sealed.subarray(-AEAD_TAG_BYTES))
  return Buffer.concat([cipher.update(sealed.subarray(0, -AEAD_TAG_BYTES)), cipher.final()])
}

/** §7.1.3. */
export function deriveKeyPair(seed: Uint8Array): KeyPair {
  const key = labeledExtract(KEM_SUITE, NOTHING, 'dkp_prk', seed)
  return x25519KeyPair(labeledExpand(KEM_SUITE, key, 'sk', NOTHING, KEY_BYTES))
}

/** §4.1 and §5.1. The sender has the ephemeral secret, and the recipient its own. */
export function messageKeys(
  secretKey: Buffer,
  publicKeys: { ephemeral: Buffer; recipient: Buffer; other: Buffer },
  info: Uint8Array,
): [key: Buffer, nonce: Buffer] {
  const agreed = x25519(secretKey, publicKeys.other)
  if (!agreed) throw new Error('The key is no X25519 key, or has low order.')
  const kemContext = Buffer.concat([publicKeys.ephemeral, publicKeys.recipient])
  const extracted = labeledExtract(KEM_SUITE, NOTHING, 'eae_prk', agreed)
  const shared = labeledExpand(KEM_SUITE, extracted, 'shared_secret', kemContext, HASH_BYTES)
  const context = Buffer.concat([
    BASE_MODE,
    labeledExtract(HPKE_SUITE, NOTHING, 'psk_id_hash', NOTHING),
    labeledExtract(HPKE_SUITE, NOTHING, 'info_hash', info),
  ])
  const secret = labeledExtract(HPKE_SUITE, shared, 'secret', NOTHING)
  return [
    labeledExpand(HPKE_SUITE, secret, 'key', context, AES_KEY_BYTES),
    labeledExpand(HPKE_SUITE, secret, 'base_nonce', context, AES_NONCE_BYTES),
  ]
}

function labeledExtract(suite: Buffer, salt: Buffer, label: string, keyMaterial: Uint8Array): Buffer {
  return hmac(salt, 'HPKE-v1', suite, label, keyMaterial)
}

function labeledExpand(suite: Buffer, key: Buffer, label: string, info: Buffer, length: number): Buffer {
  return expand(key, length, Buffer.of(0, length), 'HPKE-v1', suite, label, info)
}
