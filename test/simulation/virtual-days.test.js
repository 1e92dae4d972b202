// What takes seconds, days or a year on a real clock.
import assert from 'node:assert/strict'
import { DAY, HOUR, MINUTE, SECOND } from '../../dist/wire/limits.js'
import { defer } from '../support/cleanup.js'
import { CALM } from '../support/simulated-network.js'
import { SimulatedWorld } from '../support/simulated-world.js'
import { refusal } from '../support/waiting.js'

async function worldOf(options) {
  const world = new SimulatedWorld(1)
  const machines = {}
  for (const name of Object.keys(options)) machines[name] = await world.add(name, options[name])
  defer(() => assert.deepEqual(world.errors, []))
  const finish = (promise) => world.time.finish(promise)
  const send = async (from, to, body, options) => (await finish(from.node.send(to.name, body, options))).msg_id
  const deliver = async (from, to, body, options) => {
    const receipt = await finish(from.node.wait(await send(from, to, body, options)))
    assert.equal(receipt.state, 'delivered')
  }
  const inbox = async ({ node }) => (await finish(node.request('inbox.list'))).messages
  const emptyInbox = async (machine) => {
    const messages = await inbox(machine)
    await finish(machine.node.request('inbox.ack', { msg_ids: messages.map((message) => message.msg_id) }))
    return messages.map(({ body }) => body)
  }
  return { ...machines, time: world.time, network: world.network, finish, send, deliver, emptyInbox }
}

