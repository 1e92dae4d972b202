// Two real daemons write to each other while one or both are killed with SIGKILL, over and over.
// run.js [--messages 20000] [--kills 200] [--seed 1]
import assert from 'node:assert/strict'
import { setTimeout as sleep } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { cleanUp } from '../support/cleanup.js'
import { Dice } from '../support/dice.js'
import { deliver, inboxOf } from '../support/nodes.js'
import { eventually } from '../support/waiting.js'
import { Victim } from './victim.js'

/** Sends that each application has open at once. */
const SENDERS = 8
const DRAIN_LIMIT_MS = 300_000

function readOptions() {
  const defaults = { messages: 20_000, kills: 200, seed: 1 }
  const options = Object.fromEntries(Object.keys(defaults).map((name) => [name, { type: 'string' }]))
  for (const [name, text] of Object.entries(parseArgs({ options }).values)) {
    if (!/^[1-9]\d{0,8}$/.test(text)) throw new Error(`--${name} must be a whole number above 0, not "${text}".`)
    defaults[name] = Number(text)
  }
  return defaults
}

/** An application that sends what it is given, and repeats each send that got no answer under the same key. */
class Writer {
  unsent = []
  /** The `msg_id` of each body. */
  accepted = new Map()
  repeated = 0
  open = 0
  onAccepted = () => {}

  constructor(from, to) {
    Object.assign(this, { from, to })
  }

  /** Ends when everything is accepted, or the daemon has died. */
  async flush() {
    await Promise.all(Array.from({ length: SENDERS }, () => this.#sendOneByOne(this.from.client)))
  }

  async #sendOneByOne(client) {
    while (this.unsent.length > 0) {
      const body = this.unsent.shift()
      this.open++
      try {
        this.accepted.set(body, (await client.send(this.to.name, body, { idempotencyKey: body })).msg_id)
        this.onAccepted()
      } catch (error) {
        if (!this.from.killed) throw error
        this.repeated++
        return void this.unsent.unshift(body)
      } finally {
        this.open--
      }
    }
  }
}

/** Hands out `count` messages, and kills at a random point of their flow. Gives whether a send was open then. */
async function round({ writers, victims, count, dice, nextBody }) {
  for (let made = 0; made < count; made++) writers[made % 2].unsent.push(nextBody())
  const waiting = writers[0].unsent.length + writers[1].unsent.length
  let acceptsLeft = dice.between(0, Math.max(0, waiting - 2 * SENDERS))
  const due = new Promise((resolve) => {
    if (acceptsLeft === 0) resolve()
    for (const writer of writers) writer.onAccepted = () => --acceptsLeft === 0 && resolve()
  })
  const flushed = Promise.all(writers.map((writer) => writer.flush()))
  await Promise.race([due, flushed])
  // An answer marks the end of a commit. This moves the kill to any point of the next.
  await sleep(dice.between(0, 4))
  const busy = writers.some(({ open }) => open > 0)
  await Promise.all([flushed, ...victims.map((victim) => victim.kill())])
  await Promise.all(victims.map((victim) => victim.start()))
  return busy
}

async function audit({ from, to, accepted }) {
  const copies = new Map([...accepted.keys()].map((body) => [body, 0]))
  for (const { body, msg_id: msgId } of await inboxOf(to.client)) {
    assert.ok(copies.has(body), `${to.name} has ${body}, which nobody sent`)
    copies.set(body, copies.get(body) + 1)
    if (copies.get(body) === 1) assert.equal(msgId, accepted.get(body))
  }
  let undelivered = 0
  for (const msgId of accepted.values()) if ((await from.client.receipt(msgId)).state !== 'delivered') undelivered++
  const howMany = (matches) => [...copies.values()].filter(matches).length
  return { sent: accepted.size, lost: howMany((n) => n === 0), doubled: howMany((n) => n > 1), undelivered }
}

async function main({ messages, kills, seed }) {
  const startedAt = Date.now()
  const dice = new Dice(seed)
  const [alice, bob] = [new Victim('alice'), new Victim('bob')]
  await Promise.all([alice.start(), bob.start()])
  await bob.client.join((await alice.client.invite({ name: 'bob' })).token, { name: 'alice' })
  const writers = [new Writer(alice, bob), new Writer(bob, alice)]

  let [made, killed, killedBusy] = [0, 0, 0]
  const nextBody = () => `message-${made++}`
  while (killed < kills) {
    const victims = dice.pick([[alice], [bob], [alice], [bob], [alice, bob]]).slice(0, kills - killed)
    const count = Math.round((messages * (killed + victims.length)) / kills) - made
    if (await round({ writers, victims, count, dice, nextBody })) killedBusy += victims.length
    killed += victims.length
    if (killed % 20 < victims.length) console.log(`${killed} kills, ${made} messages`)
    // Most kills should meet frames on the wire, and the others a daemon that is still dialling.
    if (dice.chance(0.8)) await eventually(async () => (await alice.client.status()).connected === 1, 'a link')
  }
  await Promise.all(writers.map((writer) => writer.flush()))

  for (const { name, client } of [alice, bob]) {
    await eventually(async () => (await client.status()).outbox === 0, `an empty outbox at ${name}`, DRAIN_LIMIT_MS)
  }
  const results = await Promise.all(writers.map(audit))
  console.table({ 'alice to bob': results[0], 'bob to alice': results[1] })
  assert.equal(results[0].sent + results[1].sent, messages)
  for (const { sent, ...wrong } of results)
    assert.deepEqual(wrong, { lost: 0, doubled: 0, undelivered: 0 }, `of ${sent}`)
  for (const { from, to } of writers) {
    await deliver(from.client, to.name, 'the session still works', { ttlSec: 60 })
    // Healing would hide it if a kill had put a ratchet out of step.
    const { entries } = await from.client.request('audit.list', { limit: 1000 })
    assert.deepEqual(
      entries.filter(({ action }) => action === 'session.reset'),
      [],
    )
  }
  await Promise.all([alice.kill(), bob.kill()])
  assert.deepEqual([...alice.errors, ...bob.errors], [])
  console.log(
    `Seed ${seed}: ${messages} messages, ${kills} kills (${killedBusy} with a send open), ` +
      `${writers[0].repeated + writers[1].repeated} sends repeated. ` +
      `0 lost, 0 doubled, 0 sessions stuck or reset, in ${Math.round((Date.now() - startedAt) / 1000)} s.`,
  )
}

for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => cleanUp().finally(() => process.exit(1)))
await main(readOptions()).finally(cleanUp)
