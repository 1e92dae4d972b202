// Real daemons behind real NATs. The script runs itself again in namespaces that have no way out, and end with it.
import assert from 'node:assert/strict'
import { createHash, randomBytes } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { cleanUp } from '../support/cleanup.js'
import { deliver, exchangeCards, inboxOf } from '../support/nodes.js'
import { contactOf } from '../support/observing.js'
import { relaysAre } from '../support/relays.js'
import { eventually } from '../support/waiting.js'
import {
  addBridge,
  assertIsolated,
  Host,
  hostBehindNat,
  publicAddress,
  runIsolated,
  whatIsMissing,
} from './namespaces.js'

const PARTS = 400
const PART_BYTES = 125_000
const LIMIT_MS = 600_000

const viaOf = (receipt) => receipt.attempts.at(-1).via
const pair = async (alice, bob) => bob.join((await alice.invite({ name: 'bob' })).token, { name: 'alice' })
const hashOf = (parts) => parts.reduce((hash, part) => hash.update(part), createHash('sha256')).digest('hex')

async function startRelayOn(host) {
  const relay = await host.start(['relay', 'run', '--listen', '/ip4/0.0.0.0/tcp/4001'])
  return { ...relay, flags: ['--relay', relay.status.addresses[0]] }
}

async function transferBetweenNats(internet) {
  const server = new Host('relay').plugInto(internet, publicAddress(10))
  const relay = await startRelayOn(server)
  const hosts = [hostBehindNat('alice', internet, 1), hostBehindNat('bob', internet, 2)]
  const [alice, bob] = await Promise.all(hosts.map((host) => host.startNode(relay.flags)))
  for (const node of [alice, bob]) await relaysAre(node, 'ready')
  await pair(alice, bob)
  assert.equal((await contactOf(bob, 'alice')).via, 'relay')

  const parts = Array.from({ length: PARTS }, () => randomBytes(PART_BYTES))
  const sending = Promise.all(parts.map((part) => bob.send('alice', part.toString('base64'))))
  const arrived = async () => (await alice.status()).inbox
  await eventually(async () => (await arrived()) >= PARTS / 3, 'a third of the parts', LIMIT_MS)
  await relay.stop('SIGKILL')
  const before = await arrived()
  assert.ok(before < PARTS, 'the relay was killed midway')
  await startRelayOn(server)

  for (const { msg_id: msgId } of await sending) {
    const receipt = await bob.wait(msgId, { timeoutMs: LIMIT_MS })
    assert.equal(receipt.state, 'delivered', JSON.stringify(receipt))
  }
  const messages = await inboxOf(alice, PARTS)
  const ways = {}
  for (const { via } of messages) ways[via] = (ways[via] ?? 0) + 1
  assert.equal(messages.length, PARTS)
  assert.equal(ways.libp2p, undefined, 'the NATs let no direct connection through')
  assert.equal(hashOf(messages.map(({ body }) => Buffer.from(body, 'base64'))), hashOf(parts))
  const megabytes = (PARTS * PART_BYTES) / 1e6
  return `${megabytes} MB crossed two NATs, by ${JSON.stringify(ways)}. The relay was killed after ${before} of ${PARTS} parts. The hashes match.`
}

/** Bob can be dialled, and Alice cannot. He dials her through the relay, and she has only an old address of his. */
async function upgradeByDcutr(internet) {
  const relay = await startRelayOn(new Host('relay2').plugInto(internet, publicAddress(20)))
  const server = new Host('server').plugInto(internet, publicAddress(21))
  const [alice, before] = await Promise.all([
    hostBehindNat('laptop', internet, 3).startNode(relay.flags, { DEBUG: 'libp2p:dcutr' }),
    server.startNode(['--listen', '/ip4/0.0.0.0/tcp/5000']),
  ])
  await relaysAre(alice, 'ready')
  await exchangeCards(alice, before)
  await before.daemon.stop()
  const bob = await server.startNode(['--listen', '/ip4/0.0.0.0/tcp/5001'])
  await deliver(bob, 'alice', 'hello')
  await eventually(() => /upgrade to \w+ succeeded/.test(alice.daemon.output.stderr), 'an upgrade by DCUtR')
  await eventually(async () => (await contactOf(bob, 'alice')).via === 'libp2p', 'a direct link')
  await relay.stop('SIGKILL')
  assert.equal(viaOf(await deliver(bob, 'alice', 'there')), 'libp2p')
  assert.equal(viaOf(await deliver(alice, 'bob', 'and back')), 'libp2p')
  return 'A node behind a NAT that had been dialled through its relay dialled back by DCUtR, and the link outlived the relay.'
}

