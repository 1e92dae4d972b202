import assert from 'node:assert/strict'
import fc from 'fast-check'
import { ExecQueue, FAILURES_IN_ORDER } from '../../dist/cli/exec-queue.js'
import { forAll } from '../support/wire-properties.js'

/** Runs messages, each [sender, times that it fails], on a clock of its own. Gives every run as {seq, at, ok}. */
function play(messages, { runMs = 0, until = Infinity } = {}) {
  const queue = new ExecQueue()
  // Twice, as after a restart of the daemon.
  for (const [seq, [from]] of [...messages.entries(), ...messages.entries()]) queue.add(seq, `id${seq}`, from)
  const runs = []
  for (let now = 0; now < until;) {
    const next = queue.take(now)
    if (typeof next === 'number') {
      assert.ok(next > now)
      now = next
      continue
    }
    const ok = next.failures >= messages[next.seq][1]
    runs.push({ seq: next.seq, at: now, ok })
    now += runMs
    if (ok) queue.finish(next)
    else queue.fail(next, now, runMs)
  }
  return runs
}

describe('the queue of inbox --exec', () => {
  it("succeeds once with every message, and keeps a sender's order through passing faults", () => {
    forAll(fc.array(fc.tuple(fc.constantFrom('a', 'b', 'c'), fc.nat(6))), fc.nat(3000), (messages, runMs) => {
      const done = play(messages, { runMs }).flatMap(({ seq, ok }) => (ok ? seq : []))
      assert.deepEqual(
        done.toSorted((a, b) => a - b),
        [...messages.keys()],
      )
      for (const sender of 'abc') {
        const ordered = done.filter((seq) => messages[seq][0] === sender && messages[seq][1] < FAILURES_IN_ORDER)
        assert.ok(ordered.every((seq, index) => index === 0 || seq > ordered[index - 1]))
      }
    })
  })

  it('takes senders in turn', () => {
    const order = play([...'aaabbc'].map((from) => [from, 0])).map(({ seq }) => seq)
    assert.deepEqual(order, [0, 3, 5, 1, 4, 2])
  })

  it("backs off to 15 minutes, and lets others and then the sender's own go ahead", () => {
    const runs = play([
      ['a', 13],
      ['a', 0],
      ['b', 0],
    ])
    const times = (wanted) => runs.flatMap(({ seq, at }) => (seq === wanted ? at / 1000 : []))
    const gaps = times(0).flatMap((at, index, all) => (index > 0 ? at - all[index - 1] : []))
    assert.deepEqual(gaps, [1, 2, 4, 8, 16, 32, 64, 128, 256, 512, 900, 900, 900])
    assert.deepEqual([times(1), times(2)], [[3], [0]])
  })

  it('gives a message that hangs no more than half of the time', () => {
    const starts = play([['a', 4]], { runMs: 600_000 }).map(({ at }) => at / 600_000)
    assert.deepEqual(starts, [0, 2, 4, 6, 8])
  })

  it('runs a broken command at most twice a second for a sender, however long its backlog', () => {
    const runs = play(Array(2000).fill(['a', Infinity]), { until: 1_000_000 })
    assert.ok(runs.length > 1000 && runs.length <= 2000, String(runs.length))
  })

  it("runs one of a sender's messages at a time", () => {
    const queue = new ExecQueue()
    ;[...'aab'].forEach((from, seq) => queue.add(seq, `id${seq}`, from))
    assert.deepEqual([queue.take(0).seq, queue.take(0).seq, queue.take(0)], [0, 2, Infinity])
  })
})
