// How near a courier comes to the rate that its signature work alone allows. It fails below half.
// Usage: npm run bench:courier [-- --dir FOLDER] [--rounds N]
import assert from 'node:assert/strict'
import { fork } from 'node:child_process'
import { randomBytes } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { mkdtempSync, rmSync } from 'node:fs'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { parseArgs } from 'node:util'
import { Command, CourierKey, encodeDatagram, searchProof } from '../../dist/transports/courier/index.js'
import { describeMachine } from './harness/machine.js'
import { median } from './harness/sampling.js'

/** Each has one datagram in flight, which together fit the largest buffer that Linux grants by default. */
const MEMBERS = 256
const DATAGRAMS_EACH = 25
const TARGET = 0.5
const STALL_MS = 60_000

const { values: flags } = parseArgs({
  options: { dir: { type: 'string', default: tmpdir() }, rounds: { type: 'string', default: '5' } },
})
const rounds = Number(flags.rounds)
assert.ok(Number.isInteger(rounds) && rounds >= 1 && rounds <= 100, '--rounds is a whole number from 1 to 100')
const machine = describeMachine(flags.dir)
const isIdle = machine.loadAtStart < machine.cores / 2
const folder = mkdtempSync(join(flags.dir, 'maepd-bench-'))
const server = fork(new URL('courier-server.js', import.meta.url), [folder], { serialization: 'advanced' })
const nextMessage = async (from) => (await once(from, 'message', { signal: AbortSignal.timeout(STALL_MS) }))[0]
const ask = (name, params) => (server.send({ name, params }), nextMessage(server))
const commandOf = (bytes) => bytes.readUInt16BE(142)
const sockets = []

/** A key with a socket of its own. */
async function openPeer(courier) {
  const key = new CourierKey(randomBytes(32))
  const socket = createSocket('udp4')
  sockets.push(socket)
  await once(socket.bind(0, '127.0.0.1'), 'listening')
  socket.connect(courier.port, '127.0.0.1')
  await once(socket, 'connect')
  let timestamp = 0
  const make = (command, payload, recipient = courier.publicKey) =>
    encodeDatagram(key, { timestamp: (timestamp = Math.max(Date.now(), timestamp + 1)), recipient, command, payload })
  return { key, socket, make, exchange: (bytes) => (socket.send(bytes), nextMessage(socket)) }
}

async function openPair(courier) {
  const [member, sender] = [await openPeer(courier), await openPeer(courier)]
  const challenge = await member.exchange(member.make(Command.apply, randomBytes(64)))
  await member.exchange(member.make(Command.proof, searchProof(member.key, challenge, 0)))
  assert.equal(commandOf(await member.exchange(member.make(Command.allow, sender.key.publicKey))), Command.allowed)
  return { member, sender }
}

/** Sends each datagram when the one before has had the answer that `isAnswer(bytes, index)` wants. */
function converse({ socket, datagrams, isAnswer }) {
  return new Promise((resolve, reject) => {
    const stalled = setTimeout(reject, STALL_MS, new Error('A datagram was not answered.')).unref()
    let index = 0
    socket.on('message', function onAnswer(bytes) {
      if (!isAnswer(bytes, index)) return
      if (++index < datagrams.length) return socket.send(datagrams[index])
      socket.off('message', onAnswer)
      clearTimeout(stalled)
      resolve()
    })
    socket.send(datagrams[0])
  })
}

/** Datagrams are signed beforehand, so that the load takes little from the courier. */
async function measure(conversations, replyBytes) {
  const datagrams = conversations.flatMap((each) => each.datagrams)
  const rates = ([start, end]) => ({
    wall: (1000 * datagrams.length) / (end.wallMs - start.wallMs),
    cpu: (1000 * datagrams.length) / (end.cpuMs - start.cpuMs),
  })
  const alone = rates(await ask('signatureWork', { datagrams, replyBytes }))
  const before = await ask('clocks')
  await Promise.all(conversations.map(converse))
  return { alone, served: rates([before, await ask('clocks')]) }
}

async function runRound(pairs) {
  const many = (make) => Array.from({ length: DATAGRAMS_EACH }, make)
  const heartbeats = pairs.map(({ member }) => ({
    socket: member.socket,
    datagrams: many(() => member.make(Command.heartbeat)),
    isAnswer: (bytes) => commandOf(bytes) === Command.noMail,
  }))
  const mail = pairs.map(({ member, sender }) => ({
    socket: sender.socket,
    datagrams: many(() => sender.make(Command.mail, randomBytes(364), member.key.publicKey)),
    isAnswer: (bytes) => commandOf(bytes) === Command.accepted,
  }))
  // The last 302 of a queue draws nothing, so it is sent afterwards, untimed.
  const lastReceipts = []
  const receipts = pairs.map(({ member }, pair) => {
    const letters = mail[pair].datagrams
    const datagrams = letters.map((letter) => member.make(Command.received, letter.subarray(0, 64)))
    lastReceipts.push({ socket: member.socket, receipt: datagrams.pop() })
    return { socket: member.socket, datagrams, isAnswer: (bytes, index) => bytes.equals(letters[index + 1]) }
  })
  const results = {
    'heartbeat (100, 200)': await measure(heartbeats, 144),
    'mail to disk (102, 202)': await measure(mail, 208),
    'delivery (302, next 102)': await measure(receipts, 0),
  }
  for (const { socket, receipt } of lastReceipts) socket.send(receipt)
  for (const end = Date.now() + STALL_MS; (await ask('counts')).queued > 0;) assert.ok(Date.now() < end, 'mail is left')
  return results
}

try {
  const courier = await nextMessage(server)
  const pairs = []
  while (pairs.length < MEMBERS) pairs.push(await openPair(courier))
  await runRound(pairs)
  const results = []
  while (results.length < rounds) results.push(await runRound(pairs))
  const { accepted, delivered } = await ask('counts')
  assert.deepEqual([accepted, delivered], Array(2).fill((rounds + 1) * MEMBERS * DATAGRAMS_EACH))

  const table = {}
  for (const name of Object.keys(results[0])) {
    const of = (figure) => median(results.map((round) => figure(round[name])))
    const [byClock, byCpu] = ['wall', 'cpu'].map((time) => of(({ served, alone }) => served[time] / alone[time]))
    table[name] = {
      'datagrams/s': Math.round(of(({ served }) => served.wall)),
      'signatures alone': Math.round(of(({ alone }) => alone.wall)),
      'share by clock': Number(byClock.toFixed(2)),
      'share by CPU time': Number(byCpu.toFixed(2)),
    }
    // On a busy machine the clock says more about the other work than about the courier.
    if (byCpu < TARGET || (isIdle && byClock < TARGET)) process.exitCode = 1
  }
  console.log(JSON.stringify(machine))
  console.table(table)
  console.log(
    `Medians of ${rounds} rounds. The target is a share of ${TARGET} by ${isIdle ? 'both' : 'CPU time, as the machine is busy'}: ${process.exitCode ? 'SHORT' : 'met'}.`,
  )
} finally {
  for (const socket of sockets) socket.close()
  if (server.connected) await Promise.all([once(server, 'exit'), server.disconnect()])
  rmSync(folder, { recursive: true, force: true })
}
