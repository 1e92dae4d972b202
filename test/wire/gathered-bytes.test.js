import assert from 'node:assert/strict'
import fc from 'fast-check'
import { GatheredBytes } from '../../dist/wire/gathered-bytes.js'

describe('gathered bytes', () => {
  it('are their chunks in order, and keep none of them', () => {
    const property = fc.property(fc.array(fc.uint8Array({ maxLength: 300 })), (chunks) => {
      const expected = Buffer.concat(chunks)
      const gathered = new GatheredBytes()
      for (const chunk of chunks) {
        gathered.add(chunk)
        chunk.fill(0)
      }
      assert.deepEqual(gathered.bytes, expected)
    })
    fc.assert(property, { seed: 1 })
  })

  it('take at most twice their size when they come one at a time', () => {
    const gathered = new GatheredBytes()
    for (let count = 0; count < 70_000; count++) gathered.add(Buffer.of(count))
    assert.equal(gathered.bytes.length, 70_000)
    assert.ok(gathered.bytes.buffer.byteLength <= 140_000)
  })
})
