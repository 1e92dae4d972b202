// A daemon with every transport on, and peers that come and go. Retention takes up to 90 days, so after each round of
// traffic every clock skips a day. It passes if the hub's last quarter shows no growth over the one before.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { logPath } from '../../dist/node/home.js'
import { DAY, MINUTE } from '../../dist/wire/limits.js'
import { median } from '../bench/harness/sampling.js'
import { cleanUp } from '../support/cleanup.js'
import { Dice } from '../support/dice.js'
import { Days } from './days.js'
import { buildWorld } from './world.js'

const { values } = parseArgs({
  options: {
    minutes: { type: 'string', default: '20' },
    days: { type: 'string', default: '400' },
    seed: { type: 'string', default: '1' },
  },
})
const [minutes, days, seed] = [values.minutes, values.days, values.seed].map(Number)
const TRANSPORTS = ['cc4me', 'courier', 'libp2p', 'maep-v1', 'mailbox', 'mls', 'relay', 'ueps', 'vkrpc']
/** The most that each may grow from the third quarter to the fourth. */
const ALLOWED = { heap: 1.05, resident: 1.1, descriptors: 1.1, handles: 1.1, database: 1.1 }

try {
  const world = await buildWorld()
  const life = new Days(world, new Dice(seed))
  await life.foundGroup()
  const start = performance.now()
  const samples = []
  for (let day = 1; day <= days; day++) {
    await life.live(day, { everyoneHome: day === days })
    // Paced, so that timers which run on real time get their minutes too.
    await sleep(Math.max(0, start + (day / days) * minutes * MINUTE - performance.now()))
    samples.push(await world.sample())
    if (day % 20 === 0)
      console.log(`day ${day}: ${JSON.stringify(samples.at(-1), (_, value) => value.toFixed?.(1) ?? value)}`)
    await world.skip(DAY)
  }
  const taken = ((performance.now() - start) / MINUTE).toFixed(1)
  console.log(
    `${days} days in ${taken} minutes: ${life.arrived} messages arrived once, and ${life.calls} calls were answered`,
  )

  const quarter = (number, measure) =>
    median(samples.slice(((number - 1) * days) / 4, (number * days) / 4).map((each) => each[measure]))
  const table = Object.keys(ALLOWED).map((measure) => [
    measure,
    [1, 2, 3, 4].map((number) => Number(quarter(number, measure).toFixed(1))),
  ])
  console.table(Object.fromEntries(table))
  assert.deepEqual([...life.vias].sort(), TRANSPORTS)
  assert.doesNotMatch(readFileSync(logPath(world.home), 'utf8'), /"level":"error"/)
  const growing = Object.keys(ALLOWED).filter((measure) => quarter(4, measure) > quarter(3, measure) * ALLOWED[measure])
  assert.deepEqual(growing, [])
} finally {
  await cleanUp()
}
