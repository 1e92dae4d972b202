import assert from 'node:assert/strict'
import { echo, Network, part, say, TYPE } from './udp-network.js'

const firstOf = (length, number = 0, offset = 0) =>
  part(number, offset, 'x', { nextParts: Math.ceil(length / 1000), nextLength: length - 5 })

describe('VK RPC over UDP: memory', () => {
  it('finishes messages of many times its budget, from many clients on a bad network', async () => {
    const network = new Network({ seed: 3, trouble: 0.15 })
    const server = network.server({ memoryBytes: 100_000 })
    const texts = []
    for (let index = 0; index < 8; index++) {
      const { connection } = network.client()
      for (const length of [45_000, 10, 20_000, 3000]) say(connection, texts[texts.push(`${index}`.repeat(length)) - 1])
    }
    await network.time.until(() => server.messages.length === texts.length, 300_000)
    assert.ok(server.texts.sort().join() === texts.sort().join())
    assert.ok(server.counters.dropped['no-memory'] > 0 && server.budget.peak <= 50_000)
    assert.deepEqual([server.budget.used, server.reasons], [0, []])
  })

  it('acknowledges nothing while the layer above holds the budget, and goes on when it lets go', async () => {
    const network = new Network()
    const [server, client] = [network.server({ memoryBytes: 10_000 }), network.client()]
    server.budget.take(5000)
    say(client.connection, 'waits')
    client.connection.send(TYPE, [Buffer.from('is lost')], true)
    await network.time.pass(25_000)
    assert.deepEqual([server.texts, client.connection.unsentBytes, client.reasons], [[], 9, []])
    server.budget.release(5000)
    await network.time.pass(5)
    assert.deepEqual(server.texts, ['waits'])
  })

  it('holds no more than the budget for peers that announce much and send little, and takes it back', async () => {
    const network = new Network()
    const server = network.server({ memoryBytes: 2_000_000 })
    const peers = Array.from({ length: 20 }, () => network.rawPeer())
    for (let second = 0; second < 31; second++) {
      for (const peer of peers) peer.send({ parts: [firstOf(400_000)] })
      await network.time.pass(1001)
      assert.equal(server.budget.peak, 800_000)
    }
    assert.deepEqual(server.reasons, ['VKRPC_PEER_SILENT', 'VKRPC_PEER_SILENT'])
    await network.time.pass(21_000)
    assert.deepEqual([server.reasons.length, server.budget.used], [20, 0])
  })

  it('leaves room for others when strangers claim long gaps', async () => {
    const network = new Network()
    const server = network.server({ memoryBytes: 16_000_000, maxMessageBytes: 32_000, isStranger: true })
    for (let count = 0; count < 8; count++) network.rawPeer().send({ parts: [part(999, 999_995, 'x')] })
    await network.time.pass(5)
    say(network.client().connection, 'x'.repeat(20_000))
    await network.time.pass(5)
    assert.deepEqual([server.texts.at(-1).length, server.budget.used], [20_000, 0])
  })

  it('sends little to a stranger that says one thing and no more, as a forged address does', async () => {
    const network = new Network()
    const [server, peer] = [network.server({ isStranger: true, onMessage: echo }), network.rawPeer()]
    peer.send({ parts: [part(1, 5, 'x')] })
    await network.time.pass(30_000)
    assert.deepEqual(server.reasons, ['VKRPC_PEER_SILENT'])
    assert.ok(peer.heard.length <= 6, `${peer.heard.length} datagrams`)
  })

  it('ends a connection whose peer talks but takes no replies', async () => {
    const network = new Network()
    const server = network.server({ onMessage: (connection) => say(connection, 'reply') })
    const peer = network.rawPeer()
    for (let second = 0; second < 32; second++) {
      peer.send({ parts: [part(0, 0, 'x')] })
      await network.time.pass(1000)
    }
    assert.deepEqual([server.reasons, server.budget.used], [['VKRPC_PEER_SILENT'], 0])
  })

  it('counts what small things really cost: replies that are not taken, and notifications that wait', async () => {
    const network = new Network()
    const server = network.server({ memoryBytes: 100_000, onMessage: (connection) => say(connection, '') })
    const many = (first, fields) =>
      Array.from({ length: 200 }, (_, at) => part(first + at, 4 * (first + at), '', fields))
    network.rawPeer().send({ parts: many(0) })
    await network.time.pass(5)
    assert.ok(server.messages.length < 150 && server.counters.dropped['no-memory'] > 50)
    await network.time.finish(server.connections[0].close())

    const peer = network.rawPeer()
    peer.send({ parts: many(1, { bytes: Buffer.from('221b3f19', 'hex') }) })
    await network.time.pass(5)
    assert.ok(peer.heard[0].ackRange.to < 100)
    await network.time.pass(21_000)
    assert.equal(server.budget.used, 0)
  })

  it('counts a large reply until its last part is acknowledged', async () => {
    const network = new Network()
    const server = network.server({ onMessage: (connection) => say(connection, 'x'.repeat(20_000)) })
    const peer = network.rawPeer()
    const used = []
    for (const packet of [{ parts: [part(0, 0, 'x')] }, { ackPrefix: 19 }, { ackPrefix: 20 }]) {
      peer.send(packet)
      await network.time.pass(5)
      used.push(server.budget.used)
    }
    assert.deepEqual(used, [20_388, 20_388, 0])
  })

  const second = { prevParts: 1, prevLength: 5 }
  const lies = {
    'a message over the limit': ['VKRPC_TOO_LARGE', firstOf(2 ** 32 - 1)],
    'a message with no type': ['VKRPC_BAD_LENGTH', part(0, 0, '', { bytes: Buffer.alloc(3) })],
    'an offset that the gap cannot explain': ['VKRPC_PROTOCOL', part(2, 900_000, 'x')],
    'two messages in the same bytes': ['VKRPC_PROTOCOL', firstOf(900, 3, 100), firstOf(900, 6, 100)],
    'a part that changes the length': ['VKRPC_PROTOCOL', firstOf(900), part(1, 5, 'x', second)],
    'a message inside another': ['VKRPC_PROTOCOL', firstOf(900), part(1, 5, 'x')],
    'more of a finished message': ['VKRPC_PROTOCOL', part(0, 0, 'x'), part(1, 5, 'x', second)],
  }
  for (const [name, [code, ...parts]] of Object.entries(lies)) {
    it(`ends a connection for ${name}`, async () => {
      const network = new Network()
      const [server, peer] = [network.server({ memoryBytes: 2_000_000 }), network.rawPeer()]
      for (const each of parts) peer.send({ parts: [each] })
      await network.time.pass(10)
      assert.deepEqual([server.reasons, server.budget.used], [[code], 0])
      assert.equal(peer.heard.at(-1).control.kind, 'obsoleteGeneration')
    })
  }

  it('keeps its accounts, and serves others, whatever parts its peers make up', async () => {
    const network = new Network({ seed: 5 })
    const { dice, time } = network
    const server = network.server({ memoryBytes: 4000, maxConnections: 1000 })
    for (let round = 0; round < 300; round++) {
      const peer = network.rawPeer()
      for (let count = 0; count < 5; count++) {
        const number = dice.between(0, 4)
        const [prevParts, nextParts] = [dice.pick([0, 0, dice.between(0, number)]), dice.pick([0, 0, 1, 2])]
        const lengths = { prevLength: 5 * prevParts, nextLength: nextParts * dice.pick([5, 5, 5, 400]) }
        const offset = 5 * number + dice.pick([0, 0, 0, 0, 5, 300])
        peer.send({ parts: [part(number, offset, 'x', { prevParts, nextParts, ...lengths })] })
      }
      await time.pass(2)
      assert.ok(server.budget.used >= 0 && server.budget.peak <= 2000)
      if (dice.chance(0.2)) for (const connection of server.connections.splice(0)) void connection.close()
    }
    await time.pass(21_000)
    assert.equal(server.budget.used, 0)
    say(network.client().connection, 'honest')
    await time.pass(5)
    assert.equal(server.texts.at(-1), 'honest')
  })
})
