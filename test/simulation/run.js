// Runs many seeds, a worker to a core: run.js [--seeds 10000] [--first 1] [--workers N], or run.js --seed N to see one.
// With --groups it runs the scenario of a group, and by default 2000 seeds.
import { once } from 'node:events'
import { availableParallelism } from 'node:os'
import { parseArgs } from 'node:util'
import { isMainThread, parentPort, Worker, workerData } from 'node:worker_threads'
import { simulateGroup } from './group-scenario.js'
import { simulate } from './scenario.js'

function readOptions() {
  const names = ['seeds', 'first', 'workers', 'seed']
  const counts = Object.fromEntries(names.map((name) => [name, { type: 'string' }]))
  const { groups, ...values } = parseArgs({ options: { ...counts, groups: { type: 'boolean' } } }).values
  const options = { groups, seeds: groups ? 2000 : 10_000, first: 1, workers: availableParallelism() }
  for (const [name, text] of Object.entries(values)) {
    if (!/^[1-9]\d{0,8}$/.test(text)) throw new Error(`--${name} must be a whole number above 0, not "${text}".`)
    options[name] = Number(text)
  }
  return options
}

async function showOne({ seed, groups }) {
  const { violations, counts } = await (groups ? simulateGroup : simulate)(seed, { trace: console.log })
  console.table(counts)
  console.log(violations.join('\n') || `Seed ${seed} passes.`)
  return violations.length === 0
}

async function runMany({ seeds, first, workers, groups }) {
  const startedAt = Date.now()
  const totals = {}
  let [done, failed] = [0, 0]
  const note = ({ seed, violations, counts }) => {
    for (const [what, count] of Object.entries(counts)) totals[what] = (totals[what] ?? 0) + count
    if (violations.length > 0) {
      failed++
      console.log(`Seed ${seed} fails (repeat it with ${groups ? '--groups ' : ''}--seed ${seed}): ${violations[0]}`)
    }
    if (++done % 1000 === 0) console.log(`${done} seeds, ${failed} failed`)
  }
  await Promise.all(
    Array.from({ length: workers }, (_, index) => {
      const share = { from: first + index, to: first + seeds, step: workers, groups }
      return once(new Worker(new URL(import.meta.url), { workerData: share }).on('message', note), 'exit')
    }),
  )
  console.table(Object.fromEntries(Object.entries(totals).sort()))
  console.log(`${done - failed} of ${seeds} seeds pass, in ${Math.round((Date.now() - startedAt) / 1000)} s.`)
  return done - failed === seeds
}

if (isMainThread) {
  const options = readOptions()
  process.exitCode = (await (options.seed ? showOne(options) : runMany(options))) ? 0 : 1
} else {
  const run = workerData.groups ? simulateGroup : simulate
  for (let seed = workerData.from; seed < workerData.to; seed += workerData.step) {
    const outcome = await run(seed).catch((error) => ({ violations: [error.stack], counts: {} }))
    parentPort.postMessage({ seed, ...outcome })
  }
}
