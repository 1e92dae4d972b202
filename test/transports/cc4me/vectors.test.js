// Values that the original SDK produced, with its clock and its nonces pinned.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { canonicalJson } from '../../../dist/transports/cc4me/protocol/canonical-json.js'
import { deriveSharedKey } from '../../../dist/transports/cc4me/protocol/encryption.js'
import {
  envelopeSigningInput,
  openEnvelope,
  readEnvelope,
  sealEnvelope,
} from '../../../dist/transports/cc4me/protocol/envelope.js'
import { PrivateKey, PublicKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { requestSigningInput, signRequest } from '../../../dist/transports/cc4me/protocol/request-signing.js'

const vectors = JSON.parse(readFileSync(new URL('vectors.json', import.meta.url)))
const privateKey = (name) => PrivateKey.from(Buffer.from(vectors.keys[name].privateKeyPkcs8Base64, 'base64'))
const publicKey = (name) => PublicKey.parse(vectors.keys[name].publicKeySpkiBase64)
const sharedKey = (own, peer) => deriveSharedKey(privateKey(own), publicKey(peer), [own, peer])
const rawHex = (key, type) => key.export({ type, format: 'der' }).subarray(-32).toString('hex')

describe('CC4Me vectors', () => {
  for (const [name, key] of Object.entries(vectors.keys)) {
    it(`the keys of ${name}`, () => {
      const own = PrivateKey.from(Buffer.from(key.seedHex, 'hex'))
      assert.equal(own.toPkcs8().toString('base64'), key.privateKeyPkcs8Base64)
      assert.equal(own.publicKey.text, key.publicKeySpkiBase64)
      assert.equal(publicKey(name).raw.toString('hex'), key.publicKeyRawHex)
      assert.equal(rawHex(own.agreementKey, 'pkcs8'), key.x25519PrivateHex)
      assert.equal(rawHex(publicKey(name).agreementKey, 'spki'), key.x25519PublicHex)
    })
  }

  for (const { agents, aesKeyHex } of vectors.sharedKeys) {
    it(`the shared key of ${agents.join(' and ')}, from both sides`, () => {
      assert.equal(sharedKey(...agents).toString('hex'), aesKeyHex)
      assert.equal(sharedKey(...agents.toReversed()).toString('hex'), aesKeyHex)
    })
  }

  for (const { name, inputJson, canonicalUtf8Hex } of vectors.canonicalJson) {
    it(`canonical JSON: ${name}`, () => {
      assert.equal(Buffer.from(canonicalJson(JSON.parse(inputJson))).toString('hex'), canonicalUtf8Hex)
    })
  }

  for (const { name, plaintext, nonceHex, signingInput, envelope } of vectors.envelopes) {
    it(`envelope: ${name}`, () => {
      const { sender, recipient, messageId } = envelope
      const now = Date.parse(envelope.timestamp)
      const letter = { sender, recipient, messageId, plaintext, now, nonce: Buffer.from(nonceHex, 'hex') }
      assert.deepEqual(
        sealEnvelope(letter, { own: privateKey(sender), shared: sharedKey(sender, recipient) }),
        envelope,
      )
      assert.equal(envelopeSigningInput(envelope), signingInput)
      const keys = { sender: publicKey(sender), shared: sharedKey(recipient, sender) }
      assert.equal(openEnvelope(readEnvelope(envelope, { recipient, now }), keys), plaintext)
    })
  }

  for (const { name, agent, method, target, body, signingInput, headers } of vectors.requests) {
    it(`request: ${name}`, () => {
      const request = { method, path: target, body }
      const { Authorization, 'X-Timestamp': timestamp } = headers
      assert.equal(requestSigningInput(request, timestamp), signingInput)
      assert.deepEqual(signRequest({ name: agent, key: privateKey(agent) }, request, Date.parse(timestamp)), {
        Authorization,
        'X-Timestamp': timestamp,
      })
    })
  }

  it('a broadcast', () => {
    const { key, body } = vectors.broadcast
    assert.equal(privateKey(key).sign(body.payload), body.signature)
    assert.ok(publicKey(key).verifies(body.payload, body.signature))
  })
})
