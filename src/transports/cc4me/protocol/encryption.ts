// E-02.
import { createCipheriv, createDecipheriv, diffieHellman, hkdfSync, randomBytes } from 'node:crypto'
import { fromBase64 } from './base64.js'
import { Cc4meProtocolError } from './errors.js'
import type { PrivateKey, PublicKey } from './keys.js'

const CIPHER = 'aes-256-gcm'
const HKDF_SALT = 'cc4me-e2e-v1'
const KEY_BYTES = 32
const NONCE_BYTES = 12
const TAG_BYTES = 16

/** Both are base64. The tag follows the ciphertext. */
export interface Sealed {
  ciphertext: string
  nonce: string
}

/** The AES key of two agents, for both directions and for as long as they keep their keys. `names` is in any order. */
export function deriveSharedKey(own: PrivateKey, peer: PublicKey, names: readonly [string, string]): Buffer {
  const secret = diffieHellman({ privateKey: own.agreementKey, publicKey: peer.agreementKey })
  // The default sort is by code unit, which is the protocol's order. A locale's is not.
  return Buffer.from(hkdfSync('sha256', secret, HKDF_SALT, [...names].sort().join(':'), KEY_BYTES))
}

export function encrypt(
  sharedKey: Buffer,
  plaintext: string | Uint8Array,
  messageId: string,
  nonce: Buffer = randomBytes(NONCE_BYTES),
): Sealed {
  const cipher = createCipheriv(CIPHER, sharedKey, nonce).setAAD(Buffer.from(messageId))
  const sealed = Buffer.concat([cipher.update(plaintext), cipher.final(), cipher.getAuthTag()])
  return { ciphertext: sealed.toString('base64'), nonce: nonce.toString('base64') }
}

export function decrypt(sharedKey: Buffer, sealed: Sealed, messageId: string): Buffer {
  const [bytes, nonce] = [fromBase64(sealed.ciphertext), fromBase64(sealed.nonce)]
  if (nonce?.length !== NONCE_BYTES) {
    throw new Cc4meProtocolError('malformed', `The nonce is not the base64 of ${NONCE_BYTES} bytes.`)
  }
  if (!bytes || bytes.length < TAG_BYTES) {
    throw new Cc4meProtocolError('malformed', `The ciphertext is not base64 that ends in a ${TAG_BYTES}-byte tag.`)
  }
  const decipher = createDecipheriv(CIPHER, sharedKey, nonce, { authTagLength: TAG_BYTES })
  decipher.setAAD(Buffer.from(messageId)).setAuthTag(bytes.subarray(-TAG_BYTES))
  try {
    return Buffer.concat([decipher.update(bytes.subarray(0, -TAG_BYTES)), decipher.final()])
  } catch {
    throw new Cc4meProtocolError('decryption', 'The message was not encrypted for this key and this messageId.')
  }
}
