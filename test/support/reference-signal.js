// X3DH and the Double Ratchet in the shape of Signal's specifications, with the parameters of docs/protocol.md.
// It shares no code with src/, computes with @noble where src/ uses libsodium, and turns the DH ratchet eagerly.
import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import { ed25519, x25519 } from '@noble/curves/ed25519.js'
import { hkdf } from '@noble/hashes/hkdf.js'
import { hmac } from '@noble/hashes/hmac.js'
import { sha512 } from '@noble/hashes/sha2.js'

const MAX_SKIP = 2000

export const keyPair = (secret = randomBytes(32)) => ({ secret, pub: Buffer.from(x25519.getPublicKey(secret)) })
const dh = (pair, pub) => Buffer.from(x25519.getSharedSecret(pair.secret, pub))

/** The birational map of RFC 7748 §4.1: u = (1 + y) / (1 - y). */
export function montgomeryOf(edwardsKey) {
  const { Fp } = ed25519.Point
  const y = BigInt(`0x${Buffer.from(edwardsKey).reverse().toString('hex')}`) % 2n ** 255n
  return Buffer.from(Fp.div(Fp.add(1n, y), Fp.sub(1n, y)).toString(16).padStart(64, '0'), 'hex').reverse()
}

/** RFC 8032 §5.1.5: the scalar is the first half of the seed's hash, which X25519 clamps. */
export const agreementPairOf = (seed) => keyPair(Buffer.from(sha512(seed).subarray(0, 32)))

function agreed(outputs) {
  const material = Buffer.concat([Buffer.alloc(32, 0xff), ...outputs])
  return { outputs, SK: Buffer.from(hkdf(sha512, material, Buffer.alloc(64), Buffer.from('MAEP-v2-X3DH'), 32)) }
}

/** Alice has her key pairs and Bob's public keys, all X25519. */
export const x3dhAlice = ({ IKa, EKa, IKb, SPKb, OPKb }) =>
  agreed([dh(IKa, SPKb), dh(EKa, IKb), dh(EKa, SPKb), ...(OPKb ? [dh(EKa, OPKb)] : [])])

/** Bob has his key pairs and Alice's public keys. */
export const x3dhBob = ({ IKa, EKa, IKb, SPKb, OPKb }) =>
  agreed([dh(SPKb, IKa), dh(IKb, EKa), dh(SPKb, EKa), ...(OPKb ? [dh(OPKb, EKa)] : [])])

function kdfRoot(rootKey, dhOutput) {
  const output = Buffer.from(hkdf(sha512, dhOutput, rootKey, Buffer.from('MAEP-v2-ratchet'), 64))
  return [output.subarray(0, 32), output.subarray(32)]
}

const kdfChain = (chainKey) => [2, 1].map((byte) => Buffer.from(hmac(sha512, chainKey, Buffer.of(byte)).slice(0, 32)))

function seal(key, plaintext, associatedData, nonce) {
  const cipher = createCipheriv('chacha20-poly1305', key, nonce, { authTagLength: 16 }).setAAD(associatedData)
  return Buffer.concat([nonce, cipher.update(plaintext), cipher.final(), cipher.getAuthTag()])
}

function open(key, sealed, associatedData) {
  const cipher = createDecipheriv('chacha20-poly1305', key, sealed.subarray(0, 12), { authTagLength: 16 })
  cipher.setAAD(associatedData).setAuthTag(sealed.subarray(-16))
  return Buffer.concat([cipher.update(sealed.subarray(12, -16)), cipher.final()])
}

/** The state variables have the specification's names. A failed `decrypt` leaves them spoiled. */
export class ReferenceRatchet {
  Ns = 0
  Nr = 0
  PN = 0
  MKSKIPPED = new Map()

  static alice(SK, bobKey, generate = keyPair) {
    const state = Object.assign(new ReferenceRatchet(), { generate, RK: SK, DHr: bobKey })
    state.#newSendingChain()
    return state
  }

  static bob(SK, bobPair, generate = keyPair) {
    return Object.assign(new ReferenceRatchet(), { generate, RK: SK, DHs: bobPair })
  }

  /** `associatedData` is given the header. The keys come back too, for the vectors. */
  encrypt(plaintext, associatedData, nonce = randomBytes(12)) {
    const chainKey = this.CKs
    const [next, messageKey] = kdfChain(chainKey)
    const header = { dh: this.DHs.pub, pn: this.PN, n: this.Ns++ }
    this.CKs = next
    return { header, chainKey, messageKey, ciphertext: seal(messageKey, plaintext, associatedData(header), nonce) }
  }

  decrypt(header, ciphertext, associatedData) {
    const slot = `${header.dh.toString('hex')} ${header.n}`
    let messageKey = this.MKSKIPPED.get(slot)
    if (!this.MKSKIPPED.delete(slot)) {
      if (!this.DHr?.equals(header.dh)) {
        this.#skipUntil(header.pn)
        Object.assign(this, { PN: this.Ns, Ns: 0, Nr: 0, DHr: header.dh })
        ;[this.RK, this.CKr] = kdfRoot(this.RK, dh(this.DHs, this.DHr))
        this.#newSendingChain()
      }
      this.#skipUntil(header.n)
      ;[this.CKr, messageKey] = kdfChain(this.CKr)
      this.Nr++
    }
    return open(messageKey, ciphertext, associatedData)
  }

  #newSendingChain() {
    this.DHs = this.generate()
    this.dhOutput = dh(this.DHs, this.DHr)
    ;[this.RK, this.CKs] = kdfRoot(this.RK, this.dhOutput)
  }

  #skipUntil(until) {
    if (this.Nr + MAX_SKIP < until) throw new Error('too many skipped messages')
    for (; this.CKr && this.Nr < until; this.Nr++) {
      const [next, messageKey] = kdfChain(this.CKr)
      this.CKr = next
      this.MKSKIPPED.set(`${this.DHr.toString('hex')} ${this.Nr}`, messageKey)
    }
  }
}
