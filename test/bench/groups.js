// What a send, an add and a remove cost the owner of a group, and how long it leaves a ping waiting meanwhile:
// groups.js [--sizes 5,50,200]. The owner is a daemon, and all other members share one thread, so the times until
// all have something are the sum of their work. It fails if a message is encrypted more than once.
import assert from 'node:assert/strict'
import { tmpdir } from 'node:os'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { MAX_MEMBERS } from '../../dist/groups/limits.js'
import { connect } from '../../dist/index.js'
import { cleanUp, defer, temporaryFolder } from '../support/cleanup.js'
import { startNode } from '../support/nodes.js'
import { startDaemon } from '../support/processes.js'
import { describeMachine } from './harness/machine.js'
import { bodyMaker, median } from './harness/sampling.js'
import { usageOf } from './harness/usage.js'
import { startWorker } from './harness/worker.js'

const SENDS = 10
const CHANGES = 3
/** Coarse, because asking 200 nodes where they stand is work for the process that is waited for. */
const POLL_MS = 100
const SETTLING_MS = 600_000
const TEAM = 'team'

const { values } = parseArgs({ options: { sizes: { type: 'string', default: '5,50,200' } } })
const sizes = values.sizes
  .split(',')
  .map(Number)
  .sort((a, b) => a - b)
assert.ok(
  sizes.every((size) => Number.isInteger(size) && size >= 3 && size <= MAX_MEMBERS),
  `--sizes must be whole numbers from 3 to ${MAX_MEMBERS}.`,
)

async function timed(work) {
  const start = performance.now()
  const result = await work()
  return { result, ms: performance.now() - start }
}

/** Pings without a pause until `work` is done, and adds the time of each ping to `times`. */
async function whilePinging(pinger, times, work) {
  let isDone = false
  const pinging = (async () => {
    while (!isDone) times.push((await timed(() => pinger.call('owner', 'agent.ping'))).ms)
  })()
  return work().finally(() => ((isDone = true), pinging))
}

async function measure() {
  console.log(describeMachine(tmpdir()))
  const daemon = await startDaemon()
  const owner = await connect({ home: daemon.home })
  defer(() => owner.close())
  const pinger = await startNode()
  await pinger.join((await owner.invite()).token, { name: 'owner' })
  const others = startWorker('group-members.js')
  const peerIds = []
  const body = bodyMaker()
  const settled = async ({ epoch_id: id, members }) => {
    for (const end = Date.now() + SETTLING_MS; (await others('countIn', id)) < members.length - 1; await sleep(POLL_MS))
      assert.ok(Date.now() < end, 'The members never reached the epoch.')
  }

  await owner.groups.create(TEAM)
  const table = {}
  for (const size of sizes) {
    const joined = peerIds.length
    while (peerIds.length < size - 1)
      peerIds.push(await others('pair', temporaryFolder(), (await owner.invite()).token))
    await Promise.all(peerIds.slice(joined).map((peerId) => owner.groups.add(TEAM, peerId)))
    await settled(await owner.groups.show(TEAM))

    const send = async (index) => {
      const { result, ms } = await timed(() => owner.groups.send(TEAM, body(index)))
      const waited = await timed(() => owner.wait(result.msg_id, { timeoutMs: SETTLING_MS }))
      assert.equal(waited.result.state, 'delivered')
      assert.ok(waited.result.members.every(({ tries }) => tries === 1))
      return { accepted: ms, delivered: ms + waited.ms }
    }
    await send(0)
    const cpuBefore = usageOf(daemon.child.pid).cpuSeconds
    const sends = []
    for (let index = 1; index <= SENDS; index++) sends.push(await send(index))
    const cpuMs = ((usageOf(daemon.child.pid).cpuSeconds - cpuBefore) * 1000) / SENDS

    const [changes, pings] = [{ remove: [], add: [] }, []]
    for (let round = 0; round < CHANGES; round++) {
      const peerId = peerIds.at(-1 - (round % peerIds.length))
      for (const action of ['remove', 'add']) {
        const before = await others('processorMs')
        const { result, ms } = await whilePinging(pinger, pings, () => timed(() => owner.groups[action](TEAM, peerId)))
        const followed = ms + (await timed(() => settled(result))).ms
        changes[action].push({ committed: ms, followed, each: ((await others('processorMs')) - before) / (size - 1) })
      }
    }
    const middle = (samples, key) => median(samples.map((sample) => sample[key]))
    const figures = {
      'send: on disk': middle(sends, 'accepted'),
      'send: delivered to all': middle(sends, 'delivered'),
      "send: owner's processor time": cpuMs,
      'add: on disk': middle(changes.add, 'committed'),
      'add: all in the new epoch': middle(changes.add, 'followed'),
      "add: a member's processor time": middle(changes.add, 'each'),
      'remove: on disk': middle(changes.remove, 'committed'),
      'remove: all in the new epoch': middle(changes.remove, 'followed'),
      "remove: a member's processor time": middle(changes.remove, 'each'),
      'ping during a commit: median': median(pings),
      'ping during a commit: longest': Math.max(...pings),
    }
    for (const [name, ms] of Object.entries(figures))
      (table[name] ??= {})[`${size} members, ms`] = Number(ms.toFixed(1))
    console.log(
      `${size} members: each message was encrypted once, and ${pings.length} pings were answered during ${2 * CHANGES} commits.`,
    )
  }
  console.table(table)
}

await measure().finally(cleanUp)
