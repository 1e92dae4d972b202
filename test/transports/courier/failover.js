// Two daemons in mid-conversation lose libp2p, go on over UEPS, then over a courier with 20% loss, and return.
// Usage: npm run test:failover [-- SEED]
import assert from 'node:assert/strict'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { setTimeout as sleep } from 'node:timers/promises'
import { connect } from '../../../dist/index.js'
import { cleanUp, defer, temporaryFolder } from '../../support/cleanup.js'
import { Dice } from '../../support/dice.js'
import { inboxOf } from '../../support/nodes.js'
import { startDaemon } from '../../support/processes.js'
import { eventually } from '../../support/waiting.js'
import { spawnCourier } from './couriers.js'
import { tcpProxy, udpProxy } from './proxies.js'

const LOSS = 0.2
const LARGE_BYTES = 64 * 1024
const BURST = 5
const PATIENCE_MS = 180_000
const TALK_INTERVAL_MS = 500
const seed = process.argv[2] ?? '1'
const dice = new Dice(`bodies ${seed}`)

async function freePort() {
  const server = createServer()
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const { port } = server.address()
  await once(server.close(), 'close')
  return port
}

/** A daemon whose card names only proxies. */
async function startSide(name, courierUrl) {
  const [libp2p, ueps] = [await tcpProxy(), await tcpProxy()]
  libp2p.targetPort = await freePort()
  ueps.targetPort = await freePort()
  const home = temporaryFolder()
  const announce = [`/ip4/127.0.0.1/tcp/${libp2p.port}`, `ueps://127.0.0.1:${ueps.port}`]
  writeFileSync(join(home, 'config.json'), JSON.stringify({ announce }))
  const listen = [`/ip4/127.0.0.1/tcp/${libp2p.targetPort}`, `ueps://127.0.0.1:${ueps.targetPort}`, courierUrl]
  const daemon = await startDaemon({ home, args: listen.flatMap((address) => ['--listen', address]) })
  const node = await connect({ home })
  defer(() => node.close())
  return { name, daemon, node, libp2p, ueps, sent: [] }
}

async function say(side, text = 'hello') {
  const body = { n: side.sent.length, text }
  const { msg_id: msgId } = await side.node.send(side.peer.name, body)
  side.sent.push({ msgId, body })
}

async function burst(sides) {
  for (let count = 0; count < BURST; count++) await Promise.all(sides.map((side) => say(side)))
}

/** Waits until everything is delivered, and asserts that each inbox is exactly what the other side sent. */
async function settle(sides) {
  for (const { node, sent, peer } of sides) {
    for (const { msgId } of sent) {
      const receipt = await node.wait(msgId, { timeoutMs: PATIENCE_MS })
      assert.equal(receipt.state, 'delivered', JSON.stringify(receipt))
    }
    assert.deepEqual(
      (await inboxOf(peer.node)).map(({ msg_id: msgId, body, security }) => ({ msgId, body, security })),
      sent.map((message) => ({ ...message, security: 'ratchet' })),
    )
  }
}

const lastVia = async ({ node }) => (await inboxOf(node)).at(-1).via
const sessionOf = async ({ daemon, peer }) => (await daemon.json('contacts', 'show', peer.name)).session_id

async function main() {
  const courier = await spawnCourier({ difficulty: 8 })
  const lossy = await udpProxy(courier.port, { loss: LOSS, seed })
  const courierUrl = `${lossy.url}/${courier.status.public_key}`
  const sides = [await startSide('alice', courierUrl), await startSide('bob', courierUrl)]
  const [alice, bob] = sides
  ;[alice.peer, bob.peer] = [bob, alice]
  await bob.node.join((await alice.node.invite({ name: 'bob' })).token, { name: 'alice' })
  for (const side of sides) {
    await say(side)
    await settle(sides)
  }
  // Each side's first words may have begun a session. A few turns leave one.
  await eventually(async () => {
    for (const side of sides) await say(side).then(() => settle(sides))
    return (await sessionOf(alice)) === (await sessionOf(bob))
  })
  const session = await sessionOf(alice)
  assert.ok(session)

  const phase = async (via, change) => {
    const startedAt = Date.now()
    // The change comes while messages are in flight.
    const talking = burst(sides)
    await Promise.race([talking, sleep(dice.between(0, 10))])
    change()
    await talking
    await eventually(
      async () => {
        await Promise.all(sides.map((side) => say(side)))
        await settle(sides)
        if ((await Promise.all(sides.map(lastVia))).every((last) => last === via)) return true
        await sleep(TALK_INTERVAL_MS)
      },
      `both sides talk over ${via}`,
      PATIENCE_MS,
    )
    await say(alice, dice.bytes(LARGE_BYTES / 2).toString('hex'))
    const large = alice.sent.length - 1
    await burst(sides)
    await settle(sides)
    assert.equal((await inboxOf(bob.node))[large].via, via)
    assert.deepEqual(await Promise.all(sides.map(sessionOf)), [session, session])
    const seconds = ((Date.now() - startedAt) / 1000).toFixed(1)
    console.log(`${via}: ${alice.sent.length + bob.sent.length} messages so far, each once and in order (${seconds} s)`)
  }
  await phase('libp2p', () => {})
  await phase('ueps', () => sides.forEach(({ libp2p }) => libp2p.cut()))
  await phase('courier', () => sides.forEach(({ ueps }) => ueps.cut()))
  await phase('libp2p', () => sides.forEach(({ libp2p, ueps }) => [libp2p, ueps].forEach((way) => way.mend())))

  assert.ok(lossy.largest <= 508 && lossy.lost > 0)
  for (const { daemon } of sides) assert.doesNotMatch(daemon.child.output.stderr, /"level":"error"/)
  console.log(
    `One session throughout. ${lossy.lost} of ${lossy.seen} datagrams lost, the largest ${lossy.largest} bytes.`,
  )
}

try {
  await main()
} finally {
  await cleanUp()
}
