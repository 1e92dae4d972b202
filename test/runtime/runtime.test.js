import assert from 'node:assert/strict'
import { getEventListeners } from 'node:events'
import { mock } from 'node:test'
import { systemClock } from '../../dist/runtime/clock.js'
import { RateLimit } from '../../dist/runtime/rate-limit.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { Signal } from '../../dist/runtime/signal.js'
import { Timer } from '../../dist/runtime/timer.js'
import { MaepError } from '../../dist/wire/errors.js'
import { DAY } from '../../dist/wire/limits.js'
import { defer } from '../support/cleanup.js'
import { Dice } from '../support/dice.js'
import { VirtualTime } from '../support/virtual-time.js'

function virtualRuntime() {
  const [time, errors] = [new VirtualTime(), []]
  const log = { error: ({ err }) => errors.push(err.message) }
  return { time, errors, runtime: new Runtime({ clock: time.clock(), random: new Dice(1).bytes, log }) }
}

describe('Runtime', () => {
  it('logs failed background work, except for a full disk and a stopped node', async () => {
    const { runtime, time, errors } = virtualRuntime()
    runtime.run(() => assert.fail('thrown'))
    runtime.after(5, () => Promise.reject(new Error('rejected')))
    for (const symbol of ['ERR_STORAGE', 'ERR_CLOSED']) runtime.soon(() => Promise.reject(new MaepError(symbol, 'No.')))
    await time.pass(10)
    assert.deepEqual(errors, ['thrown', 'rejected'])
  })

  it('runs nothing that was cancelled, and nothing once it has stopped', async () => {
    const { runtime, time } = virtualRuntime()
    const ran = []
    runtime.after(1, () => void ran.push('in time'))
    runtime.after(1, () => void ran.push('cancelled'))()
    runtime.after(9, () => void ran.push('pending'))
    await time.pass(5)
    runtime.soon(() => void ran.push('soon'))
    runtime.stop()
    runtime.after(1, () => void ran.push('late'))
    await time.pass(DAY)
    assert.deepEqual([ran, runtime.signal.reason.symbol], [['in time'], 'ERR_CLOSED'])
  })

  it('spreads jitter from half of a delay to all of it', () => {
    const { runtime } = virtualRuntime()
    const delays = Array.from({ length: 2000 }, () => runtime.jitter(100))
    assert.deepEqual([Math.min(...delays), Math.max(...delays)], [50, 100])
  })

  it('makes distinct ids that sort by age', async () => {
    const { runtime, time } = virtualRuntime()
    const ids = []
    for (; ids.length < 50; await time.pass(1)) ids.push(runtime.newId())
    assert.deepEqual(ids.toSorted(), ids)
    assert.notEqual(runtime.newId(), runtime.newId())
  })
})

describe('Timer', () => {
  it('is pending at most once', async () => {
    const { runtime, time } = virtualRuntime()
    const [start, fired] = [time.now, []]
    const timer = new Timer(runtime, () => void fired.push([time.now - start, timer.pending]))
    timer.set(10)
    timer.set(30)
    assert.ok(timer.pending)
    await time.pass(100)
    timer.set(10)
    timer.clear()
    await time.pass(100)
    assert.deepEqual(fired, [[30, false]])
  })
})

describe('systemClock', () => {
  it('waits longer than setTimeout can', () => {
    mock.timers.enable({ apis: ['setTimeout'] })
    defer(() => mock.timers.reset())
    const ran = []
    systemClock.after(30 * DAY, () => ran.push('kept'))
    const cancel = systemClock.after(30 * DAY, () => ran.push('cancelled'))
    for (let day = 0; day < 29; day++) mock.timers.tick(DAY)
    assert.deepEqual(ran, [])
    cancel()
    mock.timers.tick(2 * DAY)
    assert.deepEqual(ran, ['kept'])
  })
})

describe('Signal', () => {
  it('tells each listener until it leaves', () => {
    const [signal, heard] = [new Signal(), []]
    const leave = signal.on((value) => heard.push(`first ${value}`))
    signal.on((value) => heard.push(`second ${value}`))
    signal.emit(1)
    leave()
    signal.emit(2)
    assert.deepEqual(heard, ['first 1', 'second 1', 'second 2'])
  })

  it('ends a wait at the next emission or at an abort, and leaves no listener', async () => {
    const [signal, abort] = [new Signal(), new AbortController()]
    const emitted = signal.next(abort.signal)
    signal.emit()
    await emitted
    assert.deepEqual(getEventListeners(abort.signal, 'abort'), [])
    const aborted = signal.next(abort.signal)
    abort.abort(new Error('enough'))
    await assert.rejects(aborted, /enough/)
    await assert.rejects(signal.next(abort.signal), /enough/)
  })
})

describe('RateLimit', () => {
  it('allows a burst for each key, refills up to it, and gains nothing from a clock set back', () => {
    let now = 10_000
    const limit = new RateLimit({ now: () => now }, { burst: 3, refillMs: 100 })
    const allowed = (key) => Array.from({ length: 10 }, () => limit.take(key)).filter(Boolean).length
    assert.deepEqual([allowed('a'), allowed('b')], [3, 3])
    now += 250
    assert.equal(allowed('a'), 2)
    now -= 5000
    assert.equal(allowed('a'), 0)
    now += DAY
    assert.equal(allowed('a'), 3)
  })

  it('forgets the least recently used key beyond 4,096', () => {
    const limit = new RateLimit({ now: () => 0 }, { burst: 1, refillMs: 100 })
    for (let key = 0; key <= 4096; key++) limit.take(`${key}`)
    assert.deepEqual([limit.take('1'), limit.take('0')], [false, true])
  })
})
