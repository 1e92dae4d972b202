import assert from 'node:assert/strict'
import fc from 'fast-check'
import { unwrapValue, wrapValue } from '../../dist/wire/application-value.js'
import { ExactNumber, parseJson, stringifyJson } from '../../dist/wire/exact-json.js'
import { parseStrictJson } from '../../dist/wire/strict-json.js'
import { anyJson, forAll, nested, refuses } from '../support/wire-properties.js'

const overTheWire = (value) => unwrapValue(parseStrictJson(JSON.stringify({ body: wrapValue(value) })).body)

describe('exact JSON', () => {
  it('reads as JSON.parse does wherever a double will do', () => {
    forAll(anyJson, (value) => assert.deepEqual(parseJson(JSON.stringify(value)), JSON.parse(JSON.stringify(value))))
  })

  it('keeps the digits of every other number, over the wire too', () => {
    const long = fc.bigInt({ min: -(10n ** 30n), max: 10n ** 30n }).map(String)
    const odd = fc.constantFrom('9007199254740993', '1e400', '1e-400', '0.1234567890123456789012')
    forAll(fc.oneof(long, odd), (token) => {
      const text = `{"__proto__":[${token},"${token}"],"n":${token}}`
      assert.equal(stringifyJson(overTheWire(parseJson(text))), text)
    })
  })

  it('refuses bad text without quoting it, more than 512 levels, and an ExactNumber that is no number', () => {
    refuses(() => parseJson('{"a": secret}'), 'ERR_PARSE', /^(?!.*secret)/)
    refuses(() => parseJson(nested(513)), 'ERR_PARSE', /512/)
    refuses(() => new ExactNumber('1,"admin":true'), 'ERR_INVALID_PARAMS')
    assert.throws(() => JSON.stringify(new ExactNumber('1')), TypeError)
  })
})

describe('$json wrapping', () => {
  it('carries any JSON unchanged within the profile', () => {
    forAll(anyJson, (value) => assert.deepEqual(overTheWire(value), value))
    for (const depth of [32, 33, 64, 512]) {
      assert.equal(JSON.stringify(overTheWire(JSON.parse(nested(depth)))), nested(depth))
    }
  })

  it('wraps only what is outside the profile or looks wrapped', () => {
    for (const value of [1, 'a', { a: [true] }, { $json: 1 }, { $json: '1', b: 2 }, [{ $json: '1' }]]) {
      assert.equal(wrapValue(value), value)
    }
    assert.deepEqual([null, [0.5], 2n ** 64n, { $json: '1' }, { $json: '1', b: undefined }].map(wrapValue), [
      { $json: 'null' },
      { $json: '[0.5]' },
      { $json: '18446744073709551616' },
      { $json: '{"$json":"1"}' },
      { $json: '{"$json":"1"}' },
    ])
  })

  it('refuses what JSON would change, and a value that would never end', () => {
    const cycle = []
    cycle.push(cycle)
    for (const value of [NaN, Infinity, undefined, new Date(), new Map(), Buffer.of(1), Array(1), () => {}, cycle]) {
      refuses(() => wrapValue([value]), 'ERR_INVALID_PARAMS', /not JSON/)
    }
    const shared = Array.from({ length: 60 }).reduce((branch) => [branch, branch], 1)
    refuses(() => wrapValue(shared), 'ERR_PAYLOAD_TOO_LARGE')
  })
})
