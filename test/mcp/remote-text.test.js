import assert from 'node:assert/strict'
import fc from 'fast-check'
import { Excerpts, inertJson, MAX_EXCERPT_CHARS } from '../../dist/mcp/remote-text.js'
import { forAll } from '../support/wire-properties.js'

describe('remote text for a model', () => {
  it('keeps its meaning, and has nothing invisible and nothing that ends a tag or a fence', () => {
    forAll(
      fc.string({
        unit: fc.oneof(fc.constantFrom(...'<>`\\"\n\u200b\ufe01\u3164\u{e0041}'), fc.string({ unit: 'binary' })),
      }),
      (text) => {
        const written = inertJson({ text })
        assert.deepEqual(JSON.parse(written), { text })
        assert.doesNotMatch(written, /[<>`\p{Cc}\p{Cf}\u3164]|\ufe01/u)
      },
    )
  })

  it('is cut by its written length, and never within a character', () => {
    for (const char of ['a', '"', '<', '😀', '\u{e0041}']) {
      const { untrusted, truncated } = new Excerpts().of('id', {}, { text: `a${char.repeat(MAX_EXCERPT_CHARS)}` })
      assert.ok(untrusted.text.isWellFormed())
      assert.ok(inertJson(untrusted.text).length <= MAX_EXCERPT_CHARS + 2)
      assert.equal(truncated.next_offset, untrusted.text.length)
    }
  })
})
