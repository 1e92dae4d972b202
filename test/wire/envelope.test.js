import assert from 'node:assert/strict'
import fc from 'fast-check'
import { clearFields, encodeSealed, KINDS, readEnvelope, readSignature } from '../../dist/wire/envelope.js'
import { parseStrictJson } from '../../dist/wire/strict-json.js'
import { b64, without } from '../support/reference-maep.js'
import { VECTORS } from '../support/vectors.js'
import { forAll, refuses } from '../support/wire-properties.js'

const SEALED = JSON.parse(VECTORS.conversations[0].messages[0].signed)
const REFUSAL = JSON.parse(VECTORS.refusal.signed)
const PARAMS = 'ERR_INVALID_PARAMS'

const id = fc.stringMatching(/^[A-Za-z0-9_-]{1,64}$/)
const bytes = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength }).map((array) => Buffer.from(array))
const counter = fc.integer({ min: 0, max: 2 ** 32 - 1 })
const record = (model) => fc.record(model, { noNullPrototype: true })
const optional = (arbitrary) => fc.option(arbitrary, { nil: undefined })
const envelopes = record({
  msgId: id,
  from: id,
  to: id,
  kind: fc.constantFrom(...KINDS),
  createdAt: fc.integer({ min: 0, max: Date.parse('9999-12-31') }),
  ttlSec: fc.integer({ min: 1, max: 2_592_000 }),
  sessionId: id,
  header: record({ ratchetKey: bytes(32, 32), previousCount: counter, index: counter }),
  prekey: optional(record({ ephemeralKey: bytes(32, 32), signedPrekeyId: id, oneTimePrekeyId: optional(id) })),
  ciphertext: bytes(28, 99),
})

describe('envelopes', () => {
  it('read back as written, with the same associated data and signed bytes', () => {
    forAll(envelopes, (envelope) => {
      const clear = clearFields(envelope, envelope)
      let signed
      const sign = (message) => (signed = message) && Buffer.alloc(64, 7)
      const value = parseStrictJson(encodeSealed(clear, envelope.ciphertext, sign))
      assert.deepEqual(readEnvelope(value), { ...envelope, clear })
      assert.deepEqual(readSignature(value), { signed, signature: Buffer.alloc(64, 7) })
    })
  })

  it('cover unknown fields, and do not depend on the order of fields', () => {
    const shuffled = Object.fromEntries(Object.entries(SEALED).reverse())
    assert.equal(readEnvelope(shuffled).clear, readEnvelope(SEALED).clear)
    for (const name of ['aaa', 'zzz', '__proto__']) {
      const extended = { ...SEALED, [name]: 1 }
      assert.ok(readEnvelope(extended).clear.includes(`"${name}":1`))
      assert.ok(readSignature(extended).signed.includes(`"${name}":1`))
    }
  })

  it('name the field that is missing or wrong', () => {
    for (const field of Object.keys(without(SEALED, 'sig', 'prekey'))) {
      refuses(() => readEnvelope(without(SEALED, field)), PARAMS, new RegExp(`envelope.${field} `))
    }
    for (const [field, values] of Object.entries({
      msg_id: ['', 'a/b', 'x'.repeat(65), 7],
      kind: ['toString', 1],
      created_at: ['2026-01-01', '2026-01-01T00:00:00', '2026-13-01T00:00:00Z', 0],
      ttl_sec: [0, 2_592_001, '1'],
      ciphertext: [b64(Buffer.alloc(27)), `${b64(Buffer.alloc(28))}==`, '+'.repeat(40), `${'A'.repeat(37)}B`],
      header: [[], { ...SEALED.header, n: -1 }, { ...SEALED.header, pn: 2 ** 32 }, { ...SEALED.header, dh: 'AAAA' }],
      prekey: [true, without(SEALED.prekey, 'spk_id'), { ...SEALED.prekey, opk_id: '' }],
    })) {
      for (const value of values) refuses(() => readEnvelope({ ...SEALED, [field]: value }), PARAMS, new RegExp(field))
    }
    refuses(() => readSignature({ ...SEALED, sig: '' }), PARAMS, /sig/)
    refuses(() => readEnvelope({ v: 3 }), 'ERR_UNSUPPORTED_PROTOCOL')
  })

  it('hold 256 KiB of plaintext and no more', () => {
    const holding = (length) => readEnvelope({ ...SEALED, ciphertext: b64(Buffer.alloc(length + 28)) })
    assert.equal(holding(262_144).ciphertext.length, 262_172)
    refuses(() => holding(262_145), 'ERR_PAYLOAD_TOO_LARGE')
  })

  it("bound a refusal's ids and words", () => {
    const changed = (changes) => readEnvelope({ ...REFUSAL, refusal: { ...REFUSAL.refusal, ...changes } }).refusal
    refuses(() => readEnvelope({ ...REFUSAL, kind: 'event' }), PARAMS, /kind/)
    refuses(() => changed({ msg_ids: Array(2049).fill('a') }), PARAMS, /msg_ids/)
    const { error } = changed({ error: { message: 'x'.repeat(5000) } })
    assert.deepEqual([error.symbol, error.details.length], ['ERR_HANDLER_FAILED', 2000])
  })
})