describe('under virtual time', () => {
  it('a round has 5 tries, each with 5 s for its ack, and pauses that double from 500 ms', async () => {
    const { alice, bob, time, network, finish, send, deliver, emptyInbox } = await worldOf({ alice: {}, bob: {} })
    await deliver(alice, bob, 'first')
    await time.pass(MINUTE)
    network.weather = { ...CALM, loss: 1 }
    const msgId = await send(alice, bob, 'second')
    await time.pass(2 * MINUTE)
    const { state, attempts } = await finish(alice.node.receipt(msgId))
    assert.equal(state, 'sent')
    assert.deepEqual(
      attempts.slice(0, 6).map(({ outcome }) => outcome),
      [...Array(5).fill('timeout'), 'unreachable'],
    )
    for (const [at, backoffMs] of [500, 1000, 2000, 4000].entries()) {
      const pauseMs = Date.parse(attempts[at + 1].at) - Date.parse(attempts[at].at) - 5 * SECOND
      assert.ok(pauseMs >= backoffMs / 2 && pauseMs <= backoffMs, `pause ${at} took ${pauseMs} ms`)
    }
    network.weather = CALM
    assert.equal((await finish(alice.node.wait(msgId, { timeoutMs: 6 * MINUTE }))).state, 'delivered')
    assert.deepEqual(await emptyInbox(bob), ['first', 'second'])
  })

  it('a message expires at its TTL, across a restart too, and is then never sent', async () => {
    const { alice, bob, time, finish, send, deliver, emptyInbox } = await worldOf({ alice: {}, bob: {} })
    bob.kill()
    const msgId = await send(alice, bob, 'short-lived', { ttlSec: 3600 })
    alice.kill()
    await finish(alice.start())
    await time.pass(HOUR - SECOND)
    assert.equal((await finish(alice.node.receipt(msgId))).state, 'queued')
    await time.pass(2 * SECOND)
    assert.match((await finish(alice.node.receipt(msgId))).reason, /^ERR_EXPIRED.*has not arrived/)
    await finish(bob.start())
    await deliver(alice, bob, 'later')
    assert.deepEqual(await emptyInbox(bob), ['later'])
  })

  for (const clockOffsetMs of [10 * MINUTE, -10 * MINUTE, DAY, -DAY]) {
    it(`a clock that is ${clockOffsetMs / MINUTE} minutes off expires nothing that is fresh`, async () => {
      const { alice, bob, finish, deliver } = await worldOf({ alice: {}, bob: { clockOffsetMs } })
      await deliver(alice, bob, 'there', { ttlSec: 2 })
      await deliver(bob, alice, 'back', { ttlSec: 2 })
      await finish(bob.node.handle('double', ({ params }) => 2 * params, { allow: ['alice'] }))
      assert.equal(await finish(alice.node.call('bob', 'double', 21, { timeoutMs: 2 * SECOND })), 42)
    })
  }

  it('10,000 messages wait for a peer that is away for days, and arrive in order', async () => {
    const { alice, bob, time, finish, emptyInbox } = await worldOf({ alice: {}, bob: {} })
    bob.kill()
    const bodies = Array.from({ length: 10_000 }, (_, count) => count)
    const accepted = await finish(Promise.all(bodies.map((body) => alice.node.send('bob', body))))
    await time.pass(3 * DAY)
    alice.kill()
    await finish(Promise.all([alice.start(), bob.start()]))
    assert.equal((await finish(alice.node.wait(accepted.at(-1).msg_id))).state, 'delivered')
    assert.equal((await finish(alice.node.status())).outbox, 0)
    assert.deepEqual(await emptyInbox(bob), bodies)
  }).timeout(240_000)

  it('a dead peer with a backlog delays nobody else', async () => {
    const { alice, bob, carol, time, network, finish, deliver } = await worldOf({ alice: {}, bob: {}, carol: {} })
    await deliver(alice, bob, 'while it lived')
    network.partition(alice.peerId, bob.peerId)
    await finish(Promise.all(Array.from({ length: 1000 }, (_, count) => alice.node.send('bob', count))))
    for (let count = 0; count < 30; count++) {
      const start = time.now
      await deliver(alice, carol, count)
      assert.ok(time.now - start < 50, `${time.now - start} virtual ms are more than a dial and a round trip`)
      await time.pass(2 * SECOND)
    }
  })

  it('a full inbox makes the sender wait, and a full outbox refuses', async () => {
    const options = { alice: { config: { outbox_max_messages: 4 } }, bob: { config: { inbox_max_messages: 2 } } }
    const { alice, bob, time, finish, send, emptyInbox } = await worldOf(options)
    for (let count = 0; count < 6; count++) {
      await send(alice, bob, count)
      await time.pass(SECOND)
    }
    await refusal(send(alice, bob, 6), 'ERR_OUTBOX_FULL', /4 messages/)
    await finish(alice.node.call('bob', 'agent.ping', undefined, { timeoutMs: SECOND }))
    for (const first of [0, 2, 4]) {
      await time.pass(MINUTE)
      assert.deepEqual(await emptyInbox(bob), [first, first + 1])
    }
  })

  it('order holds when the recipient revokes its keys while messages are in flight', async () => {
    const { alice, bob, time, network, finish, send, deliver, emptyInbox } = await worldOf({ alice: {}, bob: {} })
    network.weather = { ...CALM, maxLatencyMs: 100 }
    const bodies = Array.from({ length: 20 }, (_, count) => count + 1)
    for (let round = 0; round < 5; round++) {
      await deliver(alice, bob, 0)
      const revoked = bob.node.request('keys.revoke')
      for (const body of bodies) {
        await send(alice, bob, body)
        if (body === 2) await send(bob, alice, 'in a new session')
        await time.pass(10)
      }
      await finish(revoked)
      await time.pass(MINUTE)
      assert.deepEqual(await emptyInbox(bob), [0, ...bodies])
    }
  })

  it('order holds when a full disk drops a message and recovers before it is sent again', async () => {
    const { alice, bob, time, send, deliver, emptyInbox } = await worldOf({ alice: {}, bob: {} })
    await deliver(alice, bob, 1)
    await time.pass(MINUTE)
    bob.drive.dice = { between: () => 1, chance: () => false }
    bob.drive.full = true
    await send(alice, bob, 2)
    await time.pass(100)
    bob.drive.full = false
    await time.pass(2 * SECOND)
    await send(alice, bob, 3)
    await time.pass(MINUTE)
    assert.deepEqual(await emptyInbox(bob), [1, 2, 3])
  })

  it('a year of traffic leaves no more rows than half a year', async () => {
    const { alice, bob, time, finish, send, deliver, emptyInbox } = await worldOf({ alice: {}, bob: {} })
    const rows = []
    // The audit log and the stock of one-time prekeys are bounded by count.
    const countRows = async ({ drive, node }) =>
      drive.keys.filter((key) => !key.startsWith('p/audit/')).length -
      (await finish(node.request('keys.status'))).one_time_prekeys.in_stock
    for (let week = 0; week < 52; week++) {
      await finish(bob.node.handle('echo', ({ params }) => params, { allow: ['alice'] }))
      await deliver(alice, bob, week, { idempotencyKey: `${week}` })
      await deliver(bob, alice, week)
      await finish(alice.node.call('bob', 'echo', week))
      await finish(alice.node.exportCard())
      for (const machine of [alice, bob]) await emptyInbox(machine)
      await time.pass(MINUTE)
      await finish(bob.stop())
      await send(alice, bob, 'expires', { ttlSec: 1 })
      await finish(alice.stop())
      await time.pass(7 * DAY)
      await finish(Promise.all([alice.start(), bob.start()]))
      await time.pass(MINUTE)
      rows.push((await countRows(alice)) + (await countRows(bob)))
    }
    // The longest retention is 90 days. After that, the count only wavers by rows that are about to go.
    assert.ok(Math.min(...rows.slice(-4)) <= Math.max(...rows.slice(16, 26)), `rows by week: ${rows}`)
  }).timeout(240_000)
})
