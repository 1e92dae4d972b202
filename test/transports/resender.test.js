import assert from 'node:assert/strict'
import { Runtime } from '../../dist/runtime/runtime.js'
import { MAX_UNSENT_BYTES, Outlet } from '../../dist/transports/carrier/outlet.js'
import { Resender, WINDOW_PACKETS } from '../../dist/transports/carrier/resender.js'

/** A resender with that many packets, whose one timer fires on `tick`. */
function resenderWith(count) {
  const rig = { sent: [], waits: [], failures: 0, tick: undefined }
  const after = (delayMs, task) => {
    rig.waits.push(delayMs)
    rig.tick = () => ((rig.tick = undefined), task())
    return () => (rig.tick = undefined)
  }
  rig.resender = new Resender(
    new Runtime({ clock: { after } }),
    ([number]) => rig.sent.push(number),
    () => rig.failures++,
  )
  for (let number = 0; number < count; number++) rig.resender.add(number, Buffer.of(number))
  return rig
}

describe("the carrier's resender", () => {
  it('keeps to its window, and heeds no ack of what it has not sent', () => {
    const { resender, sent } = resenderWith(100)
    assert.equal(sent.splice(0).length, WINDOW_PACKETS)
    resender.acknowledged(99)
    resender.acknowledged(2)
    assert.deepEqual(sent, [64, 65])
  })

  it('sends a missing packet again once, at the third ack that names it', () => {
    const rig = resenderWith(6)
    rig.resender.acknowledged(1)
    for (let repeat = 0; repeat < 4; repeat++) rig.resender.acknowledged(1)
    assert.deepEqual(rig.sent.slice(6), [1])
    rig.resender.acknowledged(6)
    assert.equal(rig.tick, undefined)
  })

  it('backs off, and gives up on a peer that never answers', () => {
    const rig = resenderWith(1)
    while (rig.tick) rig.tick()
    assert.deepEqual(rig.waits, [100, 200, 400, 800, 1600, ...Array(8).fill(2000)])
    assert.deepEqual([rig.sent.length, rig.failures], [13, 1])
  })

  it('gives up on a peer that leaves too much untaken, as a reliable pipe does', () => {
    const rig = resenderWith(1)
    const huge = Buffer.alloc(MAX_UNSENT_BYTES)
    rig.resender.add(1, huge)
    assert.equal(rig.failures, 1)

    const outlet = new Outlet({ send: () => new Promise(() => {}) }, () => rig.failures++)
    for (const packet of [huge, Buffer.of(1), Buffer.of(2)]) outlet.send(packet)
    assert.equal(rig.failures, 2)
  })
})
