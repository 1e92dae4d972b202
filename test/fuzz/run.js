// node test/fuzz/run.js [--seconds 30] [--seed N]
import { randomInt } from 'node:crypto'
import { parseArgs } from 'node:util'
import { fuzz } from './fuzzer.js'

function readOptions() {
  try {
    const { values } = parseArgs({ options: { seconds: { type: 'string' }, seed: { type: 'string' } } })
    const [seconds, seed] = [Number(values.seconds ?? 30), Number(values.seed ?? randomInt(2 ** 31))]
    if (seconds > 0 && Number.isFinite(seconds) && Number.isSafeInteger(seed)) return { seconds, seed }
    throw new Error('--seconds takes a positive number, and --seed a whole number.')
  } catch (error) {
    console.error(`${error.message}\nUsage: npm run fuzz -- [--seconds 30] [--seed N]`)
    process.exit(2)
  }
}

const { seconds, seed } = readOptions()
const end = performance.now() + seconds * 1000
console.log(`Fuzzing for ${seconds} s with --seed ${seed}`)
try {
  console.table(await fuzz(seed, () => performance.now() < end))
} catch (error) {
  console.error(error.message, '\n', error.cause ?? error)
  process.exitCode = 1
}
