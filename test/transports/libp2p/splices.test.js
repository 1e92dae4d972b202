// The listener's side of /maep/splice/1.0.0, byte by byte as docs/relay-protocol.md gives it. Plain connections stand
// in for circuits.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import fc from 'fast-check'
import { startNode } from '../../support/nodes.js'
import { bodiesOf } from '../../support/observing.js'
import { framed } from '../../support/reference-maep.js'
import { eventually } from '../../support/waiting.js'
import { contactOf } from '../../support/wire-peer.js'

const SPLICE = '/maep/splice/1.0.0'
const [OPENING, PART, HANDOVER] = [0, 1, 2]

const u32 = (value) => Buffer.from(value.toString(16).padStart(8, '0'), 'hex')
const record = (type, ...content) => {
  const bytes = Buffer.concat([Buffer.of(type), ...content])
  return Buffer.concat([u32(bytes.length), bytes])
}

/** Writes on a new stream of the peer's latest connection. `records()` is what the node has written there. */
async function openLeg(peer, ...records) {
  const stream = await peer.connection.newStream(SPLICE)
  let received = Buffer.alloc(0)
  stream.addEventListener('message', ({ data }) => (received = Buffer.concat([received, data.subarray()])))
  stream.send(Buffer.concat(records))
  return { stream, records: () => split(received) }
}

function split(bytes) {
  if (bytes.length < 4 || bytes.length < 4 + bytes.readUInt32BE()) return []
  const end = 4 + bytes.readUInt32BE()
  return [bytes.subarray(4, end), ...split(bytes.subarray(end))]
}

async function finish(leg) {
  await eventually(() => leg.records().at(-1)?.[0] === HANDOVER, 'the handover of the node')
  await leg.stream.close()
}

const hungUpOn = (peer) => eventually(() => peer.connection.status !== 'open', 'the node hanging up')

describe('the splice protocol', () => {
  it('takes a frame that is cut at any places, with a hello on the first connection only', async () => {
    const node = await startNode()
    const peer = await contactOf(node)
    const sent = []
    const cutsOfAFrame = fc.uniqueArray(fc.integer({ min: 1, max: 500 }), { minLength: 1, maxLength: 2 })
    const arrives = fc.asyncProperty(cutsOfAFrame, async (cuts) => {
      const [id, bytes] = [randomBytes(16), framed(peer.event(sent.push(sent.length) - 1))]
      const edges = [0, ...cuts.sort((a, b) => a - b), bytes.length]
      for (let at = 1; at < edges.length; at++) {
        await (at === 1 ? peer.hello() : peer.dial())
        const part = record(PART, bytes.subarray(edges[at - 1], edges[at]))
        await finish(await openLeg(peer, record(OPENING, id, u32(10_000)), part, record(HANDOVER, u32(0))))
      }
      assert.deepEqual(await bodiesOf(node, sent.length), sent)
    })
    await fc.assert(arrives, { seed: 1, numRuns: 2, examples: [[[2]]] })
  })

  it('keeps to its share, says how much is waiting, and goes on where it stopped', async () => {
    const node = await startNode()
    const peer = await contactOf(node)
    const [id, body] = [randomBytes(16), 'x'.repeat(3000)]
    await peer.hello()
    const first = await openLeg(peer, record(OPENING, id, u32(1000)))
    await node.send('peer', body)
    await eventually(() => first.records().length === 2)
    first.stream.send(record(HANDOVER, u32(0)))
    await finish(first)
    const [start, handover] = first.records()
    assert.ok(start.length < 1000)

    await peer.dial()
    const second = await openLeg(peer, record(OPENING, id, u32(100_000)))
    const rest = await eventually(() => second.records()[0])
    assert.equal(handover.readUInt32BE(1), rest.length - 1)
    const [frame] = split(Buffer.concat([start.subarray(1), rest.subarray(1)]))
    assert.equal(peer.read(JSON.parse(frame)).payload.body, body)
  })

  it('hangs up on a link that is another peer’s or nobody’s, and on a malformed record', async () => {
    const node = await startNode()
    const [owner, other] = [await contactOf(node, 'owner'), await contactOf(node, 'other')]
    const opening = (id) => record(OPENING, id, u32(10_000))
    const id = randomBytes(16)
    await owner.hello()
    await openLeg(owner, opening(id), record(PART, framed(owner.event('mine'))))
    await bodiesOf(node, 1)

    for (const [peer, linkId] of [
      [other, id],
      [owner, randomBytes(16)],
    ]) {
      await peer.dial()
      await openLeg(peer, opening(linkId), record(PART, framed(peer.event('no hello')))).catch(() => {})
      await hungUpOn(peer)
    }
    for (const bad of [record(9, u32(0)), record(PART), record(HANDOVER), u32(0), u32(2 ** 21)]) {
      await other.hello()
      await openLeg(other, opening(randomBytes(16)), bad)
      await hungUpOn(other)
    }
    assert.deepEqual(await bodiesOf(node), ['mine'])
  })
})
