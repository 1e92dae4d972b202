import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { startPairedDaemons } from '../harness/homes.js'
import { atMost } from '../harness/report.js'
import { usageOf } from '../harness/usage.js'

/** Counted in sample lengths. By default that is 30 s, in which V8 gives back what start-up needed, and then 15 s. */
const SETTLING = 20
const WATCHING = 10

export async function measure(options) {
  const daemons = Object.values(await startPairedDaemons(options))
  await sleep(SETTLING * options.seconds * 1000)
  const before = daemons.map(({ pid }) => usageOf(pid))
  const start = performance.now()
  await sleep(WATCHING * options.seconds * 1000)
  const after = daemons.map(({ pid }) => usageOf(pid))
  const seconds = (performance.now() - start) / 1000
  for (const { node } of daemons) assert.equal((await node.status()).connected, 1, 'The daemons lost their link.')
  return [
    {
      measure: 'Idle daemon, resident',
      unit: 'MB',
      samples: after.map(({ residentMb }) => residentMb),
      must: [atMost(120)],
      aim: [atMost(90)],
    },
    {
      measure: 'Idle daemon, share of a core',
      unit: '%',
      samples: after.map(({ cpuSeconds }, index) => (100 * (cpuSeconds - before[index].cpuSeconds)) / seconds),
      must: [atMost(1)],
    },
  ]
}
