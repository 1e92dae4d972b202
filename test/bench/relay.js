// What one `maepd relay run` process holds and carries. It fails if the process ever has more than 512 MB resident.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { visit } from '../relay/visitor.js'
import { cleanUp } from '../support/cleanup.js'
import { maepd } from '../support/processes.js'
import { spawnRelay } from '../support/relays.js'
import { describeMachine } from './harness/machine.js'
import { usageOf } from './harness/usage.js'

const OWNERS = 500
const ENVELOPES_PER_OWNER = 200
const ENVELOPES_PER_DEPOSIT = 100
/** Makes an envelope of about 1 KiB. */
const CIPHERTEXT_BYTES = 420
const CLIENTS_AT_ONCE = 8
const CIRCUIT_BYTES = 256 * 2 ** 20
const CHUNK_BYTES = 2 ** 16
const MAX_RESIDENT_MB = 512
const SINK_PROTOCOL = '/bench/sink'

async function inParallel(items, work) {
  const queue = items.values()
  const worker = async () => {
    for (const item of queue) await work(item)
  }
  await Promise.all(Array.from({ length: CLIENTS_AT_ONCE }, worker))
}

/** Only Linux keeps the peak. Elsewhere it is the most that was seen after a step. */
function memoryOf(pid) {
  const { residentMb } = usageOf(pid)
  if (process.platform !== 'linux') return { residentMb, peakMb: residentMb }
  return { residentMb, peakMb: (/VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))[1] * 1024) / 1e6 }
}

async function sendThroughCircuit(from, to) {
  const arrived = Promise.withResolvers()
  let bytes = 0
  const sink = (stream) => {
    stream.addEventListener('message', ({ data }) => (bytes += data.byteLength) === CIRCUIT_BYTES && arrived.resolve())
    stream.addEventListener('close', () => arrived.reject(new Error(`The circuit ended after ${bytes} bytes`)))
  }
  await to.network.handle(SINK_PROTOCOL, sink, { runOnLimitedConnection: true })
  const stream = await (await from.connectTo(to)).newStream(SINK_PROTOCOL, { runOnLimitedConnection: true })
  const chunk = randomBytes(CHUNK_BYTES)
  for (let sent = 0; sent < CIRCUIT_BYTES; sent += CHUNK_BYTES) {
    if (stream.send(chunk)) continue
    const drained = new Promise((resolve) => stream.addEventListener('drain', resolve, { once: true }))
    await Promise.race([drained, arrived.promise])
  }
  await arrived.promise
}

async function measure() {
  console.log(describeMachine(tmpdir()))
  const relay = await spawnRelay()
  const { pid } = relay.child
  const counts = async () =>
    JSON.parse((await maepd(['--home', relay.home, 'relay', 'status', '--json'])).stdout).counts
  const rows = {}
  const step = async (name, amount, work) => {
    const [began, cpuBefore] = [performance.now(), usageOf(pid).cpuSeconds]
    await work()
    const seconds = (performance.now() - began) / 1000
    const { residentMb, peakMb } = memoryOf(pid)
    rows[name] = {
      amount,
      'a second': Math.round(amount / seconds),
      'relay CPU s': Number((usageOf(pid).cpuSeconds - cpuBefore).toFixed(1)),
      'resident MB': Math.round(residentMb),
      'peak MB': Math.round(peakMb),
    }
  }
  await step('start', 0, () => {})

  const senders = await Promise.all(Array.from({ length: CLIENTS_AT_ONCE }, () => visit(relay, { circuits: true })))
  const owners = []
  await step('connect, register and reserve', OWNERS, () =>
    inParallel(Array(OWNERS), async () => {
      const owner = await visit(relay, { circuits: true })
      await owner.register(...senders)
      await owner.reserve()
      owners.push(owner)
    }),
  )

  // Signed beforehand, so that the rate is the relay's.
  const deposits = Array.from({ length: (OWNERS * ENVELOPES_PER_OWNER) / ENVELOPES_PER_DEPOSIT }, (_, index) => {
    const [sender, owner] = [senders[index % senders.length], owners[index % OWNERS]]
    const make = () => sender.envelope(owner, { bytes: CIPHERTEXT_BYTES })
    return { sender, owner, envelopes: Array.from({ length: ENVELOPES_PER_DEPOSIT }, make) }
  })
  const total = OWNERS * ENVELOPES_PER_OWNER
  await step('deposit envelopes', total, () =>
    inParallel(deposits, async ({ sender, owner, envelopes }) =>
      assert.equal((await sender.deposit(owner, envelopes)).stored.length, envelopes.length),
    ),
  )
  await step('carry MB on one circuit', Math.round(CIRCUIT_BYTES / 1e6), () =>
    sendThroughCircuit(senders[0], owners[0]),
  )
  const full = await counts()
  assert.deepEqual([full.reservations, full.envelopes], [OWNERS, total])

  await step('fetch and remove envelopes', total, () =>
    inParallel(owners, async (owner) => {
      const items = await owner.fetch()
      assert.equal(items.length, ENVELOPES_PER_OWNER)
      await owner.ask('remove', { seqs: items.map(({ seq }) => seq) })
    }),
  )
  assert.equal((await counts()).envelopes, 0)

  console.log(
    `${full.reservations} reservations, and ${full.envelopes} envelopes of ${full.envelope_bytes / total} bytes`,
  )
  console.table(rows)
  const peakMb = Math.max(...Object.values(rows).map((row) => row['peak MB']))
  assert.ok(peakMb <= MAX_RESIDENT_MB, `The relay had ${peakMb} MB resident`)
}

try {
  await measure()
} finally {
  await cleanUp()
}
