import assert from 'node:assert/strict'
import fc from 'fast-check'
import { decodeSavedText } from '../../dist/wire/saved-text.js'
import { forAll, refuses } from '../support/wire-properties.js'

describe('saved text', () => {
  it('reads UTF-8 and both orders of UTF-16, with and without a mark', () => {
    forAll(fc.string({ unit: 'binary' }), fc.constantFrom('', '\ufeff'), (rest, mark) => {
      const text = `{"${rest}`
      const little = () => Buffer.from(mark + text, 'utf16le')
      for (const bytes of [Buffer.from(mark + text), little(), little().swap16()]) {
        assert.equal(decodeSavedText(bytes, 'The file'), text)
      }
    })
    assert.equal(decodeSavedText(Buffer.alloc(0), 'The file'), '')
  })

  it('refuses another encoding instead of changing the text', () => {
    refuses(() => decodeSavedText(Buffer.from('café', 'latin1'), 'card.json'), 'ERR_PARSE', /^card.json is neither/)
  })
})
