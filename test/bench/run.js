// Measures maepd beside its alternatives, on loopback. See docs/performance.md.
import { tmpdir } from 'node:os'
import { resolve } from 'node:path'
import { Command, InvalidArgumentError } from 'commander'
import { cleanUp } from '../support/cleanup.js'
import { describeMachine } from './harness/machine.js'
import { LABELS } from './harness/pair.js'
import { installPeers } from './harness/peers.js'
import { judge, table } from './harness/report.js'

const ROWS = ['calls', 'one-way', 'latency', 'ratchet', 'large', 'idle', 'cli', 'scale']
const CONTENDERS = Object.keys(LABELS)

const listOf = (known) => (text) => {
  const names = text.split(',')
  if (names.every((name) => known.includes(name))) return names
  throw new InvalidArgumentError(`Choose from ${known.join(', ')}.`)
}
const numberIn = (least, most) => (text) => {
  if (Number(text) >= least && Number(text) <= most) return Number(text)
  throw new InvalidArgumentError(`Give a number from ${least} to ${most}.`)
}

const options = new Command('npm run bench --')
  .option('--only <rows>', 'the rows to measure', listOf(ROWS), ROWS)
  .option('--contenders <names>', 'who runs beside the baseline, http', listOf(CONTENDERS), CONTENDERS)
  .option('--rounds <count>', 'samples of each figure, after one warm-up', numberIn(1, 100), 5)
  .option('--seconds <seconds>', 'the length of a throughput sample', numberIn(0.1, 30), 1.5)
  .option(
    '--contacts <count>',
    'the size of the scale row, rounded to fifties',
    (text) => Math.round(numberIn(50, 5000)(text) / 50) * 50,
    1000,
  )
  .option('--dir <folder>', 'where the homes go: a real disk', (path) => resolve(path), tmpdir())
  .option('--profile <folder>', 'write CPU profiles of the maepd processes there', (path) => resolve(path))
  .option('--json', 'print one JSON value, with every sample')
  .parse()
  .opts()
options.contenders = [...new Set([...options.contenders, 'http'])]

// Daemons that were started in the background would outlive an interrupt.
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => cleanUp().finally(() => process.exit(1)))

const machine = describeMachine(options.dir)
installPeers()
const lines = []
for (const row of options.only) {
  console.error(`Measuring ${row}`)
  try {
    const { measure } = await import(`./rows/${row}.js`)
    lines.push(...(await measure(options)).map((line) => judge({ row, ...line })))
  } catch (error) {
    console.error(error)
    lines.push(judge({ row, measure: row, samples: `FAILED: ${error.message.split('\n')[0]}` }))
    process.exitCode = 1
  } finally {
    await cleanUp()
  }
}

const { rounds, seconds } = options
if (options.json) console.log(JSON.stringify({ machine, rounds, seconds, lines }))
else {
  const { cpu, cores, memoryGiB, system, node, fileSystem, loadAtStart } = machine
  console.log(`${cpu}, ${cores} cores, ${memoryGiB} GiB, ${system}, Node ${node}, homes on ${fileSystem}`)
  console.log(`Medians of ${rounds} interleaved rounds of ${seconds} s. Load average at the start: ${loadAtStart}\n`)
  console.log(table(lines))
}
