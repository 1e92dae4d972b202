import assert from 'node:assert/strict'
import { Dispatcher, Intent, SCORE_HALF_LIFE_MS, SourceScores } from '../../../dist/transports/ueps/index.js'

describe('the UEPS dispatcher', () => {
  const frame = (intent, threatScore = 0) => ({ intent, threatScore })

  it('gives a frame to the latest handler of its intent, and to no other', () => {
    const dispatcher = new Dispatcher()
      .handle(Intent.compute, () => 'first')
      .handle(Intent.compute, (_, context) => `second for ${context}`)
      .handle(Intent.custom, () => assert.fail('not a catch-all'))
    assert.equal(dispatcher.dispatch(frame(0x20), 'alice'), 'second for alice')
    assert.throws(() => dispatcher.dispatch(frame(Intent.rehab)), { code: 'UEPS_UNKNOWN_INTENT', message: /0x30/ })
    dispatcher.unhandle(Intent.compute)
    assert.throws(() => dispatcher.dispatch(frame(0x20)), { code: 'UEPS_UNKNOWN_INTENT' })
    assert.throws(() => dispatcher.dispatch(), { code: 'UEPS_INVALID_ARGUMENT' })
  })

  it('passes 50,000 and drops 50,001, before it looks for a handler', () => {
    const { dispatch } = new Dispatcher().handle(Intent.handshake, () => 'handled')
    assert.equal(dispatch(frame(0x01, 50_000)), 'handled')
    assert.throws(() => dispatch(frame(0x01, 50_001)), { code: 'UEPS_THREAT_EXCEEDED' })
    assert.throws(() => dispatch(frame(0x02, 50_001)), { code: 'UEPS_THREAT_EXCEEDED' })
    assert.throws(() => new Dispatcher({ threshold: 10 }).dispatch(frame(1, 11)), { code: 'UEPS_THREAT_EXCEEDED' })
  })

  it("lets a handler's error through", () => {
    const { dispatch } = new Dispatcher().handle(1, () => JSON.parse('{'))
    assert.throws(() => dispatch(frame(1)), SyntaxError)
  })
})

describe('UEPS source scores', () => {
  it('rise by 100, stop at 65,535, and halve with time', () => {
    let now = 0
    const scores = new SourceScores(() => now)
    const offend = (times) => Array.from({ length: times }, () => scores.noteBadHmac('a'))
    offend(500)
    assert.deepEqual([scores.of('a'), scores.isHostile('a'), scores.of('b')], [50_000, false, 0])
    offend(1)
    assert.equal(scores.isHostile('a'), true)
    now += SCORE_HALF_LIFE_MS
    assert.deepEqual([scores.of('a'), scores.isHostile('a')], [25_050, false])
    offend(1000)
    assert.equal(scores.of('a'), 65_535)
  })

  it('forget the oldest of too many sources', () => {
    const scores = new SourceScores(() => 0)
    for (let source = 0; source <= 4096; source++) scores.noteBadHmac(String(source))
    assert.deepEqual([scores.of('0'), scores.of('1')], [0, 100])
  })
})
