import assert from 'node:assert/strict'
import fc from 'fast-check'
import { FRAGMENT_HEADER_BYTES, readFragment, Reassembler, splitFrame } from '../../dist/wire/fragments.js'

const SEEDED = { seed: 8, numRuns: 200 }
/** The packets of a frame of that many parts, ten bytes each. */
const packetsOf = (id, parts = 2) => splitFrame(Buffer.alloc(10 * parts, id), FRAGMENT_HEADER_BYTES + 10, id)

function watched(limits) {
  const dropped = []
  return Object.assign(new Reassembler(limits, (sender, id) => dropped.push(`${sender}${id}`)), { dropped })
}

describe('fragments', () => {
  it('give back every frame, in whatever order and with whatever repeats the packets come', () => {
    const frames = fc.array(fc.uint8Array({ maxLength: 200, size: 'max' }), { minLength: 1, maxLength: 4 })
    fc.assert(
      fc.property(frames, fc.integer({ min: 9, max: 80 }), fc.infiniteStream(fc.nat()), (sent, size, dice) => {
        // The same id from different senders, which must not mix.
        const packets = sent.flatMap((frame, sender) =>
          splitFrame(frame, size, 7).map((packet) => ({ sender, packet, place: dice.next().value })),
        )
        const reassembler = new Reassembler()
        const got = []
        for (const { sender, packet, place } of packets.sort((a, b) => a.place - b.place)) {
          assert.ok(packet.length <= size)
          assert.equal(got[sender], undefined)
          got[sender] = reassembler.add(String(sender), packet, 0)
          if (!got[sender] && place % 2) assert.equal(reassembler.add(String(sender), packet, 0), undefined)
        }
        assert.deepEqual(
          got,
          sent.map((frame) => Buffer.from(frame)),
        )
        assert.equal(reassembler.unfinished, 0)
      }),
      SEEDED,
    )
  })

  it('stay within their limits for any packets at all', () => {
    const header = fc
      .tuple(fc.nat(9), fc.nat(3), fc.nat(3))
      .map(([id, index, count]) => [0, 0, 0, id, 0, index, 0, count])
    const packet = fc.oneof(
      fc.uint8Array(),
      fc.tuple(header, fc.uint8Array()).map(([head, part]) => Uint8Array.of(...head, ...part)),
    )
    fc.assert(
      fc.property(fc.array(packet, { maxLength: 60, size: 'max' }), (packets) => {
        const reassembler = new Reassembler({ maxFrameBytes: 12, maxFramesPerSender: 3 })
        for (const each of packets) {
          assert.ok((reassembler.add('a', each, 0)?.length ?? 0) <= 12)
          assert.ok(reassembler.unfinished <= 3)
        }
      }),
      SEEDED,
    )
  })

  it("drop a sender's own oldest frame when it has too many or too much, and nobody else's", () => {
    for (const limits of [{ maxFramesPerSender: 2 }, { maxBytesPerSender: 300 }]) {
      const reassembler = watched(limits)
      reassembler.add('b', packetsOf(1)[0], 0)
      for (const id of [1, 2, 3]) reassembler.add('a', packetsOf(id)[0], 0)
      assert.deepEqual(reassembler.dropped, ['a1'])
      assert.deepEqual(reassembler.add('b', packetsOf(1)[1], 0), Buffer.alloc(20, 1))
    }
  })

  it('drop the oldest of all beyond the total, one that is too large, and one that has gone quiet', () => {
    const crowded = watched({ maxBytes: 300 })
    for (const sender of 'abc') crowded.add(sender, packetsOf(1)[0], 0)
    assert.deepEqual(crowded.dropped, ['a1'])

    const small = watched({ maxFrameBytes: 25 })
    for (const packet of packetsOf(1, 3)) assert.equal(small.add('a', packet, 0), undefined)
    assert.deepEqual([small.dropped, small.unfinished], [['a1'], 0])

    const hasty = watched({ maxAgeMs: 100 })
    hasty.add('a', packetsOf(1, 3)[0], 0)
    hasty.add('a', packetsOf(2, 3)[0], 0)
    hasty.add('a', packetsOf(1, 3)[1], 99)
    hasty.expire(100)
    assert.deepEqual(hasty.dropped, ['a2'])
  })

  it('refuse a frame that needs too many packets, and a packet that is no fragment', () => {
    assert.equal(splitFrame(Buffer.alloc(65_535), 9, 1).length, 65_535)
    assert.throws(() => splitFrame(Buffer.alloc(65_536), 9, 1), { symbol: 'ERR_PAYLOAD_TOO_LARGE' })
    assert.throws(() => splitFrame(Buffer.alloc(1), 8, 1), { symbol: 'ERR_PAYLOAD_TOO_LARGE' })
    assert.equal(readFragment(Buffer.alloc(7)), undefined)
    assert.equal(readFragment(Buffer.from('0000000100020002', 'hex')), undefined)
  })
})
