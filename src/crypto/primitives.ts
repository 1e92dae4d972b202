// The one door to native cryptography. Per-message work in JavaScript would be 20 to 50 times slower.
import { createHmac } from 'node:crypto'
import sodium, { type Decrypt, type Encrypt } from 'sodium-native'
import type { Random } from './random.js'
import { AEAD_NONCE_BYTES, AEAD_TAG_BYTES, KEY_BYTES, SIGNATURE_BYTES } from './sizes.js'

export interface KeyPair {
  readonly publicKey: Buffer
  readonly secretKey: Buffer
}

export function x25519KeyPair(secretKey: Buffer): KeyPair {
  const publicKey = Buffer.allocUnsafe(KEY_BYTES)
  sodium.crypto_scalarmult_base(publicKey, secretKey)
  return { publicKey, secretKey }
}

export function generateX25519(random: Random): KeyPair {
  return x25519KeyPair(random(KEY_BYTES))
}

/** X25519, or undefined for a point of low order, whose result anyone could predict (RFC 7748 §6.1). */
export function x25519(secretKey: Buffer, publicKey: Buffer): Buffer | undefined {
  const shared = Buffer.allocUnsafe(KEY_BYTES)
  try {
    sodium.crypto_scalarmult(shared, secretKey, publicKey)
    return shared
  } catch {
    return undefined
  }
}

export function ed25519KeyPair(seed: Buffer): KeyPair {
  const keyPair = { publicKey: Buffer.alloc(KEY_BYTES), secretKey: Buffer.alloc(2 * KEY_BYTES) }
  sodium.crypto_sign_seed_keypair(keyPair.publicKey, keyPair.secretKey, seed)
  return keyPair
}

export function ed25519Sign(secretKey: Buffer, message: Uint8Array): Buffer {
  const signature = Buffer.allocUnsafe(SIGNATURE_BYTES)
  sodium.crypto_sign_detached(signature, message, secretKey)
  return signature
}

export function ed25519Verify(publicKey: Buffer, message: Uint8Array, signature: Buffer): boolean {
  return signature.length === SIGNATURE_BYTES && sodium.crypto_sign_verify_detached(signature, message, publicKey)
}

/** The first 32 bytes of HMAC-SHA-512, under a 32-byte key. */
export function hmacSha512Half(key: Buffer, message: Buffer): Buffer {
  const tag = Buffer.allocUnsafe(KEY_BYTES)
  sodium.crypto_auth(tag, message, key)
  return tag
}

const FIRST_BLOCK = Buffer.of(1)

/** RFC 5869, for at most one block. Node's own hkdfSync takes twice as long as these two HMACs. */
export function hkdfSha512(keyMaterial: Buffer, salt: Buffer, info: string, length: 32 | 64): Buffer {
  const extracted = createHmac('sha512', salt).update(keyMaterial).digest()
  return createHmac('sha512', extracted).update(info).update(FIRST_BLOCK).digest().subarray(0, length)
}

/** ChaCha20-Poly1305 for a protocol that counts its own nonces. */
export function encryptWithNonce(key: Uint8Array, nonce: Uint8Array, plaintext: Uint8Array, ad: Uint8Array): Buffer {
  const ciphertext = Buffer.allocUnsafe(plaintext.length + AEAD_TAG_BYTES)
  sodium.crypto_aead_chacha20poly1305_ietf_encrypt(ciphertext, plaintext, ad, null, nonce, key)
  return ciphertext
}

export function decryptWithNonce(
  key: Uint8Array,
  nonce: Uint8Array,
  ciphertext: Uint8Array,
  ad: Uint8Array,
): Buffer | undefined {
  return openWith(sodium.crypto_aead_chacha20poly1305_ietf_decrypt, key, nonce, ciphertext, ad)
}

/** An AEAD that draws its own nonce and writes `nonce || ciphertext || tag`. */
export interface Aead {
  seal(key: Buffer, plaintext: Uint8Array, associatedData: Buffer, random: Random): Buffer
  /** Undefined unless the key, the associated data and every byte are right. */
  open(key: Buffer, sealed: Buffer, associatedData: Buffer): Buffer | undefined
}

/** RFC 8439, for keys that are meant to be used once. */
export const chacha20Poly1305: Aead = aead(
  AEAD_NONCE_BYTES,
  sodium.crypto_aead_chacha20poly1305_ietf_encrypt,
  sodium.crypto_aead_chacha20poly1305_ietf_decrypt,
)

/** For long-lived keys: its 24-byte random nonce does not repeat however many rows are sealed. */
export const xchacha20Poly1305: Aead = aead(
  24,
  sodium.crypto_aead_xchacha20poly1305_ietf_encrypt,
  sodium.crypto_aead_xchacha20poly1305_ietf_decrypt,
)

function aead(nonceBytes: number, encrypt: Encrypt, decrypt: Decrypt): Aead {
  const overhead = nonceBytes + AEAD_TAG_BYTES
  return {
    seal(key, plaintext, associatedData, random) {
      const nonce = random(nonceBytes)
      const sealed = Buffer.allocUnsafe(overhead + plaintext.length)
      sealed.set(nonce)
      encrypt(sealed.subarray(nonceBytes), plaintext, associatedData, null, nonce, key)
      return sealed
    },
    open: (key, sealed, associatedData) =>
      openWith(decrypt, key, sealed.subarray(0, nonceBytes), sealed.subarray(nonceBytes), associatedData),
  }
}

function openWith(
  decrypt: Decrypt,
  key: Uint8Array,
  nonce: Uint8Array,
  ciphertext: Uint8Array,
  ad: Uint8Array,
): Buffer | undefined {
  if (ciphertext.length < AEAD_TAG_BYTES) return undefined
  const plaintext = Buffer.allocUnsafe(ciphertext.length - AEAD_TAG_BYTES)
  try {
    decrypt(plaintext, null, ciphertext, ad, nonce, key)
    return plaintext
  } catch {
    return undefined
  }
}
