import assert from 'node:assert/strict'
import fc from 'fast-check'
import { fromBase64url } from '../../dist/wire/base64url.js'
import { ExactNumber, parseJson } from '../../dist/wire/exact-json.js'
import { Fields } from '../../dist/wire/fields.js'

describe('long base64url', () => {
  it('is accepted exactly when it encodes back to itself', () => {
    const damage = fc.tuple(fc.nat(), fc.constantFrom('', '+', '/', '=', ' ', '\n', 'Ł', 'é', 'B', '_', '.'), fc.nat(1))
    const property = fc.property(
      fc.uint8Array({ minLength: 800, maxLength: 810 }),
      damage,
      fc.boolean(),
      (bytes, [place, char, cut], atEnd) => {
        const clean = Buffer.from(bytes).toString('base64url')
        const at = atEnd ? clean.length - (place % 3) : place % clean.length
        const text = clean.slice(0, at) + char + clean.slice(at + cut)
        const lenient = Buffer.from(text, 'base64url')
        assert.deepEqual(fromBase64url(text), lenient.toString('base64url') === text ? lenient : undefined)
      },
    )
    fc.assert(property, { seed: 1, numRuns: 1500 })
  })
})

describe('a time on the wire', () => {
  const read = (at) => new Fields({ at }, 'test').time('at')

  it('must be a day that exists', () => {
    assert.equal(read('2028-02-29T23:59:59.123456789+01:00'), Date.UTC(2028, 1, 29, 22, 59, 59, 123))
    for (const at of ['2026-02-30T00:00:00Z', '2026-01-01T24:00:00Z', '9999-12-31T23:59:59-01:00']) {
      assert.throws(() => read(at), /RFC 3339/, at)
    }
  })
})

describe('a number with a fraction or an exponent', () => {
  it('keeps its digits unless they are those of a double', () => {
    for (const text of ['9007199254740993.0', '9007199254740993e0', '1.2345678e-320', '1e-400']) {
      assert.deepEqual(parseJson(text), new ExactNumber(text))
    }
    assert.deepEqual(parseJson('[0.10000000000000001, 5e-324, 0e9]'), [0.1, 5e-324, 0])
  })
})
