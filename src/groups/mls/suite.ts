import { createHash, timingSafeEqual, type webcrypto } from 'node:crypto'
import type { CiphersuiteImpl, PrivateKey, PublicKey } from 'ts-mls'
import { ed25519KeyPair, ed25519Sign, ed25519Verify, x25519KeyPair, type KeyPair } from '../../crypto/primitives.js'
import { KEY_BYTES } from '../../crypto/sizes.js'
import type { Runtime } from '../../runtime/runtime.js'
import { asBuffer } from '../../wire/base64url.js'
import * as hpke from './hpke.js'

declare global {
  /** The library's types take it from the browser's. */
  type CryptoKey = webcrypto.CryptoKey
}

/** The one that RFC 9420 makes mandatory. */
export const SUITE = 'MLS_128_DHKEMX25519_AES128GCM_SHA256_Ed25519'

/** In units of one hash: a few milliseconds of work, after which everything else gets a turn. */
const WORK_PER_TURN = 512
const HASH = 1
const CURVE = 16
const NOTHING = new Uint8Array()

/**
 * The cryptography that ts-mls runs on: native, with the node's randomness. Its promises would all be settled at once
 * and a large commit would hold the thread to its end, so the work is metered and gives way to the event loop.
 */
export function nativeSuite({ random, clock }: Pick<Runtime, 'random' | 'clock'>): CiphersuiteImpl {
  let budget = WORK_PER_TURN
  let nextTurn: Promise<void> | undefined
  const refill = (resolve: () => void): void =>
    clock.soon(() => {
      budget = WORK_PER_TURN
      nextTurn = undefined
      resolve()
    })
  const metered =
    <Args extends unknown[], Result>(cost: number, work: (...args: Args) => Result) =>
    async (...args: Args): Promise<Result> => {
      while (budget <= 0) await (nextTurn ??= new Promise(refill))
      budget -= cost
      return work(...args)
    }
  const unsupported = (): Promise<never> => Promise.reject(new Error('External commits are not used.'))

  return {
    name: SUITE,
    rng: { randomBytes: random },
    hash: {
      digest: metered(HASH, (data) => createHash('sha256').update(data).digest()),
      mac: metered(HASH, (key, data) => hpke.hmac(key, data)),
      verifyMac: metered(
        HASH,
        (key, mac, data) => mac.length === hpke.HASH_BYTES && timingSafeEqual(mac, hpke.hmac(key, data)),
      ),
    },
    kdf: {
      size: hpke.HASH_BYTES,
      extract: metered(HASH, (salt, keyMaterial) => hpke.hmac(salt, keyMaterial)),
      expand: metered(HASH, (key, info, length) => hpke.expand(key, length, info)),
    },
    signature: {
      keygen: metered(CURVE, () => {
        const { publicKey, secretKey } = ed25519KeyPair(random(KEY_BYTES))
        return { publicKey, signKey: secretKey }
      }),
      sign: metered(CURVE, (key, message) => ed25519Sign(asBuffer(key), message)),
      verify: metered(
        CURVE,
        (key, message, signature) =>
          key.length === KEY_BYTES && ed25519Verify(asBuffer(key), message, asBuffer(signature)),
      ),
    },
    hpke: {
      keyLength: hpke.AES_KEY_BYTES,
      nonceLength: hpke.AES_NONCE_BYTES,
      encryptAead: metered(HASH, (key, nonce, aad, text) => hpke.encrypt(key, nonce, aad ?? NOTHING, text)),
      decryptAead: metered(HASH, (key, nonce, aad, text) => hpke.decrypt(key, nonce, aad ?? NOTHING, text)),
      generateKeyPair: metered(CURVE, () => opaquePair(hpke.deriveKeyPair(random(KEY_BYTES)))),
      deriveKeyPair: metered(CURVE, (seed) => opaquePair(hpke.deriveKeyPair(seed))),
      importPrivateKey: (key) => Promise.resolve(key as unknown as PrivateKey),
      importPublicKey: (key) => Promise.resolve(key as unknown as PublicKey),
      exportPrivateKey: (key) => Promise.resolve(bytesOf(key)),
      exportPublicKey: (key) => Promise.resolve(bytesOf(key)),
      seal: metered(2 * CURVE, (publicKey, plaintext, info, aad) => {
        const recipient = bytesOf(publicKey)
        const { secretKey, publicKey: ephemeral } = x25519KeyPair(random(KEY_BYTES))
        const keys = hpke.messageKeys(secretKey, { ephemeral, recipient, other: recipient }, info)
        return { enc: ephemeral, ct: hpke.encrypt(...keys, aad ?? NOTHING, plaintext) }
      }),
      open: metered(2 * CURVE, (privateKey, kemOutput, ciphertext, info, aad) => {
        const ephemeral = asBuffer(kemOutput)
        const { secretKey, publicKey: recipient } = x25519KeyPair(bytesOf(privateKey))
        const keys = hpke.messageKeys(secretKey, { ephemeral, recipient, other: ephemeral }, info)
        return hpke.decrypt(...keys, aad ?? NOTHING, ciphertext)
      }),
      exportSecret: unsupported,
      importSecret: unsupported,
    },
  }
}

/** The library types its keys as WebCrypto's, and only ever hands them back. Ours are their bytes. */
function opaquePair({ secretKey, publicKey }: KeyPair): { privateKey: PrivateKey; publicKey: PublicKey } {
  return { privateKey: secretKey as unknown as PrivateKey, publicKey: publicKey as unknown as PublicKey }
}

function bytesOf(key: unknown): Buffer {
  return asBuffer(key as Uint8Array)
}
