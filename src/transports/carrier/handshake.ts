// Signed Diffie-Hellman. The two fresh X25519 keys are the nonces to which every signature is bound. The listener proves
// itself first, so that the dialer's identity and invite secret reach nobody else.
import type { IdentityKey } from '../../crypto/identity-key.js'
import { ed25519Verify, generateX25519, hkdfSha512, x25519, type KeyPair } from '../../crypto/primitives.js'
import type { Random } from '../../crypto/random.js'
import { KEY_BYTES, SIGNATURE_BYTES } from '../../crypto/sizes.js'
import { openPacket, PacketType, SEAL_OVERHEAD_BYTES, sealPacket } from './packets.js'

const VERSION = 1
const LABEL = 'MAEP-v2-carrier'
/** An `open` is padded to the size of its answer, so that a forged source address gains nothing. */
const HANDSHAKE_BYTES = 1 + KEY_BYTES + SEAL_OVERHEAD_BYTES + SIGNATURE_BYTES
/** What goes before a hello: its sender's identity key and signature. */
export const PROOF_BYTES = KEY_BYTES + SIGNATURE_BYTES

type Role = 'dialer' | 'listener'

/** What the two sides of one pipe have agreed. */
export class Agreement {
  readonly sendKey: Buffer
  readonly receiveKey: Buffer

  constructor(
    private readonly role: Role,
    shared: Buffer,
    /** The dialer's fresh key, the listener's, and the listener's identity key. */
    private readonly transcript: Buffer,
  ) {
    const keys = hkdfSha512(shared, transcript, LABEL, 64)
    const [toListener, toDialer] = [keys.subarray(0, KEY_BYTES), keys.subarray(KEY_BYTES)]
    this.sendKey = role === 'dialer' ? toListener : toDialer
    this.receiveKey = role === 'dialer' ? toDialer : toListener
  }

  signHello(identity: IdentityKey, hello: Uint8Array): Buffer {
    const signature = identity.sign(this.statement(this.role, identity.publicKey, hello))
    return Buffer.concat([identity.publicKey, signature, hello])
  }

  /** Undefined unless the other side signed it, for this very pipe. */
  readHello(signed: Buffer): { identityKey: Buffer; hello: Buffer } | undefined {
    const identityKey = signed.subarray(0, KEY_BYTES)
    const hello = signed.subarray(PROOF_BYTES)
    const statement = this.statement(this.role === 'dialer' ? 'listener' : 'dialer', identityKey, hello)
    const isSigned =
      signed.length >= PROOF_BYTES && ed25519Verify(identityKey, statement, signed.subarray(KEY_BYTES, PROOF_BYTES))
    return isSigned ? { identityKey, hello } : undefined
  }

  statement(purpose: Role | 'challenge', ...parts: Uint8Array[]): Buffer {
    return Buffer.concat([Buffer.from(`${LABEL} ${purpose}\n`), this.transcript, ...parts])
  }
}

/** The dialer's first step. */
export class Opening {
  readonly packet = Buffer.alloc(HANDSHAKE_BYTES)
  private readonly fresh: KeyPair

  constructor(
    private readonly listenerKey: Buffer,
    random: Random,
  ) {
    this.fresh = generateX25519(random)
    this.packet.set([PacketType.open, VERSION, ...this.fresh.publicKey])
  }

  /** Undefined unless the identity that we meant to reach has signed it. */
  readChallenge(packet: Buffer): Agreement | undefined {
    if (packet.length !== HANDSHAKE_BYTES || packet[0] !== PacketType.challenge) return undefined
    const theirs = packet.subarray(1, 1 + KEY_BYTES)
    const shared = x25519(this.fresh.secretKey, theirs)
    if (!shared) return undefined
    const agreement = new Agreement('dialer', shared, Buffer.concat([this.fresh.publicKey, theirs, this.listenerKey]))
    const signature = openPacket(agreement.receiveKey, packet.subarray(1 + KEY_BYTES))?.content
    return signature && ed25519Verify(this.listenerKey, agreement.statement('challenge'), signature)
      ? agreement
      : undefined
  }
}

/** The listener's first step. Undefined for a packet that is no `open`. */
export function answerOpening(
  packet: Buffer,
  identity: IdentityKey,
  random: Random,
): { challenge: Buffer; agreement: Agreement } | undefined {
  if (packet.length !== HANDSHAKE_BYTES || packet[0] !== PacketType.open || packet[1] !== VERSION) return undefined
  const theirs = packet.subarray(2, 2 + KEY_BYTES)
  const fresh = generateX25519(random)
  const shared = x25519(fresh.secretKey, theirs)
  if (!shared) return undefined
  const agreement = new Agreement('listener', shared, Buffer.concat([theirs, fresh.publicKey, identity.publicKey]))
  const proof = sealPacket(agreement.sendKey, PacketType.challenge, 0, identity.sign(agreement.statement('challenge')))
  return { challenge: Buffer.concat([Buffer.of(PacketType.challenge), fresh.publicKey, proof]), agreement }
}
