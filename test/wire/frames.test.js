import assert from 'node:assert/strict'
import fc from 'fast-check'
import { decodeFrames, encodeFrames } from '../../dist/wire/frames.js'
import { framed } from '../support/reference-maep.js'
import { cut } from '../support/wire-properties.js'

async function decoded(chunks, frames = []) {
  const source = (async function* () {
    yield* chunks
  })()
  for await (const frame of decodeFrames(source)) frames.push(Buffer.from(frame.subarray()))
  return frames
}

describe('frames', () => {
  it('come out as they went in, wherever the stream is cut', async () => {
    const frames = fc.array(fc.uint8Array({ maxLength: 300, size: 'max' }).map((bytes) => Buffer.from(bytes)))
    const property = fc.asyncProperty(frames, fc.array(fc.nat()), async (sent, places) => {
      const bytes = encodeFrames(sent)
      assert.deepEqual(bytes, Buffer.concat(sent.map(framed)))
      assert.deepEqual(await decoded(cut(bytes, places)), sent)
    })
    await fc.assert(property, { seed: 2026 })
  })

  it('may have 1 MiB, and a longer one is refused before another byte is read', async () => {
    assert.equal((await decoded([framed(Buffer.alloc(2 ** 20))]))[0].length, 2 ** 20)
    for (const length of ['00100001', '80000000', 'ffffffff']) {
      const earlier = []
      const chunks = (function* () {
        yield Buffer.concat([framed('ok'), Buffer.from(length, 'hex')])
        assert.fail('it read on')
      })()
      await assert.rejects(decoded(chunks, earlier), { symbol: 'ERR_PAYLOAD_TOO_LARGE' })
      assert.deepEqual(earlier.map(String), ['ok'])
    }
  })

  it('are kept in few pieces, even if they come a byte at a time', async () => {
    const sent = [Buffer.from(Array.from({ length: 5000 }, (_, index) => index)), Buffer.from('next')]
    const bytes = encodeFrames(sent)
    let given = 0
    const drip = (async function* () {
      while (given < bytes.length) yield bytes.subarray(given, ++given)
    })()
    const frames = []
    for await (const frame of decodeFrames(drip)) frames.push([Buffer.from(frame.subarray()), [...frame].length, given])
    assert.deepEqual(frames, [
      [sent[0], 5, 5004],
      [sent[1], 1, 5012],
    ])
  })

  it('are never given in part', async () => {
    for (let length = 1; length < 9; length++) {
      const frames = []
      await Promise.allSettled([decoded([framed('whole').subarray(0, length)], frames)])
      assert.deepEqual(frames, [])
    }
  })
})
