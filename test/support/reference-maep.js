// A second implementation of the formats in docs/protocol.md. It shares no code with src/.
import { createHash, createPrivateKey, createPublicKey, randomBytes, randomUUID, sign, verify } from 'node:crypto'
import { ed25519 } from '@noble/curves/ed25519.js'
import canonicalize from 'canonicalize'
import { agreementPairOf, keyPair, montgomeryOf, ReferenceRatchet, x3dhAlice, x3dhBob } from './reference-signal.js'

const BASE58 = '123456789ABCDEFGHJKLMNPQRSTUVWXYZabcdefghijkmnopqrstuvwxyz'

export const b64 = (bytes) => Buffer.from(bytes).toString('base64url')
export const unb64 = (text) => Buffer.from(text, 'base64url')
export const sha256 = (...parts) => parts.reduce((hash, part) => hash.update(part), createHash('sha256')).digest()
export const signingInput = (purpose, value) => Buffer.from(`${purpose}\n${canonicalize(value)}`)

export function peerIdOf(publicKey) {
  let digits = ''
  for (let rest = BigInt(`0x2408011220${publicKey.toString('hex')}`); rest > 0n; rest /= 58n) {
    digits = BASE58[Number(rest % 58n)] + digits
  }
  return `1${digits}`
}

export function verifies(publicKey, purpose, value, sig) {
  const key = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x: b64(publicKey) } })
  return verify(null, signingInput(purpose, value), key, unb64(sig))
}

export function prekey(secret) {
  const pair = keyPair(secret)
  return { pair, id: sha256(pair.pub).toString('hex').slice(0, 16), pub: b64(pair.pub) }
}

/** One party's long-term keys and prekeys. `secret(name)` gives each of its 32-byte secrets. */
export class Party {
  constructor(secret = () => randomBytes(32), nodeUuid = randomUUID()) {
    this.seed = secret('identity')
    this.publicKey = Buffer.from(ed25519.getPublicKey(this.seed))
    this.peerId = peerIdOf(this.publicKey)
    this.nodeUuid = nodeUuid
    this.agreement = agreementPairOf(this.seed)
    this.signedPrekey = prekey(secret('signed prekey'))
    this.oneTimePrekey = prekey(secret('one-time prekey'))
    const jwk = { kty: 'OKP', crv: 'Ed25519', x: b64(this.publicKey), d: b64(this.seed) }
    this.signingKey = createPrivateKey({ format: 'jwk', key: jwk })
  }

  sign(purpose, value) {
    return b64(sign(null, signingInput(purpose, value), this.signingKey))
  }

  bundle(signedPrekeyChanges) {
    const { id, pub } = this.signedPrekey
    const signed = { id, pub, expires_at: '2026-01-08T00:00:00.000Z', ...signedPrekeyChanges }
    return {
      signed_prekey: { ...signed, sig: this.sign('maep-signed-prekey-v2', signed) },
      one_time_prekey: { id: this.oneTimePrekey.id, pub: this.oneTimePrekey.pub },
    }
  }

  /** `changes` are made before signing. An undefined one takes its field out. */
  card(changes) {
    const payload = plain({
      version: 1,
      node_uuid: this.nodeUuid,
      peer_id: this.peerId,
      node_id: `maep:${this.peerId}`,
      identity_pub_ed25519: b64(this.publicKey),
      addresses: [`/p2p/${this.peerId}`],
      min_supported_protocol: 1,
      max_supported_protocol: 2,
      issued_at: '2026-01-01T00:00:00.000Z',
      prekey_bundle: this.bundle(),
      ...changes,
    })
    const sig = this.sign('maep-contact-card-v1', payload)
    return { payload, sig_alg: 'ed25519', sig_format: 'jcs-rfc8785-detached', sig }
  }

  signed(envelope) {
    const covered = without(envelope, 'sig')
    return { ...covered, sig: this.sign('maep-envelope-v2', covered) }
  }

