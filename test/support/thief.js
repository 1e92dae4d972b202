// Tries the keys of a copied home on recorded frames.
import { IdentityKey } from '../../dist/crypto/identity-key.js'
import { chacha20Poly1305, x25519KeyPair } from '../../dist/crypto/primitives.js'
import { advance, messageKey } from '../../dist/crypto/ratchet/chain.js'
import { turnRoot } from '../../dist/crypto/ratchet/root.js'
import { respond } from '../../dist/crypto/x3dh.js'
import { readEnvelope } from '../../dist/wire/envelope.js'
import { decodePayload } from '../../dist/wire/payload.js'
import { parseStrictJson } from '../../dist/wire/strict-json.js'

const ROOT_TURNS = 2
const KEYS_PER_CHAIN = 8

/**
 * The bodies of the recorded messages that `secrets` open. It ignores the ratchet's rules, which bind no thief: each
 * root key is turned with each private key and each public key on the wire, and each message key meets each frame.
 */
export function openedWith(secrets, frames, peerIdentityKey) {
  const envelopes = frames.map(({ envelope }) => readEnvelope(parseStrictJson(Buffer.from(JSON.stringify(envelope)))))
  const sealed = envelopes.filter(({ ciphertext }) => ciphertext)
  const identity = new IdentityKey(secrets.seed)
  const ratchets = secrets.sessions.map(({ ratchet }) => ratchet)
  const privateKeys = [...secrets.signedPrekeys.values(), ...ratchets.flatMap(({ ownKey }) => ownKey?.secretKey ?? [])]
  const publicKeys = distinct(sealed.map(({ header }) => header.ratchetKey))

  const chains = ratchets.flatMap(({ sending, receiving }) => [sending, receiving].filter(Boolean))
  const handshakes = sealed.flatMap(({ prekey }) => sharedSecretOf(prekey, secrets, identity, peerIdentityKey) ?? [])
  let roots = distinct([...ratchets.map(({ rootKey }) => rootKey), ...handshakes])
  for (let turn = 0; turn < ROOT_TURNS; turn++) {
    const turned = roots.flatMap((root) =>
      privateKeys.flatMap((own) => publicKeys.map((other) => turnRoot(root, own, other))),
    )
    chains.push(...turned.map(({ chain }) => chain))
    roots = turned.map(({ rootKey }) => rootKey)
  }

  const keys = [...secrets.skippedKeys, ...chains.flatMap(messageKeysOf)]
  const [{ associatedData }] = secrets.sessions
  return sealed
    .filter(({ kind }) => kind === 'event')
    .flatMap(({ ciphertext, clear }) => {
      const bound = Buffer.concat([associatedData, Buffer.from(clear)])
      const key = keys.find((each) => chacha20Poly1305.open(each, ciphertext, bound))
      return key ? [decodePayload('event', chacha20Poly1305.open(key, ciphertext, bound)).body] : []
    })
}

/** Without the one-time prekey if that is gone, which gives a wrong secret. */
function sharedSecretOf(header, { signedPrekeys, oneTimePrekeys }, identity, identityKey) {
  const signed = signedPrekeys.get(header?.signedPrekeyId)
  if (!signed) return undefined
  const oneTime = oneTimePrekeys.get(header.oneTimePrekeyId)
  const ours = { identity, signedPrekey: x25519KeyPair(signed), oneTimePrekey: oneTime && x25519KeyPair(oneTime) }
  return respond(ours, { identityKey, ephemeralKey: header.ephemeralKey }).sharedSecret
}

function messageKeysOf(chain) {
  const keys = []
  for (let link = chain; keys.length < KEYS_PER_CHAIN; link = advance(link)) keys.push(messageKey(link))
  return keys
}

function distinct(buffers) {
  return [...new Map(buffers.map((buffer) => [buffer.toString('hex'), buffer])).values()]
}
