// What Sessions does to seal and open, less the store: the envelope is written, parsed and used as associated data.
import { randomUUID } from 'node:crypto'
import { generateX25519 } from '../../../dist/crypto/primitives.js'
import { secureRandom } from '../../../dist/crypto/random.js'
import { decrypt, encrypt, initiatorRatchet, responderRatchet } from '../../../dist/crypto/ratchet/ratchet.js'
import { clearFields, encodeSealed, readEnvelope } from '../../../dist/wire/envelope.js'
import { parseStrictJson } from '../../../dist/wire/strict-json.js'

/** Gives `pass(from, plaintext)`, which seals at party 0 or 1, and gives what the other opened. */
export function converse() {
  const [secret, identities, prekey] = [secureRandom(32), secureRandom(64), generateX25519(secureRandom)]
  const ratchets = [initiatorRatchet(secret, prekey.publicKey), responderRatchet(Buffer.from(secret), prekey)]
  const peerIds = ratchets.map(() => `12D3KooW${secureRandom(22).toString('hex')}`)
  const sessionId = `s_${secureRandom(18).toString('base64url')}`
  const associatedData = (clear) => Buffer.concat([identities, Buffer.from(clear)])
  return (from, plaintext) => {
    const to = 1 - from
    const now = Date.now()
    const heading = {
      msgId: randomUUID(),
      from: peerIds[from],
      to: peerIds[to],
      kind: 'event',
      createdAt: now,
      ttlSec: 604_800,
    }
    let clear
    const sealed = encrypt(
      ratchets[from],
      plaintext,
      (header) => associatedData((clear = clearFields(heading, { sessionId, header }))),
      secureRandom,
    )
    ratchets[from] = sealed.ratchet
    const envelope = readEnvelope(parseStrictJson(encodeSealed(clear, sealed.ciphertext)))
    const opened = decrypt(ratchets[to], envelope, associatedData(envelope.clear), now)
    ratchets[to] = opened.ratchet
    return opened.plaintext
  }
}
