import assert from 'node:assert/strict'
import { SharedKey } from '../../../dist/transports/vkrpc/key.js'
import { writeControl } from '../../../dist/transports/vkrpc/udp/control.js'
import { NO_PID, partialPid, pidHash } from '../../../dist/transports/vkrpc/udp/identity.js'
import { addressAt, echo, KEY, Network, part, pidAt, say, SERVER_PORT } from './udp-network.js'

const LATER = 1_700_000_001
const hello = { parts: [part(0, 0, 'hello')] }
const notices = ({ heard }) => heard.flatMap(({ control }) => control ?? [])

async function talking(options) {
  const network = new Network()
  const [server, client] = [network.server({ onMessage: echo, ...options }), network.client({ port: 5000 })]
  say(client.connection, 'hello')
  await network.time.pass(100)
  assert.deepEqual(client.texts, ['hello'])
  return { network, server, client, time: network.time }
}

describe('VK RPC over UDP: the life of a connection', () => {
  it('learns by obsoleteHash that the server has restarted, and gives the new one nothing of the old life', async () => {
    const { network, server, client, time } = await talking()
    server.kill()
    const reborn = network.server({ utime: LATER })
    say(client.connection, 'for the old one')
    await time.pass(5)
    assert.deepEqual([client.reasons, client.budget.used], [['VKRPC_PEER_RESTARTED'], 0])
    assert.deepEqual([reborn.texts, reborn.counters.dropped], [[], { 'unknown-hash': 1 }])
  })

  it('replaces a connection when its client restarts, and ignores the old life after that', async () => {
    const { network, server, client, time } = await talking()
    const [opening] = network.log
    client.kill()
    const reborn = network.client({ port: 5000, utime: LATER })
    say(reborn.connection, 'again')
    await time.pass(100)
    network.send(opening.bytes, opening.from, opening.to)
    await time.pass(100)
    assert.deepEqual([server.texts, server.reasons], [['hello', 'again'], ['VKRPC_PEER_RESTARTED']])
    assert.deepEqual([reborn.texts, server.counters.dropped], [['again'], { 'old-pid': 1 }])
  })

  it('answers a datagram for an earlier life with obsoletePid, but not if that was a notice itself', async () => {
    const network = new Network()
    const [server, peer] = [network.server({ utime: LATER }), network.rawPeer()]
    const obsolete = pidAt(SERVER_PORT)
    peer.send(hello, { receiver: obsolete, generation: 3 })
    const unreliable = writeControl({ kind: 'obsoleteGeneration', pid: peer.pid, generation: 3 })
    peer.send({ unreliable }, { receiver: obsolete, generation: 3 })
    await network.time.pass(5)
    assert.deepEqual(notices(peer), [{ kind: 'obsoletePid', obsolete, pid: pidAt(SERVER_PORT, LATER), generation: 0 }])
    assert.deepEqual([peer.heard[0].pids.generation, server.texts], [0, []])
  })

  it('starts afresh for a higher generation, and answers a lower one with obsoleteGeneration', async () => {
    const network = new Network()
    const [server, peer] = [network.server(), network.rawPeer()]
    for (const generation of [1, 4, 2]) peer.send({ parts: [part(0, 0, `${generation}`)] }, { generation })
    await network.time.pass(5)
    assert.deepEqual([server.texts, server.reasons], [['1', '4'], ['VKRPC_PEER_RESTARTED']])
    assert.deepEqual(notices(peer), [{ kind: 'obsoleteGeneration', pid: pidAt(SERVER_PORT), generation: 4 }])
  })

  it('takes a client back in the next generation after closing, and never runs its old message again', async () => {
    const network = new Network()
    const [server, peer] = [network.server(), network.rawPeer()]
    peer.send(hello)
    await network.time.pass(5)
    await network.time.finish(server.connections[0].close())
    peer.send(hello)
    peer.send(hello, { byHash: true })
    await network.time.pass(5)
    assert.deepEqual(
      notices(peer).map(({ generation }) => generation),
      [1, 1, 1],
    )
    network.drops = ({ from }) => from === server.address
    peer.send({ parts: [part(0, 0, 'next')] }, { byHash: true, generation: 1 })
    await network.time.pass(5)
    assert.deepEqual([server.texts, server.connections.length], [['hello', 'next'], 2])
  })

  it('heeds an obsoleteHash only for the hash that is in use', async () => {
    const network = new Network()
    const [server, peer] = [network.server(), network.rawPeer()]
    peer.send(hello)
    const reasons = []
    for (const generation of [1, 0]) {
      const hash = pidHash({ sender: peer.pid, receiver: pidAt(SERVER_PORT), generation })
      peer.send({ unreliable: writeControl({ kind: 'obsoleteHash', hash, pid: peer.pid }) }, { receiver: NO_PID })
      await network.time.pass(5)
      reasons.push([...server.reasons])
    }
    assert.deepEqual(reasons, [[], ['VKRPC_PEER_RESTARTED']])
  })

  for (const closer of ['client', 'server']) {
    it(`delivers what the ${closer} has queued when it closes, and then tells the other side`, async () => {
      const { network, server, client, time } = await talking({ onMessage: (c, t, b) => b.length < 9 && echo(c, t, b) })
      const [near, far] = closer === 'client' ? [client, server] : [server, client]
      const lost = network.log.length + 2
      network.drops = () => network.log.length === lost
      say(near.connections[0], 'z'.repeat(5000))
      await time.finish(near.connections[0].close())
      await time.pass(5)
      assert.equal(far.texts.at(-1), 'z'.repeat(5000))
      assert.deepEqual([near.reasons, far.reasons], [['VKRPC_CLOSED'], ['VKRPC_CONNECTION_LOST']])
      const sent = network.log.length
      await time.pass(60_000)
      assert.equal(network.log.length, sent)
    })

    it(`keeps a quiet connection, until the ${closer} dies`, async () => {
      const { server, client, time } = await talking()
      await time.pass(120_000)
      assert.deepEqual([server.reasons, client.reasons, server.texts], [[], [], ['hello']])
      const [dying, living] = closer === 'client' ? [client, server] : [server, client]
      dying.kill()
      await time.pass(21_000)
      assert.deepEqual(living.reasons, ['VKRPC_PEER_SILENT'])
    })
  }

  it('serves its clients and ignores newcomers once it has stopped accepting, so that its successor gets them', async () => {
    const { network, server, client, time } = await talking()
    server.end.stopAccepting()
    say(client.connection, 'still here')
    say(network.client().connection, 'new')
    await time.pass(100)
    assert.deepEqual([server.texts, server.counters.dropped], [['hello', 'still here'], { 'not-accepting': 1 }])
    const successor = network.server({ utime: LATER })
    await time.pass(1000)
    assert.deepEqual(successor.texts, ['new'])
  })

  it('keeps to its number of connections', async () => {
    const { network, server, client, time } = await talking({ maxConnections: 1 })
    say(network.client().connection, 'second')
    await time.pass(1000)
    assert.deepEqual([server.texts, server.refusals], [['hello'], ['VKRPC_OVERLOADED']])
    await time.finish(client.connection.close())
    await time.pass(3000)
    assert.deepEqual(server.texts, ['hello', 'second'])
  })
})

