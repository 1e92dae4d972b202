import { createHash, createHmac } from 'node:crypto'
import type { ICryptoInterface } from '@chainsafe/libp2p-noise'
import {
  decryptWithNonce,
  encryptWithNonce,
  generateX25519,
  x25519,
  x25519KeyPair,
  type KeyPair,
} from '../../crypto/primitives.js'
import { secureRandom } from '../../crypto/random.js'
import { asBuffer } from '../../wire/base64url.js'

const forNoise = ({ publicKey, secretKey }: KeyPair): { publicKey: Buffer; privateKey: Buffer } => ({
  publicKey,
  privateKey: secretKey,
})
const hmac = (key: Uint8Array, ...parts: Uint8Array[]): Buffer =>
  createHmac('sha256', key).update(Buffer.concat(parts)).digest()

/** Noise's primitives from libsodium. The library's own take ten times as long for a small frame. */
export const noiseCrypto: ICryptoInterface = {
  hashSHA256: (data) => createHash('sha256').update(data.subarray()).digest(),
  /** The Noise Protocol Framework, §4.3. */
  getHKDF(chainingKey, keyMaterial) {
    const key = hmac(chainingKey, keyMaterial)
    const first = hmac(key, Buffer.of(1))
    const second = hmac(key, first, Buffer.of(2))
    return [first, second, hmac(key, second, Buffer.of(3))]
  },
  generateX25519KeyPair: () => forNoise(generateX25519(secureRandom)),
  generateX25519KeyPairFromSeed: (seed) => forNoise(x25519KeyPair(asBuffer(seed))),
  generateX25519SharedKey: (secretKey, publicKey) =>
    x25519(asBuffer(secretKey.subarray()), asBuffer(publicKey.subarray())) ?? fail('a key of low order'),
  chaCha20Poly1305Encrypt: (plaintext, nonce, associatedData, key) =>
    encryptWithNonce(key, nonce, plaintext.subarray(), associatedData),
  chaCha20Poly1305Decrypt: (ciphertext, nonce, associatedData, key) =>
    decryptWithNonce(key, nonce, ciphertext.subarray(), associatedData) ?? fail('a frame that does not authenticate'),
}

function fail(what: string): never {
  throw new Error(`Noise met ${what}`)
}
