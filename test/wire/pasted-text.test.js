import assert from 'node:assert/strict'
import fc from 'fast-check'
import { pastedObject, pastedSignedObjects } from '../../dist/wire/pasted-json.js'
import { pastedValue } from '../../dist/wire/pasted-text.js'
import { decodeSavedText } from '../../dist/wire/saved-text.js'
import { forAll, refuses } from '../support/wire-properties.js'
import {
  crlf,
  curlyQuotes,
  fenced,
  inLetter,
  noBreakSpaces,
  quoted,
  someOf,
  trailingSpaces,
  zeroWidth,
} from './pasting.js'

const SETTINGS = { listen: ['/ip4/127.0.0.1/tcp/0'], routes: { 'my bob': [] }, path: 'C:\\a {b}', mdns: false, days: 9 }

describe('a pasted object', () => {
  it('reads like the clean one', () => {
    const habits = someOf(curlyQuotes, zeroWidth, fenced, inLetter, quoted, quoted, noBreakSpaces, trailingSpaces, crlf)
    forAll(habits, (paste) =>
      assert.deepEqual(JSON.parse(pastedObject(paste(JSON.stringify(SETTINGS, null, 2)))), SETTINGS),
    )
    assert.equal(pastedObject('`{"a": [1, 2,],}`'), '{"a":[1,2]}')
  })

  it('keeps what is meant in its strings', () => {
    const value = { path: '> “a”\u00a0b\u200c ``` //' }
    for (const text of [JSON.stringify(value), fenced(JSON.stringify(value))])
      assert.deepEqual(JSON.parse(pastedObject(text)), value)
  })

  it('is refused, by line and cause, where a reading would be a guess', () => {
    const mistakes = [
      ['{\n"a": "wrap\nped"\n}', /^line 2 ends inside a string/],
      ['{\n"a": 1\n2\n}', /^line 3 lacks a comma/],
      ['{\n"a": 1\n"b": 2\n}', /^line 3 lacks a comma/],
      ['{\n// why\n"a": 1}', /^line 2 has a comment/],
      ["{\n'a': 1}", /^line 2 has single quotes/],
      ['{\n"a": True}', /^line 2 has text that is not in "quotes"/],
      ['{\n"a": "C:\\Users"}', /^line 2 has a lone \\/],
      ['{\n"a": [1', /cut short/],
      ['{"a": 1}\n"always_sign": true', /^line 2 has JSON outside the braces/],
      ['{"a": 1}\n{"a": 2}', /^line 2 has JSON outside the braces/],
      ['"routes": {}', /no line begins with the "{"/],
    ]
    for (const [text, cause] of mistakes) refuses(() => pastedObject(text), 'ERR_PARSE', cause)
  })

  it('gives a result or a parse error for any text', () => {
    forAll(fc.string({ unit: fc.constantFrom(...'{}[]:,"“”\\\n> 1a`') }), (text) => {
      for (const read of [pastedObject, pastedSignedObjects]) {
        try {
          read(text)
        } catch (error) {
          assert.equal(error.symbol, 'ERR_PARSE', error.stack)
        }
      }
    })
  })
})

describe('a pasted value', () => {
  it('reads like the typed one', () => {
    const inQuotes = (text) => `“${text}”`
    const apostrophes = (text) => text.replace("'", '’')
    forAll(someOf(apostrophes, inQuotes, zeroWidth, fenced, quoted, noBreakSpaces, trailingSpaces, crlf), (paste) =>
      assert.equal(pastedValue(paste("it's a horse > staple")), "it's a horse > staple"),
    )
    assert.equal(pastedValue('two\r\nlines\r\n'), 'two\nlines')
  })
})

describe('a text that was saved twice', () => {
  it('loses a byte order mark that became letters, and is refused as UTF-32', () => {
    assert.equal(decodeSavedText(Buffer.from('ï»¿{}'), 'It'), '{}')
    refuses(() => decodeSavedText(Buffer.from('fffe00007b000000', 'hex'), 'It'), 'ERR_PARSE', /UTF-32/)
  })
})