describe('VK RPC over UDP: keys and strangers', () => {
  const twin = new SharedKey('a key that starts like the other one')

  it('finds the right key among those that share an id', async () => {
    const network = new Network()
    const server = network.server({ keys: [KEY, twin] })
    for (const key of [twin, KEY]) say(network.client({ keys: [key] }).connection, 'hello')
    await network.time.pass(5)
    assert.ok(server.connections[0].key === twin && server.connections[1].key === KEY)
  })

  it('tells an unknown key from one that only shares an id, once for many datagrams', async () => {
    const network = new Network()
    const server = network.server()
    for (const key of [twin, new SharedKey('x'.repeat(32))]) say(network.client({ keys: [key] }).connection, 'hello')
    await network.time.pass(5000)
    assert.deepEqual([server.refusals, server.connections], [['VKRPC_KEY_MISMATCH', 'VKRPC_UNKNOWN_KEY'], []])
    assert.equal(server.counters.datagramsSent, 0)
  })

  it("lets no other key into a client's connection, and no withdrawn key back in", async () => {
    const network = new Network()
    const keys = [KEY, twin]
    const server = network.server({ keys })
    const [intruder, peer] = [network.rawPeer({ port: 5000, key: twin }), network.rawPeer({ port: 5000 })]
    peer.send(hello)
    intruder.send({ parts: [part(1, 9, 'intruder')] })
    await network.time.pass(5)
    await network.time.finish(server.connections[0].close())
    keys.shift()
    peer.send(hello, { byHash: true, generation: 1 })
    await network.time.pass(5)
    assert.deepEqual([server.texts, server.counters.dropped], [['hello'], { 'unknown-key': 2 }])
  })

  it("lets no other key end a client's connection, lock its address or have its first datagram run again", async () => {
    const network = new Network()
    const server = network.server({ keys: [KEY, twin] })
    const forge = (utime) => network.rawPeer({ port: 5000, key: twin, utime })
    const forged = [LATER, 2 ** 32 - 1].map((utime) => forge(utime).seal({ parts: [part(0, 0, 'forged')] }))
    const peer = network.rawPeer({ port: 5000 })
    network.drops = ({ from }) => from === server.address
    const play = async (...datagrams) => {
      for (const bytes of datagrams) peer.sendBytes(bytes)
      await network.time.pass(5)
    }
    await play(peer.seal(hello), forged[0])
    assert.deepEqual([server.texts, server.reasons], [['hello'], []])

    await network.time.finish(server.connections[0].close())
    await play(forged[1])
    await network.time.finish(server.connections[1].close())
    await play(peer.seal(hello), peer.seal({ parts: [part(0, 0, 'back')] }, { generation: 1 }))
    assert.deepEqual(server.texts, ['hello', 'forged', 'back'])
  })

  it('drops and counts bad datagrams, and the connection goes on', async () => {
    const { network, server, client, time } = await talking()
    const peer = network.rawPeer()
    const [opening] = network.log
    for (const bytes of [Buffer.alloc(0), Buffer.alloc(2001), Buffer.alloc(100, 1), opening.bytes])
      peer.sendBytes(bytes)
    peer.send(hello, { receiver: partialPid(addressAt(SERVER_PORT + 1)) })
    peer.send({ unreliable: Buffer.alloc(3) })
    network.send(Buffer.from(opening.bytes).fill(0, 90, 100), client.address, server.address)
    say(client.connection, 'still here')
    await time.pass(100)
    assert.deepEqual(server.counters.dropped, { length: 2, checksum: 2, 'wrong-address': 2, malformed: 1 })
    assert.deepEqual([client.texts, server.connections.length, peer.heard], [['hello', 'still here'], 1, []])
  })

  it('answers only a few of a flood of unknown hashes', async () => {
    const network = new Network()
    const [server, peer] = [network.server(), network.rawPeer()]
    const bytes = peer.seal(hello, { byHash: true })
    for (let count = 0; count < 200; count++) peer.sendBytes(bytes)
    await network.time.pass(5)
    assert.deepEqual([server.counters.dropped, notices(peer).length], [{ 'unknown-hash': 200 }, 4])
    assert.deepEqual(peer.heard[0].pids, { sender: pidAt(SERVER_PORT), receiver: NO_PID, generation: 0 })
  })
})