/** The other way round: Alice dials through the relay. DCUtR gives up, as she has no public address to offer. */
async function upgradeByCard(internet) {
  const relay = await startRelayOn(new Host('relay3').plugInto(internet, publicAddress(30)))
  const [server, laptop] = [
    new Host('server2').plugInto(internet, publicAddress(31)),
    hostBehindNat('phone', internet, 4),
  ]
  const first = await Promise.all([
    laptop.startNode(),
    server.startNode([...relay.flags, '--listen', '/ip4/0.0.0.0/tcp/5000']),
  ])
  await relaysAre(first[1], 'ready')
  await exchangeCards(...first)
  await Promise.all(first.map(({ daemon }) => daemon.stop()))
  await relaysAre(await server.startNode(['--listen', '/ip4/0.0.0.0/tcp/5001']), 'ready')
  const alice = await laptop.startNode()
  assert.notEqual(viaOf(await deliver(alice, 'bob', 'hello')), 'libp2p')
  await eventually(async () => viaOf(await deliver(alice, 'bob', 'again')) === 'libp2p', 'a direct link', 120_000)
  await relay.stop('SIGKILL')
  assert.equal(viaOf(await deliver(alice, 'bob', 'there')), 'libp2p')
  return "A node behind a NAT that had dialled through a relay went direct once it had the contact's new card."
}

/** Both move, so that neither can tell the other. */
async function findByMdns() {
  const lan = addBridge('office')
  const hosts = ['desk1', 'desk2'].map((name, index) => new Host(name).plugInto(lan, `10.0.0.${index + 1}`))
  const startBoth = () => Promise.all(hosts.map((host) => host.startNode()))
  const stopAll = (nodes) => Promise.all(nodes.map(({ daemon }) => daemon.stop()))
  const first = await startBoth()
  await pair(...first)
  await stopAll(first)
  hosts.forEach((host, index) => host.ip('addr flush dev eth0').ip(`addr add 10.0.0.${index + 101}/24 dev eth0`))

  const lost = await startBoth()
  const { msg_id: msgId } = await lost[0].send('bob', 'Where are you?')
  await eventually(async () => (await lost[0].receipt(msgId)).attempts.some(({ outcome }) => outcome === 'unreachable'))
  await stopAll(lost)
  for (const host of hosts) {
    host.ip('route add 224.0.0.0/4 dev eth0')
    writeFileSync(join(host.home, 'config.json'), '{"mdns": true}')
  }
  const [alice] = await startBoth()
  assert.equal((await alice.wait(msgId, { timeoutMs: 60_000 })).state, 'delivered')
  return 'Two contacts that had both changed address lost each other without mDNS, and met again with it.'
}

async function check() {
  assertIsolated()
  const internet = addBridge('internet')
  for (const scenario of [transferBetweenNats, upgradeByDcutr, upgradeByCard, findByMdns]) {
    try {
      console.log(await scenario(internet))
    } finally {
      await cleanUp()
    }
  }
}

function launch() {
  const missing = whatIsMissing()
  if (missing) console.error(`This test cannot run here. It needs ${missing}.`)
  const command = [process.execPath, fileURLToPath(import.meta.url), 'isolated']
  process.exitCode = missing ? 1 : (runIsolated(command, { stdio: 'inherit' }).status ?? 1)
}

if (process.argv[2] === 'isolated') await check()
else launch()
