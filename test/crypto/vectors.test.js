import assert from 'node:assert/strict'
import { readCard, signCard } from '../../dist/contacts/card.js'
import { decodeInviteToken, encodeInviteToken } from '../../dist/contacts/invite-token.js'
import { fingerprintOf, peerIdOf } from '../../dist/contacts/peer-id.js'
import { publicPrekey, signPrekey } from '../../dist/contacts/prekey-bundle.js'
import { agreementPublicKey, IdentityKey } from '../../dist/crypto/identity-key.js'
import { x25519KeyPair } from '../../dist/crypto/primitives.js'
import { advance, messageKey } from '../../dist/crypto/ratchet/chain.js'
import { decrypt, encrypt, initiatorRatchet, responderRatchet } from '../../dist/crypto/ratchet/ratchet.js'
import { initiate, respond } from '../../dist/crypto/x3dh.js'
import { clearFields, encodeRefusal, encodeSealed, readEnvelope, readSignature } from '../../dist/wire/envelope.js'
import { encodeFrames } from '../../dist/wire/frames.js'
import { canonicalJson } from '../../dist/wire/jcs.js'
import { decodePayload, encodePayload } from '../../dist/wire/payload.js'
import { parseStrictJson } from '../../dist/wire/strict-json.js'
import { referenceVectors } from '../support/reference-vectors.js'
import { VECTORS } from '../support/vectors.js'

const bytes = (text) => Buffer.from(text, 'hex')
const hex = (buffer) => buffer.toString('hex')
const { parties } = VECTORS
const keys = { alice: new IdentityKey(bytes(parties.alice.seed)), bob: new IdentityKey(bytes(parties.bob.seed)) }
const signedPrekey = x25519KeyPair(bytes(parties.bob.signed_prekey.secret))
const oneTime = x25519KeyPair(bytes(parties.bob.one_time_prekey.secret))

describe('proto/vectors.json', () => {
  it('is what the reference implementation computes', () => {
    assert.deepEqual(referenceVectors(), VECTORS)
  })

  it('gives the same keys, peer ids and fingerprints in the product', () => {
    for (const [name, { publicKey }] of Object.entries(keys)) {
      assert.equal(hex(publicKey), parties[name].ed25519_public)
      assert.equal(hex(agreementPublicKey(publicKey)), parties[name].x25519_public)
      assert.equal(peerIdOf(publicKey), parties[name].peer_id)
      assert.equal(fingerprintOf(publicKey), parties[name].fingerprint)
    }
  })

  it('gives the same canonical JSON, frame and refusal', () => {
    for (const { input, canonical } of VECTORS.jcs) assert.equal(canonicalJson(parseStrictJson(input)), canonical)
    assert.equal(hex(encodeFrames([Buffer.from(VECTORS.frame.content)])), VECTORS.frame.bytes)
    const value = parseStrictJson(VECTORS.refusal.signed)
    const envelope = readEnvelope(value)
    assert.equal(readSignature(value).signed.toString(), VECTORS.refusal.signing_input)
    assert.equal(
      encodeRefusal(envelope, { ...envelope.refusal, duplicate: undefined }, keys.bob.sign).toString(),
      VECTORS.refusal.signed,
    )
  })

  it('gives the same card and invite token', () => {
    const { card } = VECTORS.card
    const { peer_id: peerId, node_uuid: nodeUuid } = parties.bob
    const { addresses, issuedAt } = readCard(card, 0)
    const prekeyBundle = {
      signed_prekey: signPrekey(publicPrekey(signedPrekey.publicKey), Date.parse('2026-01-08'), keys.bob.sign),
      one_time_prekey: publicPrekey(oneTime.publicKey),
    }
    assert.deepEqual(signCard({ key: keys.bob, peerId, nodeUuid }, { addresses, issuedAt, prekeyBundle }), card)
    const { secret, expiry_sec: expirySec, token } = VECTORS.invite
    const invite = {
      identityKey: keys.bob.publicKey,
      peerId,
      secret: bytes(secret),
      expiresAt: expirySec * 1000,
      addresses,
    }
    assert.equal(encodeInviteToken(invite), token)
    assert.deepEqual(decodeInviteToken(token), invite)
  })

  for (const conversation of VECTORS.conversations) {
    it(`gives the same key schedule and envelopes ${conversation.name}`, () => {
      const oneTimePrekey = conversation.dh_outputs.length === 4 ? oneTime : undefined
      const ephemeral = x25519KeyPair(bytes(conversation.ephemeral.secret))
      const { shared_secret: secret, associated_data: identities, session_id: sessionId } = conversation
      const expected = { sharedSecret: bytes(secret), associatedData: bytes(identities), sessionId }
      const theirs = {
        identityKey: keys.bob.publicKey,
        signedPrekey: signedPrekey.publicKey,
        oneTimePrekey: oneTimePrekey?.publicKey,
      }
      assert.deepEqual(initiate({ identity: keys.alice, ephemeral }, theirs), expected)
      const first = { identityKey: keys.alice.publicKey, ephemeralKey: ephemeral.publicKey }
      assert.deepEqual(respond({ identity: keys.bob, signedPrekey, oneTimePrekey }, first), expected)

      const states = {
        alice: initiatorRatchet(bytes(secret), signedPrekey.publicKey),
        bob: responderRatchet(bytes(secret), signedPrekey),
      }
      const covering = (clear) => Buffer.concat([bytes(identities), Buffer.from(clear)])
      for (const step of conversation.order) {
        const message = conversation.messages[step.slice(5)]
        const { from } = message
        const envelope = readEnvelope(parseStrictJson(message.signed))
        if (step.startsWith('open')) {
          const to = from === 'alice' ? 'bob' : 'alice'
          const { ratchet, plaintext } = decrypt(states[to], envelope, covering(envelope.clear), 0)
          assert.equal(encodePayload(decodePayload(envelope.kind, plaintext)).toString(), message.plaintext)
          states[to] = ratchet
          continue
        }
        const clearOf = (header) => clearFields(envelope, { sessionId, header, prekey: envelope.prekey })
        const random = (length) => bytes(length === 32 ? message.ratchet_secret : message.nonce)
        const sealed = encrypt(states[from], Buffer.from(message.plaintext), (each) => covering(clearOf(each)), random)
        const clear = clearOf(sealed.header)
        const chain = { key: bytes(message.chain_key), index: sealed.header.index }
        states[from] = sealed.ratchet
        assert.equal(hex(sealed.ratchet.rootKey), message.root_key)
        assert.deepEqual(sealed.ratchet.sending, advance(chain))
        assert.equal(hex(messageKey(chain)), message.message_key)
        assert.equal(hex(covering(clear)), message.associated_data)
        assert.equal(encodeSealed(clear, sealed.ciphertext).toString(), message.unsigned)
        assert.equal(encodeSealed(clear, sealed.ciphertext, keys[from].sign).toString(), message.signed)
      }
    })
  }
})
