import assert from 'node:assert/strict'
import { addressAt, echo, Network, part, say, SERVER_PORT, TYPE } from './udp-network.js'

const CANCEL = 0x193f1b22
const toServer = ({ to }) => to === addressAt(SERVER_PORT)

/** Bodies that start with their index. */
function numbered(dice, count, sizeOf) {
  const filler = dice.bytes(4096)
  return Array.from({ length: count }, (_, index) => {
    const body = Buffer.alloc(sizeOf(), filler.subarray(index % 1000))
    body.writeUInt32LE(index)
    return body
  })
}

function assertEachOnce({ messages }, bodies) {
  const sorted = messages.map(({ body }) => body).sort((a, b) => a.readUInt32LE() - b.readUInt32LE())
  assert.equal(sorted.length, bodies.length)
  assert.ok(sorted.every((body, index) => body.equals(bodies[index])))
}

describe('VK RPC over UDP: delivery', () => {
  it('delivers 10,000 messages each exactly once, both ways, under 20% loss, duplication and reordering', async () => {
    const network = new Network({ seed: 2026, trouble: 0.2 })
    const { dice, time } = network
    const [server, client] = [network.server({ onMessage: echo }), network.client()]
    const bodies = numbered(dice, 10_000, () => (dice.chance(0.03) ? dice.between(990, 6000) : dice.between(4, 200)))
    for (const body of bodies) client.connection.send(TYPE, [body])
    assert.ok(await time.until(() => client.messages.length >= bodies.length, 600_000))
    await time.pass(5000)

    assertEachOnce(server, bodies)
    assertEachOnce(client, bodies)
    for (const { counters, budget, reasons, messages } of [server, client]) {
      assert.ok(counters.partsResent > 1000 && counters.duplicateParts > 1000)
      assert.ok(messages.some(({ body }, index) => body.readUInt32LE() !== index))
      assert.deepEqual([budget.used, reasons], [0, []])
    }
  })

  it('does so for other seeds and rates, with messages around the size of a part, sent over time', async () => {
    for (let seed = 0; seed < 12; seed++) {
      const network = new Network({ seed, trouble: seed / 30 })
      const { dice, time } = network
      const [server, client] = [network.server(), network.client()]
      const bodies = numbered(dice, 40, () => dice.pick([4, 5, 991, 992, 993, 1988, 1989, 9000]))
      for (const body of bodies) time.after(dice.between(0, 500), () => client.connection.send(TYPE, [body]))
      await time.pass(60_000)
      assertEachOnce(server, bodies)
      assert.deepEqual([server.budget.used, client.budget.used], [0, 0], `seed ${seed}`)
    }
  })

  it('needs one datagram each way for a first call, and then names the connection by its hash', async () => {
    const network = new Network()
    const [, client] = [network.server({ onMessage: echo }), network.client()]
    for (const count of [1, 2]) {
      say(client.connection, 'hello')
      assert.ok(await network.time.until(() => client.messages.length === count, 2))
    }
    assert.deepEqual(
      network.log.map(({ bytes }) => bytes.readUInt32LE(4)),
      [0xb9, 0xb9, 0xbc, 0xbc],
    )
  })

  it('packs small messages, and splits a large one into datagrams that fit an Ethernet frame', async () => {
    const network = new Network()
    const [server, client] = [network.server(), network.client()]
    for (let count = 0; count < 50; count++) say(client.connection, '12 bytes....')
    await network.time.pass(100)
    assert.deepEqual([server.messages.length, network.log.filter(toServer).length], [50, 1])

    const large = network.dice.bytes(4000).toString('hex').repeat(150)
    say(client.connection, large)
    await network.time.pass(1000)
    assert.ok(server.texts[50] === large)
    assert.equal(client.counters.partsResent, 0)
    assert.ok(network.log.every(({ bytes }) => bytes.length <= 1472))
  })

  it('fits the fullest datagram, with pids and every form of ack, in an Ethernet frame', async () => {
    const network = new Network()
    const onMessage = (connection, _, body) => body.length > 1 && [1, 2].map(() => say(connection, 'x'.repeat(538)))
    const [, peer] = [network.server({ onMessage }), network.rawPeer()]
    for (let number = 0; number < 120; number += 2) peer.send({ parts: [part(number, 5 * number, 'x')] })
    peer.send({ parts: [part(120, 600, 'now')] })
    await network.time.pass(3)
    assert.deepEqual([peer.heard[0].parts.length, peer.heard[0].ackSet.length], [2, 50])
    assert.ok(network.log.every(({ bytes }) => bytes.length <= 1472))
  })

  it('acknowledges with a prefix, a range and a set, and asks only for parts below one that it has seen', async () => {
    const network = new Network()
    const [server, peer] = [network.server(), network.rawPeer()]
    const send = (...numbers) => numbers.forEach((number) => peer.send({ parts: [part(number, 5 * number, 'x')] }))
    send(3, 4, 7, 9)
    await network.time.pass(8)
    const [{ ackPrefix, ackRange, ackSet }] = peer.heard
    assert.deepEqual([ackPrefix, ackRange, ackSet], [undefined, { from: 3, to: 4 }, [7, 9]])

    send(0)
    await network.time.pass(100)
    const ranges = peer.heard.at(-1).control.ranges.map(({ from, to }) => `${from}-${to}`)
    assert.deepEqual([peer.heard.at(-1).ackPrefix, ranges], [0, ['1-2', '5-6', '8-8']])

    send(1, 2, 5, 6, 8)
    await network.time.pass(10)
    peer.heard.length = 0
    send(4)
    await network.time.pass(3000)
    assert.deepEqual([peer.heard.map((packet) => packet.ackPrefix), server.messages.length], [[9], 10])
  })

  it('acknowledges every early part, in further datagrams if one set cannot hold them', async () => {
    const network = new Network()
    const [, peer] = [network.server(), network.rawPeer()]
    const odd = Array.from({ length: 120 }, (_, index) => 2 * index + 1)
    for (const number of odd) peer.send({ parts: [part(number, 5 * number, 'x')] })
    await network.time.pass(50)
    assert.deepEqual(
      peer.heard.flatMap(({ ackRange, ackSet = [] }) => (ackRange ? [ackRange.from, ...ackSet] : [])),
      odd,
    )
    assert.ok(peer.heard.every(({ ackSet, control }) => !(ackSet?.length > 50 || control?.ranges.length > 50)))
  })

  it('resends what is asked for, and ignores acks and requests for parts that it never sent', async () => {
    const network = new Network()
    const onMessage = (connection) => say(connection, 'x'.repeat(3000))
    const [server, peer] = [network.server({ onMessage }), network.rawPeer()]
    peer.send({ parts: [part(0, 0, 'x')] })
    await network.time.pass(5)
    peer.heard.length = 0
    const request = Buffer.from(Uint32Array.of(0x643736d9, 2, 1, 1, 4, 2 ** 32 - 1).buffer)
    peer.send({ unreliable: request, ackPrefix: 4, ackRange: { from: 0, to: 2 ** 32 - 1 }, ackSet: [0, 99] })
    await network.time.pass(5)
    assert.deepEqual(
      peer.heard.map(({ parts }) => parts[0].number),
      [1],
    )
    assert.equal(server.connections[0].unsentBytes, 3004 - 996)
  })

  it('keeps within 1000 parts of the first that is missing, and drops what lies beyond', async () => {
    const network = new Network()
    const [server, client] = [network.server(), network.client()]
    say(client.connection, 'x'.repeat(992))
    network.drops = ({ bytes }) => bytes.length > 1100
    for (let count = 0; count < 1100; count++) say(client.connection, 'x'.repeat(600))
    await network.time.pass(5000)
    assert.equal(server.messages.length, 999)
    network.drops = () => false
    await network.time.pass(5000)
    assert.deepEqual([server.messages.length, server.counters.dropped], [1101, {}])

    network.rawPeer().send({ parts: [part(1000, 5000, 'x')] })
    await network.time.pass(10)
    assert.deepEqual(server.counters.dropped, { 'beyond-window': 1 })
  })

  it('lets a message overtake a lost one, but not a cancellation', async () => {
    const network = new Network()
    const [server, client] = [network.server(), network.client()]
    network.drops = () => network.log.length === 1
    say(client.connection, 'request')
    await network.time.pass(1)
    say(client.connection, 'cancel', CANCEL)
    say(client.connection, 'other')
    await network.time.pass(100)
    assert.deepEqual(server.texts, ['other', 'request', 'cancel'])
  })

  it('sends an unreliable message once, unless it needs more than a datagram', async () => {
    const network = new Network()
    const [server, client] = [network.server(), network.client()]
    network.drops = () => true
    for (const text of ['lost', 'y'.repeat(993)]) client.connection.send(TYPE, [Buffer.from(text)], true)
    await network.time.pass(10)
    network.drops = () => false
    client.connection.send(TYPE, [Buffer.from('heard')], true)
    await network.time.pass(1000)
    assert.deepEqual(server.texts, ['heard', 'y'.repeat(993)])
  })

  it('repeats one part, and not the window, when only the acks were lost', async () => {
    const network = new Network()
    const [server, client] = [network.server(), network.client()]
    network.drops = (datagram) => !toServer(datagram)
    say(client.connection, 'x'.repeat(20_000))
    await network.time.pass(20)
    network.drops = () => false
    await network.time.pass(2000)
    assert.deepEqual([server.messages.length, client.counters.partsResent, client.budget.used], [1, 1, 0])
  })

  it('learns that a path is slow, and stops repeating itself', async () => {
    const network = new Network({ delayMs: 400 })
    const [, client] = [network.server({ onMessage: echo }), network.client()]
    const resent = []
    for (let count = 1; count <= 12; count++) {
      say(client.connection, 'hello')
      await network.time.until(() => client.messages.length === count, 1000)
      resent.push(client.counters.partsResent)
    }
    assert.ok(resent[0] > 0 && resent[11] === resent[3], `${resent}`)
  })

  it('sends little into a network that has gone dark', async () => {
    const network = new Network()
    const client = network.client()
    say(client.connection, 'x'.repeat(2_000_000))
    await network.time.pass(30_000)
    assert.ok(network.log.length < 300, `${network.log.length} datagrams`)
    assert.deepEqual([client.reasons, client.budget.used], [['VKRPC_PEER_SILENT'], 0])
  })
})
