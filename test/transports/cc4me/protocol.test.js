import assert from 'node:assert/strict'
import { createPrivateKey, createPublicKey, generateKeyPairSync } from 'node:crypto'
import { readdirSync, readFileSync } from 'node:fs'
import { inspect } from 'node:util'
import { ed25519, ED25519_TORSION_SUBGROUP } from '@noble/curves/ed25519.js'
import fc from 'fast-check'
import { canonicalJson } from '../../../dist/transports/cc4me/protocol/canonical-json.js'
import { isOnCurve, toMontgomery } from '../../../dist/transports/cc4me/protocol/edwards.js'
import { decrypt, deriveSharedKey, encrypt } from '../../../dist/transports/cc4me/protocol/encryption.js'
import {
  openEnvelope,
  readEnvelope,
  sealEnvelope,
  signEnvelope,
} from '../../../dist/transports/cc4me/protocol/envelope.js'
import { PrivateKey, PublicKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { isPeerName, isUsername } from '../../../dist/transports/cc4me/protocol/names.js'
import { parseRelayTime, relayTime } from '../../../dist/transports/cc4me/protocol/time.js'

const holds = (numRuns, ...property) => fc.assert(fc.property(...property), { seed: 4, numRuns })
const bytes32 = fc.uint8Array({ minLength: 32, maxLength: 32 }).map(Buffer.from)
const spkiOf = (rawHex) => Buffer.from(`302a300506032b6570032100${rawHex}`, 'hex').toString('base64')
const fails = (action, fault) => assert.throws(action, { name: 'Cc4meProtocolError', fault })

describe('CC4Me keys', () => {
  it('agree with another implementation on which points exist, and on their X25519 form', () => {
    holds(100, bytes32, (point) => {
      assert.equal(isOnCurve(point), ed25519.utils.isValidPublicKey(point, false))
      if (isOnCurve(point)) assert.deepEqual(toMontgomery(point), Buffer.from(ed25519.utils.toMontgomery(point)))
    })
  })

  it('give both sides one key, which depends on the names', () => {
    holds(15, bytes32, bytes32, (one, other) => {
      const [a, b] = [PrivateKey.from(one), PrivateKey.from(other)]
      const shared = deriveSharedKey(a, PublicKey.parse(b.publicKey.text), ['a', 'b'])
      assert.deepEqual(deriveSharedKey(b, a.publicKey, ['b', 'a']), shared)
      assert.notDeepEqual(deriveSharedKey(b, a.publicKey, ['b', 'c']), shared)
    })
  })

  it('refuse points of small order, unreduced ones, other kinds of key and other spellings', () => {
    const { text, raw } = PrivateKey.generate().publicKey
    const x25519 = generateKeyPairSync('x25519').publicKey.export({ type: 'spki', format: 'der' }).toString('base64')
    const points = [
      ...ED25519_TORSION_SUBGROUP,
      `ee${'ff'.repeat(30)}7f`,
      `01${'00'.repeat(30)}80`,
      `02${'00'.repeat(31)}`,
    ]
    for (const key of [...points.map(spkiOf), x25519, raw.toString('base64'), text.slice(0, -1), `${text}\n`, '']) {
      fails(() => PublicKey.parse(key), 'key')
    }
  })

  it('read a private key in each usual form, and never print it', () => {
    const key = PrivateKey.generate()
    const object = createPrivateKey({ key: key.toPkcs8(), format: 'der', type: 'pkcs8' })
    const pem = object.export({ format: 'pem', type: 'pkcs8' }).replaceAll('\n', '\r\n')
    for (const form of [key, object, pem, key.toPkcs8(), ` ${key.toPkcs8().toString('base64')}\n`]) {
      assert.equal(PrivateKey.from(form).publicKey.text, key.publicKey.text)
    }
    for (const wrong of [createPublicKey(object), key.publicKey.text, Buffer.alloc(48), undefined]) {
      fails(() => PrivateKey.from(wrong), 'key')
    }
    assert.deepEqual(Object.keys(key), ['publicKey'])
    assert.doesNotMatch(inspect(key, { showHidden: true }), /seed/)
  })

  it('come from node:crypto alone', () => {
    const folder = new URL('../../../src/transports/cc4me/protocol/', import.meta.url)
    const source = readdirSync(folder).map((file) => readFileSync(new URL(file, folder), 'utf8'))
    const imports = new Set(source.join().match(/(?<=from ')(?!\.\/)[^']+/g))
    assert.deepEqual([...imports].sort(), [
      '../../../wire/errors.js',
      '../../../wire/limits.js',
      'node:buffer',
      'node:crypto',
    ])
  })
})

describe('CC4Me canonical JSON', () => {
  const reversed = (_key, value) =>
    value?.constructor === Object ? Object.fromEntries(Object.entries(value).reverse()) : value

  it('keeps the value, whatever the order of its keys', () => {
    const texts = fc.json({ maxDepth: 4 }).filter((text) => !/__proto__|-0/.test(text))
    holds(200, texts, (text) => {
      assert.deepEqual(JSON.parse(canonicalJson(JSON.parse(text))), JSON.parse(text))
      assert.equal(canonicalJson(JSON.parse(text, reversed)), canonicalJson(JSON.parse(text)))
    })
  })

  it('refuses a key that others would leave unsigned, and endless nesting', () => {
    fails(() => canonicalJson(JSON.parse('{"a":[{"__proto__":1}]}')), 'malformed')
    fails(() => canonicalJson(JSON.parse('['.repeat(10_000) + ']'.repeat(10_000))), 'malformed')
  })
})

describe('a CC4Me envelope', () => {
  const [alice, bob] = [1, 2].map((fill) => PrivateKey.from(Buffer.alloc(32, fill)))
  const shared = deriveSharedKey(alice, bob.publicKey, ['alice', 'bob'])
  const now = Date.parse('2026-02-17T12:00:00Z')
  const letter = { sender: 'alice', recipient: 'bob', messageId: 'm-1', plaintext: '{"text":"hi"}', now }
  const seal = (changes) => sealEnvelope({ ...letter, ...changes }, { own: alice, shared })
  const open = (value) =>
    openEnvelope(readEnvelope(value, { recipient: 'bob', now }), { sender: alice.publicKey, shared })
  const resigned = (changes) => signEnvelope({ ...seal(), ...changes }, alice)

  it('carries any JSON', () => {
    holds(40, fc.json({ stringUnit: 'binary' }), (plaintext) => {
      assert.equal(open(JSON.parse(JSON.stringify(seal({ plaintext })))), plaintext)
    })
  })

  it('is refused with a protocol error after any change to any field', () => {
    const envelope = seal({ extra: { later: 'addition' } })
    holds(300, fc.constantFrom(...Object.keys(envelope), 'unknown'), fc.jsonValue(), (field, value) => {
      fc.pre(value !== envelope[field])
      assert.throws(() => open({ ...envelope, [field]: value }), { name: 'Cc4meProtocolError' })
    })
    holds(50, fc.jsonValue(), (value) => assert.throws(() => open(value), { name: 'Cc4meProtocolError' }))
  })

  it('may have a later minor version, and a time up to 5 minutes off', () => {
    for (const envelope of [resigned({ version: '2.7' }), seal({ now: now - 300_000 }), seal({ now: now + 300_000 })]) {
      assert.equal(open(envelope), letter.plaintext)
    }
  })

  it('names what is wrong with it, even under a good signature', () => {
    const { payload } = seal()
    for (const version of ['3.0', '20.0', '1.9', '2x']) fails(() => open(resigned({ version })), 'version')
    for (const timestamp of ['soon', '2026-02-17T12:00:00', '2026-02-17T12:05:01Z', '2026-02-17T11:54:59Z']) {
      fails(() => open(resigned({ timestamp })), 'timestamp')
    }
    fails(() => open(resigned({ recipient: 'carol' })), 'recipient')
    fails(() => open(resigned({ type: 'broadcast' })), 'type')
    fails(() => open(resigned({ groupId: 'g' })), 'type')
    fails(() => open(resigned({ messageId: 'm-2' })), 'decryption')
    fails(() => open(resigned({ payload: { ...payload, nonce: 'AAAA' } })), 'malformed')
    fails(() => open(resigned({ payload: { ...payload, ciphertext: 'AAAA' } })), 'malformed')
    fails(() => open(resigned({ payload: encrypt(shared, Buffer.of(0xff), 'm-1') })), 'malformed')
    fails(() => open(signEnvelope(seal(), bob)), 'signature')
  })

  it('has a new nonce each time', () => {
    const [first, second] = [encrypt(shared, 'x', 'id'), encrypt(shared, 'x', 'id')]
    assert.notEqual(first.nonce, second.nonce)
    assert.deepEqual(decrypt(shared, first, 'id'), decrypt(shared, second, 'id'))
  })
})

describe('CC4Me names and times', () => {
  it("are narrower for a new agent than for another relay's", () => {
    const names = ['r2-d_2', 'BMO', '-x', 'a'.repeat(33), 'batch', 'a'.repeat(65), 'a/b', 'a\n', '']
    assert.deepEqual(names.filter(isUsername), names.slice(0, 1))
    assert.deepEqual(names.filter(isPeerName), names.slice(0, 5))
  })

  it("read a relay's time as UTC", () => {
    assert.equal(relayTime(Date.UTC(2026, 1, 17, 3, 45, 0, 999)), '2026-02-17 03:45:00')
    assert.equal(parseRelayTime('2026-02-17 03:45:00'), Date.UTC(2026, 1, 17, 3, 45))
  })
})
