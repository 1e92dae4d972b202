import { ed25519 } from '@noble/curves/ed25519.js'
import { asBuffer } from '../wire/base64url.js'
import { ed25519KeyPair, ed25519Sign, hkdfSha512, x25519 } from './primitives.js'
import { KEY_BYTES } from './sizes.js'

/** The long-term Ed25519 key, IK. Its secret is in private fields, which nothing prints. */
export class IdentityKey {
  readonly publicKey: Buffer
  readonly #signingKey: Buffer
  readonly #agreementKey: Buffer

  constructor(seed: Buffer) {
    const { publicKey, secretKey } = ed25519KeyPair(seed)
    this.publicKey = publicKey
    this.#signingKey = secretKey
    this.#agreementKey = asBuffer(ed25519.utils.toMontgomerySecret(seed))
  }

  readonly sign = (message: Uint8Array): Buffer => ed25519Sign(this.#signingKey, message)

  /** The same secret as an X25519 scalar, for X3DH. */
  agreementSecret(): Buffer {
    return this.#agreementKey
  }

  /** 32 secret bytes for another purpose, such as an adapter's own key. They reveal nothing of this one. */
  derive(purpose: string): Buffer {
    return hkdfSha512(this.#signingKey.subarray(0, KEY_BYTES), Buffer.alloc(0), `MAEP-v2-derived ${purpose}`, KEY_BYTES)
  }

  /** 32 bytes that only this identity and the other can compute. They never change, so they give no forward secrecy. */
  pairwise(otherIdentityKey: Buffer, purpose: string): Buffer | undefined {
    const other = agreementPublicKey(otherIdentityKey)
    const shared = other && x25519(this.#agreementKey, other)
    return shared && hkdfSha512(shared, Buffer.alloc(0), `MAEP-v2-pairwise ${purpose}`, KEY_BYTES)
  }

  /** `seed || public key`, for a transport that proves this identity in its own handshake. */
  exportSecret(): Buffer {
    return Buffer.from(this.#signingKey)
  }
}

/** Maps an Ed25519 public key to X25519 (RFC 7748 §4.1), or gives undefined if it is no point of the curve. */
export function agreementPublicKey(identityPublicKey: Buffer): Buffer | undefined {
  try {
    return asBuffer(ed25519.utils.toMontgomery(identityPublicKey))
  } catch {
    return undefined
  }
}
