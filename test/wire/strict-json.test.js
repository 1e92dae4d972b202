import assert from 'node:assert/strict'
import canonicalize from 'canonicalize'
import fc from 'fast-check'
import { canonicalJson } from '../../dist/wire/jcs.js'
import { parseStrictJson } from '../../dist/wire/strict-json.js'
import { forAll, nested, profileJson, refuses } from '../support/wire-properties.js'

const PROFILE = 'ERR_INVALID_JSON_PROFILE'
const OUTSIDE = {
  null: ['null'],
  'plain integer': ['1.0', '0.5', '1e3', '1E3', '-1e-1'],
  beyond: ['-0', '9007199254740992', '-9007199254740992'],
  'repeats a key': ['{"a":1,"a":1}', '{"a":1,"\\u0061":2}', '{"a":{"b":1},"a":{}}', '{"__proto__":1,"__proto__":2}'],
  'lone surrogate': ['"\\ud800"', '{"\\udc00":1}'],
}

describe('strict JSON', () => {
  it('reads every value within the profile, however it is spaced', () => {
    forAll(profileJson, fc.nat(2), (value, indent) => {
      assert.deepEqual(parseStrictJson(Buffer.from(JSON.stringify(value, null, indent))), value)
    })
  })

  it('refuses each violation by name, wherever it is', () => {
    for (const [reason, texts] of Object.entries(OUTSIDE)) {
      forAll(profileJson, fc.constantFrom(...texts), (neighbour, text) => {
        refuses(() => parseStrictJson(`[${JSON.stringify(neighbour)},{"k":${text}}]`), PROFILE, new RegExp(reason))
      })
    }
  })

  it('refuses what is not one JSON value in UTF-8, without quoting it', () => {
    for (const text of ['', '{', '1 2', '{}x', '[1,]', '01', '+1', "'a'", '"\n"', '\ufeff{}', '{"secret":secret}']) {
      refuses(() => parseStrictJson(Buffer.from(text)), PROFILE, /^The JSON is malformed\.$/)
    }
    for (const hex of ['22ff22', '22c0af22', '22eda08022']) {
      refuses(() => parseStrictJson(Buffer.from(hex, 'hex')), PROFILE, /UTF-8/)
    }
  })

  it('takes 64 levels and no more, and counts no bracket in a string', () => {
    assert.equal(JSON.stringify(parseStrictJson(nested(64, '"[["'))), nested(64, '"[["'))
    for (const depth of [65, 500_000]) refuses(() => parseStrictJson(nested(depth)), PROFILE, /deeper than 64/)
  })
})

describe('canonical JSON', () => {
  it('agrees with the canonicalize package, and reads back as the same value', () => {
    // That package takes any member called toJSON for a method.
    const comparable = profileJson.filter((value) => !JSON.stringify(value).includes('"toJSON"'))
    forAll(comparable, (value) => assert.equal(canonicalJson(value), canonicalize(value)))
    forAll(profileJson, (value) => assert.deepEqual(parseStrictJson(canonicalJson(value)), value))
  })

  it('sorts by UTF-16 code units, and leaves out undefined members', () => {
    const value = { '\ufb33': 1, '😀': 2, 9: 3, 10: 4, '': undefined }
    assert.equal(canonicalJson(value), '{"10":4,"9":3,"😀":2,"\ufb33":1}')
  })
})
