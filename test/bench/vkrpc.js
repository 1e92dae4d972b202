// Our VK RPC client and server beside Go's, in one run. It fails below a third of Go's rate over encrypted TCP.
// Usage: npm run bench:vkrpc [-- --rounds N] [--seconds S] [--profile DIR]
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { parseArgs } from 'node:util'
import { findGoPeer } from '../interop/vkrpc/go-build.js'
import { goProgram, ourProgram, startClient, startServer } from '../interop/vkrpc/programs.js'
import { request, Tag } from '../interop/vkrpc/service.js'
import { cleanUp } from '../support/cleanup.js'
import { describeMachine } from './harness/machine.js'
import { judge, table, timesAtLeast } from './harness/report.js'
import { BODY_BYTES, interleave } from './harness/sampling.js'
import { usageOf } from './harness/usage.js'
import { profileFlags } from './harness/worker.js'

const ROWS = [
  { name: 'Encrypted TCP, 64 in flight', network: 'tcp4', inFlight: 64, must: [timesAtLeast(0.334)] },
  { name: 'UDP, 64 in flight', network: 'udp4', inFlight: 64 },
  { name: 'Encrypted TCP, one at a time', network: 'tcp4', inFlight: 1 },
  { name: 'UDP, one at a time', network: 'udp4', inFlight: 1 },
]

const { values: flags } = parseArgs({
  options: {
    rounds: { type: 'string', default: '5' },
    seconds: { type: 'string', default: '2' },
    profile: { type: 'string' },
  },
})
const [rounds, seconds] = [Number(flags.rounds), Number(flags.seconds)]
assert.ok(Number.isInteger(rounds) && rounds >= 1 && rounds <= 100, '--rounds is a whole number from 1 to 100')
assert.ok(seconds > 0 && seconds <= 60, '--seconds is above 0, and at most 60')
const body = request(Tag.echo, randomBytes(BODY_BYTES - 4))

/** Gives a sampler of calls a second, and of the processor time that both sides spend on one. */
async function contender(programFor, { network, inFlight }) {
  const route = { network, address: '127.0.0.1:0', encrypt: true, version: 2 }
  const server = await startServer(programFor('server'), route)
  const client = await startClient(programFor('client'), { ...route, address: server.address })
  const cpuSeconds = () => usageOf(server.pid).cpuSeconds + usageOf(client.pid).cpuSeconds
  return async () => {
    const before = cpuSeconds()
    const { calls, failures, seconds: took } = await client.load(body, { inFlight, seconds })
    assert.deepEqual(failures, [])
    return { rate: calls / took, cpu: (1e6 * (cpuSeconds() - before)) / calls }
  }
}

async function measure(goPath, { name, must, ...row }) {
  const ourSide = (side) => ourProgram(profileFlags(flags.profile, `${row.network}-${row.inFlight}-${side}`))
  const samplers = { ours: await contender(ourSide, row), go: await contender(() => goProgram(goPath), row) }
  const { ours, go } = await interleave(rounds, samplers)
  const line = (figure, fields) => {
    const of = (samples) => samples.map((sample) => sample[figure])
    return judge({ ...fields, samples: of(ours), baseline: { name: 'Go', samples: of(go) } })
  }
  return [line('rate', { measure: name, unit: 'calls/s', must }), line('cpu', { measure: '  CPU a call', unit: 'µs' })]
}

const { path, unavailable } = await findGoPeer()
if (unavailable) {
  console.error(unavailable)
  process.exit(1)
}
const machine = describeMachine('.')
const lines = []
for (const row of ROWS) lines.push(...(await measure(path, row).finally(cleanUp)))
console.log(JSON.stringify(machine))
console.log(table(lines))
console.log(`Medians of ${rounds} turns of ${seconds} s, with bodies of ${BODY_BYTES} bytes. Every echo is checked.`)
if (lines.some(({ verdict }) => verdict === 'SHORT')) process.exitCode = 1
