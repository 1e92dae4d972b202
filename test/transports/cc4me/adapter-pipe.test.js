import assert from 'node:assert/strict'
import fc from 'fast-check'
import { MAX_PAYLOAD_BYTES } from 'maepd/cc4me'
import { MAX_PACKET_BYTES, PostPipe, postShape } from '../../../dist/transports/cc4me/adapter/post-pipe.js'

/** A pipe whose posts reach another through `pass(post, take)`. */
function pipePair(pass) {
  const seen = { packets: [], closed: 0 }
  const far = new PostPipe(assert.fail, () => {})
  far.sink = { receive: (packet) => void seen.packets.push(packet), closed: () => seen.closed++ }
  const post = async (fields) => {
    const text = JSON.stringify({ ...fields, pipe: 'p' })
    assert.ok(text.length <= MAX_PAYLOAD_BYTES)
    await pass(postShape.parse(JSON.parse(text)), (each) => far.take(each))
  }
  return { near: new PostPipe(post, () => {}), seen }
}

describe('a pipe of CC4Me posts', () => {
  it('keeps any packets whole and in order, although every post is replayed', async () => {
    const sizes = fc.array(fc.oneof(fc.integer({ min: 1, max: 200 }), fc.constant(MAX_PACKET_BYTES)), { maxLength: 16 })
    const property = fc.asyncProperty(sizes, fc.constantFrom(0, 1500), async (large, tiny) => {
      const { near, seen } = pipePair((post, take) => take(post).then(() => take(post)))
      const packets = [...large, ...Array(tiny).fill(1)].map((size, index) => Buffer.alloc(size, index))
      for (const packet of packets) void near.send(packet)
      await near.close()
      assert.deepEqual(seen, { packets, closed: 1 })
    })
    await fc.assert(property, { seed: 7, numRuns: 20 })
  })

  it('closes at a gap, and takes nothing from beyond it', async () => {
    const { near, seen } = pipePair((post, take) => post.seq === 1 || take(post))
    for (const text of ['first', 'lost', 'third', 'fourth']) await near.send(Buffer.from(text))
    assert.deepEqual(seen, { packets: [Buffer.from('first')], closed: 1 })
  })
})