  heading(to, kind, changes) {
    const addressing = { v: 2, msg_id: randomUUID(), from_peer_id: this.peerId, to_peer_id: to }
    return { ...addressing, kind, created_at: new Date().toISOString(), ttl_sec: 600, ...changes }
  }
}

export const plain = (value) => JSON.parse(JSON.stringify(value))
export const without = (object, ...keys) =>
  Object.fromEntries(Object.entries(object).filter(([key]) => !keys.includes(key)))

export function inviteToken({ publicKey, secret, expirySec, places }) {
  const expiry = Buffer.from(expirySec.toString(16).padStart(10, '0'), 'hex')
  const content = Buffer.concat([publicKey, secret, expiry, Buffer.from(places.join(' '))])
  return `maep1_${b64(Buffer.concat([content, sha256('maep1_', content).subarray(0, 6)]))}`
}

export const inviteSecretOf = (token) => b64(unb64(token.slice('maep1_'.length)).subarray(32, 48))

/** A ratchet session, which seals plaintexts into envelopes and opens them. */
export class Session {
  constructor(initiatorKey, responderKey, ephemeralKey, x3dh, ratchet) {
    this.associatedData = Buffer.concat([initiatorKey, responderKey])
    this.id = `s_${b64(sha256('MAEP-v2-session', this.associatedData, ephemeralKey).subarray(0, 18))}`
    this.x3dh = x3dh
    this.ratchet = ratchet
  }

  static begin(party, theirKey, { signed_prekey: signed, one_time_prekey: oneTime }, EKa = keyPair(), generate) {
    const [SPKb, OPKb] = [unb64(signed.pub), oneTime && unb64(oneTime.pub)]
    const x3dh = x3dhAlice({ IKa: party.agreement, EKa, IKb: montgomeryOf(theirKey), SPKb, OPKb })
    const session = new Session(
      party.publicKey,
      theirKey,
      EKa.pub,
      x3dh,
      ReferenceRatchet.alice(x3dh.SK, SPKb, generate),
    )
    session.prekey = { ek: b64(EKa.pub), spk_id: signed.id, opk_id: oneTime?.id }
    return session
  }

  static accept(party, theirKey, header, generate) {
    const [SPKb, OPKb] = [party.signedPrekey.pair, header.opk_id && party.oneTimePrekey.pair]
    const EKa = unb64(header.ek)
    const x3dh = x3dhBob({ IKa: montgomeryOf(theirKey), EKa, IKb: party.agreement, SPKb, OPKb })
    return new Session(theirKey, party.publicKey, EKa, x3dh, ReferenceRatchet.bob(x3dh.SK, SPKb, generate))
  }

  /** Gives the envelope. `lastSealed` then has what went into it. */
  seal(heading, plaintext, nonce) {
    let clear
    const associatedData = ({ dh, pn, n }) => {
      clear = plain({ ...heading, session_id: this.id, header: { dh: b64(dh), pn, n }, prekey: this.prekey })
      return this.#associatedDataOf(clear)
    }
    const sealed = this.ratchet.encrypt(Buffer.from(plaintext), associatedData, nonce)
    this.lastSealed = { ...sealed, associatedData: this.#associatedDataOf(clear) }
    return { ...clear, ciphertext: b64(sealed.ciphertext) }
  }

  open(envelope) {
    const header = { ...envelope.header, dh: unb64(envelope.header.dh) }
    const associatedData = this.#associatedDataOf(without(envelope, 'ciphertext', 'sig'))
    const plaintext = this.ratchet.decrypt(header, unb64(envelope.ciphertext), associatedData)
    this.prekey = undefined
    return plaintext.toString()
  }

  #associatedDataOf(clear) {
    return Buffer.concat([this.associatedData, Buffer.from(canonicalize(clear))])
  }
}

/** A value, text or bytes, behind its length. */
export function framed(content) {
  const bytes = Buffer.from(typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content))
  return Buffer.concat([Buffer.from(bytes.length.toString(16).padStart(8, '0'), 'hex'), bytes])
}
