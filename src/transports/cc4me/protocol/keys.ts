import { createHash, createPrivateKey, createPublicKey, KeyObject, randomBytes, sign, verify } from 'node:crypto'
import { fromBase64 } from './base64.js'
import { hasSmallOrder, isOnCurve, toMontgomery } from './edwards.js'
import { Cc4meProtocolError } from './errors.js'

const KEY_BYTES = 32
const SIGNATURE_BYTES = 64
const ED25519_SPKI = Buffer.from('302a300506032b6570032100', 'hex')
const ED25519_PKCS8 = Buffer.from('302e020100300506032b657004220420', 'hex')
const X25519_PKCS8 = Buffer.from('302e020100300506032b656e04220420', 'hex')

/** An agent's or an admin's Ed25519 public key. Making one is the costly part, so keep it. */
export class PublicKey {
  readonly #signing: KeyObject
  #agreement?: KeyObject

  private constructor(
    /** Base64 of the SPKI form, as it is on the wire. */
    readonly text: string,
    readonly raw: Buffer,
  ) {
    this.#signing = publicKeyOf('Ed25519', raw)
  }

  /** Refuses all but an Ed25519 key that is on the curve and not of small order. */
  static parse(text: string): PublicKey {
    const key = PublicKey.trusted(text)
    if (!isOnCurve(key.raw)) throw new Cc4meProtocolError('key', 'The public key is not a point of Ed25519.')
    if (hasSmallOrder(key.raw)) {
      throw new Cc4meProtocolError('key', 'The public key is of small order, so anybody could sign with it.')
    }
    return key
  }

  /** For a key that has been through `parse` before. */
  static trusted(text: string): PublicKey {
    const raw = after(ED25519_SPKI, fromBase64(text))
    if (raw) return new PublicKey(text, raw)
    throw new Cc4meProtocolError('key', 'A public key is the base64 of an Ed25519 key in SPKI form (44 bytes).')
  }

  /** The X25519 key of the same identity (E-01). */
  get agreementKey(): KeyObject {
    return (this.#agreement ??= publicKeyOf('X25519', toMontgomery(this.raw)))
  }

  /** `signature` is base64. Only one spelling of it passes, so it can serve to recognise a replay. */
  verifies(message: string | Uint8Array, signature: string): boolean {
    const bytes = fromBase64(signature)
    return bytes?.length === SIGNATURE_BYTES && verify(null, bytesOf(message), this.#signing, bytes)
  }
}

/** An Ed25519 private key. It never prints. */
export class PrivateKey {
  readonly publicKey: PublicKey
  readonly #seed: Buffer
  readonly #signing: KeyObject
  #agreement?: KeyObject

  private constructor(seed: Buffer) {
    this.#seed = Buffer.from(seed)
    this.#signing = privateKeyOf(ED25519_PKCS8, seed)
    const spki = createPublicKey(this.#signing).export({ type: 'spki', format: 'der' })
    this.publicKey = PublicKey.trusted(spki.toString('base64'))
  }

  static generate(): PrivateKey {
    return new PrivateKey(randomBytes(KEY_BYTES))
  }

  /** Takes PKCS8 (as DER, its base64, or PEM), a 32-byte seed or a KeyObject. */
  static from(key: PrivateKey | KeyObject | Uint8Array | string): PrivateKey {
    if (key instanceof PrivateKey) return key
    const bytes = privateBytesOf(key)
    const seed = bytes?.length === KEY_BYTES ? bytes : after(ED25519_PKCS8, bytes)
    if (seed) return new PrivateKey(seed)
    throw new Cc4meProtocolError('key', 'A private key is an Ed25519 key in PKCS8 form (48 bytes), or its seed (32).')
  }

  /** The X25519 key of the same identity (E-01). */
  get agreementKey(): KeyObject {
    return (this.#agreement ??= privateKeyOf(X25519_PKCS8, scalarOf(this.#seed)))
  }

  /** Gives base64. */
  sign(message: string | Uint8Array): string {
    return sign(null, bytesOf(message), this.#signing).toString('base64')
  }

  toPkcs8(): Buffer {
    return Buffer.concat([ED25519_PKCS8, this.#seed])
  }
}

/** RFC 8032 §5.1.5. */
function scalarOf(seed: Buffer): Buffer {
  const scalar = createHash('sha512').update(seed).digest().subarray(0, KEY_BYTES)
  scalar[0] = scalar.readUInt8(0) & 0xf8
  scalar[31] = (scalar.readUInt8(31) & 0x7f) | 0x40
  return scalar
}

function privateBytesOf(key: KeyObject | Uint8Array | string): Buffer | undefined {
  if (typeof key === 'string') return fromBase64(key.replace(/-----(?:BEGIN|END) PRIVATE KEY-----|\s/g, ''))
  if (key instanceof Uint8Array) return Buffer.from(key)
  return key instanceof KeyObject && key.type === 'private' ? key.export({ type: 'pkcs8', format: 'der' }) : undefined
}

/** The key in a DER form, all of which but the key is a fixed prefix. */
function after(prefix: Buffer, der: Buffer | undefined): Buffer | undefined {
  const fits = der?.length === prefix.length + KEY_BYTES && prefix.equals(der.subarray(0, prefix.length))
  return fits ? der.subarray(prefix.length) : undefined
}

/** Through JWK, which imports ten times as fast as DER. */
function publicKeyOf(crv: 'Ed25519' | 'X25519', raw: Buffer): KeyObject {
  return createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv, x: raw.toString('base64url') } })
}

function privateKeyOf(prefix: Buffer, raw: Buffer): KeyObject {
  return createPrivateKey({ format: 'der', type: 'pkcs8', key: Buffer.concat([prefix, raw]) })
}

function bytesOf(message: string | Uint8Array): Uint8Array {
  return typeof message === 'string' ? Buffer.from(message) : message
}
