import assert from 'node:assert/strict'
import fc from 'fast-check'
import { recoverId } from '../../../dist/transports/maep-v1/messages.js'
import { PushWindow } from '../../../dist/transports/maep-v1/push-window.js'
import { readPush, readV1Push, writePush } from '../../../dist/wire/push.js'
import { SESSION } from './v1-peer.js'

const RUNS = { seed: 1, numRuns: 300 }

describe('the formats of MAEP v1', () => {
  it('write any body under any topic as a push that both versions read, unless there is no text', () => {
    const text = fc.string({ unit: fc.constantFrom('a', '"', ' ', '\n', '\u0085', 'é', '😀') })
    const bodies = fc.oneof(fc.jsonValue(), text, fc.record({ text }), fc.record({ text, more: fc.jsonValue() }))
    const topics = fc.constantFrom(undefined, 'notes', ' dm.reply.v1 ', 'Chat.Message')
    fc.assert(
      fc.property(bodies, topics, (body, topic) => {
        const write = () => writePush({ msgId: 'id', createdAt: 0, topic, body }, SESSION).params
        const given =
          typeof body === 'string' ? body : Object.keys(body ?? {}).join() === 'text' ? body.text : undefined
        const expected = given?.replace(/^[ \n\u0085]+|[ \n\u0085]+$/g, '')
        if (expected === '') return assert.throws(write, /text is blank/)
        const push = readV1Push(write())
        assert.deepEqual(readPush(write()), push)
        if (expected === undefined) assert.equal(JSON.stringify(JSON.parse(push.body.text)), JSON.stringify(body))
        else assert.equal(push.body.text, expected)
        assert.equal(push.body.session_id, topic === 'notes' ? undefined : SESSION)
      }),
      RUNS,
    )
  })

  it("recover a request's id whatever stands beside and after it, and never throw", () => {
    const ids = fc.oneof(
      fc.maxSafeInteger(),
      fc.string().map((text) => `x${text}`),
    )
    fc.assert(
      fc.property(ids, fc.jsonValue(), fc.string(), (id, params, tail) => {
        assert.equal(recoverId(Buffer.from(JSON.stringify({ params, id }) + tail)), id)
        assert.equal(recoverId(Buffer.from(`[${tail}`)), undefined)
      }),
      RUNS,
    )
  })

  it('let no more than 120 pushes into any minute, and hold none back for nothing', () => {
    fc.assert(
      fc.property(fc.array(fc.nat(600), { minLength: 400, maxLength: 400 }), (gaps) => {
        let now = 0
        const window = new PushWindow({ now: () => now })
        const times = []
        for (const gap of gaps) {
          now += gap
          const waitMs = window.waitMs('peer')
          now += waitMs
          const sinceOldest = now - (times.at(-120) ?? -Infinity)
          assert.ok(waitMs > 0 ? sinceOldest === 60_000 : sinceOldest >= 60_000)
          const countedAt = window.count('peer')
          now += gap % 50
          window.count('peer', countedAt)
          times.push(now)
        }
      }),
      { ...RUNS, numRuns: 20 },
    )
  })
})
