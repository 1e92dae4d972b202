import assert from 'node:assert/strict'
import { spawnSync } from 'node:child_process'
import { BIN } from '../../support/processes.js'
import { drained } from '../harness/consumer.js'
import { startPairedDaemons } from '../harness/homes.js'
import { timesAtMost } from '../harness/report.js'
import { bodyMaker, interleave } from '../harness/sampling.js'

function time(...args) {
  const start = performance.now()
  const { status, stderr } = spawnSync(process.execPath, args, { encoding: 'utf8', timeout: 60_000 })
  assert.equal(status, 0, stderr)
  return performance.now() - start
}

export async function measure(options) {
  const { alice, bob } = await startPairedDaemons(options)
  const body = bodyMaker()
  let sent = (await bob.node.status()).inbox
  const { node, ...commands } = await interleave(options.rounds * 4, {
    node: () => time('-e', '0'),
    status: () => time(BIN, 'status', '--home', alice.home),
    send: () => time(BIN, 'send', 'bob', body(sent++), '--home', alice.home),
  })
  await drained(async () => (await bob.node.status()).inbox === sent, 'the messages that the command sent')
  return Object.entries(commands).map(([name, samples]) => ({
    measure: `maepd ${name}, whole process`,
    unit: 'ms',
    samples,
    baseline: { name: 'node -e 0', samples: node },
    must: [timesAtMost(2.5)],
    aim: [timesAtMost(1.5)],
  }))
}
