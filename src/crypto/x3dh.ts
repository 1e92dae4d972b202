// The X3DH Key Agreement Protocol, revision 1, with X25519, SHA-512 and the info string below.
import { MaepError } from '../wire/errors.js'
import { digest } from './digest.js'
import { agreementPublicKey, type IdentityKey } from './identity-key.js'
import { hkdfSha512, x25519, type KeyPair } from './primitives.js'
import { KEY_BYTES } from './sizes.js'

const INFO = 'MAEP-v2-X3DH'
/** §2.2: F leads the key material, and the salt is as many zeros as the hash is long. */
const F = Buffer.alloc(32, 0xff)
const SALT = Buffer.alloc(64)

export interface Agreement {
  sharedSecret: Buffer
  /** §3.3: the initiator's identity key, then the responder's, in their Ed25519 form. */
  associatedData: Buffer
  /** Follows from the handshake, so a replayed first message names the session that it already made. */
  sessionId: string
}

/** §3.3, Alice's side. The caller has verified the signature on the signed prekey. */
export function initiate(
  ours: { identity: IdentityKey; ephemeral: KeyPair },
  theirs: { identityKey: Buffer; signedPrekey: Buffer; oneTimePrekey?: Buffer },
): Agreement {
  const { secretKey: ephemeral, publicKey: ephemeralKey } = ours.ephemeral
  const outputs = [
    agree(ours.identity.agreementSecret(), theirs.signedPrekey),
    agree(ephemeral, agreementPublicKey(theirs.identityKey)),
    agree(ephemeral, theirs.signedPrekey),
  ]
  if (theirs.oneTimePrekey) outputs.push(agree(ephemeral, theirs.oneTimePrekey))
  return derive(outputs, ours.identity.publicKey, theirs.identityKey, ephemeralKey)
}

/** §3.4, Bob's side. */
export function respond(
  ours: { identity: IdentityKey; signedPrekey: KeyPair; oneTimePrekey?: KeyPair },
  theirs: { identityKey: Buffer; ephemeralKey: Buffer },
): Agreement {
  const outputs = [
    agree(ours.signedPrekey.secretKey, agreementPublicKey(theirs.identityKey)),
    agree(ours.identity.agreementSecret(), theirs.ephemeralKey),
    agree(ours.signedPrekey.secretKey, theirs.ephemeralKey),
  ]
  if (ours.oneTimePrekey) outputs.push(agree(ours.oneTimePrekey.secretKey, theirs.ephemeralKey))
  return derive(outputs, theirs.identityKey, ours.identity.publicKey, theirs.ephemeralKey)
}

function agree(secretKey: Buffer, publicKey: Buffer | undefined): Buffer {
  const shared = publicKey && x25519(secretKey, publicKey)
  if (!shared) throw new MaepError('ERR_PREKEY_INVALID', 'A key in the handshake is not a point of large order.')
  return shared
}

function derive(outputs: Buffer[], initiator: Buffer, responder: Buffer, ephemeralKey: Buffer): Agreement {
  const associatedData = Buffer.concat([initiator, responder])
  return {
    sharedSecret: hkdfSha512(Buffer.concat([F, ...outputs]), SALT, INFO, KEY_BYTES),
    associatedData,
    sessionId: `s_${digest('MAEP-v2-session', associatedData, ephemeralKey).toString('base64url', 0, 18)}`,
  }
}
