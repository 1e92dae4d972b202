import assert from 'node:assert/strict'
import { join } from 'node:path'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { eventually } from '../../support/waiting.js'
import { bytes, clientOf, failureOf, PING, RawPeer, startHoldingServer, startServer, Type } from './peers.js'

const KIB = 1024
const MIB = 1024 * KIB

const isFull = ({ memory }) => eventually(() => !memory.admit(0), 'a message waits for room')

function liveBufferBytes() {
  setFlagsFromString('--expose-gc')
  const collect = runInNewContext('gc')
  // The second waits for what the first frees in the background.
  for (let round = 0; round < 2; round++) collect()
  return process.memoryUsage().arrayBuffers
}

describe("a VK RPC server's memory", () => {
  it('stays within the budget whatever peers announce, and is all given back', async () => {
    const server = await startServer({ memoryBytes: 64 * MIB })
    const peers = await Promise.all(Array.from({ length: 40 }, () => RawPeer.greeted(server)))
    const before = process.memoryUsage().arrayBuffers
    for (const peer of peers) peer.write(bytes(15 * MIB + 16, 0, Type.request, Buffer.alloc(KIB)))
    await eventually(() => server.memory.used === 30 * MIB)
    assert.ok(process.memoryUsage().arrayBuffers - before < 64 * MIB)
    const call = clientOf(server).call(PING)
    for (const peer of peers) peer.socket.destroy()
    await call
    await eventually(() => server.memory.used === 0 && server.connections.length === 1)
    assert.ok(server.memory.peak <= 32 * MIB)
  })

  it('keeps no half-read message of a client that has gone, though its handler runs on', async () => {
    const server = await startHoldingServer({ memoryBytes: 64 * MIB })
    const before = liveBufferBytes()
    for (let count = 1; count <= 6; count++) {
      const peer = await RawPeer.greeted(server)
      peer.send(Type.request, 1n, PING)
      peer.write(bytes(15 * MIB + 16, 1, Type.request))
      await eventually(() => server.memory.used > 15 * MIB)
      peer.socket.destroy()
      await eventually(() => server.connections.length === 0)
    }
    assert.equal(server.held.length, 6)
    assert.ok(liveBufferBytes() - before < 15 * MIB)
  })

  it('counts all that a running request keeps alive: the memory around its bytes, and its decoded extra', async () => {
    const server = await startHoldingServer({ memoryBytes: 8 * MIB })
    const client = clientOf(server)
    await client.connect()
    const call = (body, options) => void failureOf(client.call(body, options))
    call(Buffer.alloc(300 * KIB, 1))
    await server.holding(1)
    for (const size of [4, 3000, 40 * KIB, 20 * KIB]) call(Buffer.alloc(size, 1))
    for (const { body } of await server.holding(5)) assert.ok(body.buffer.byteLength < body.length + KIB)

    const { used } = server.memory
    call(PING, { extra: { executionContext: 'x'.repeat(100 * KIB) } })
    await server.holding(6)
    assert.ok(server.memory.used - used > 200 * KIB)
    await assert.rejects(client.call(PING, { extra: { executionContext: 'x'.repeat(MIB) } }), { code: -3009 })
    assert.ok(server.held.length === 6 && server.memory.peak <= 8 * MIB)
  })

  it('serves many times its budget, a few requests at a time', async () => {
    const handler = ({ body }) => new Promise((resolve) => setImmediate(resolve, body))
    const server = await startServer({ memoryBytes: MIB, handler })
    const body = Buffer.alloc(200 * KIB, 'body')
    const calls = [1, 2, 3, 4]
      .map(() => clientOf(server))
      .flatMap((client) => Array.from({ length: 10 }, () => client.call(body)))
    for (const reply of await Promise.all(calls)) assert.ok(reply.body.equals(body))
    assert.ok(server.memory.peak <= MIB, String(server.memory.peak))
  })

  it('bounds small requests too, and counts a cancelled one until its handler ends', async () => {
    const server = await startHoldingServer({ memoryBytes: 256 * KIB })
    const peer = await RawPeer.greeted(server)
    for (let id = 1n; id <= 100n; id++) [peer.send(Type.request, id, PING), peer.send(Type.cancel, id)]
    await isFull(server)
    assert.equal(server.held.length, 64)
    for (const request of server.held) request.answer(PING)
    await server.holding(100)
  })

  it('takes a cancellation when it is full, and frees a long poll at once', async () => {
    const server = await startHoldingServer({ memoryBytes: 256 * KIB, prepare: (request) => request.longPoll() })
    const peer = await RawPeer.greeted(server)
    for (let id = 1n; id <= 64n; id++) peer.send(Type.request, id, PING)
    await server.holding(64)
    for (let id = 1n; id <= 64n; id++) peer.send(Type.cancel, id)
    await eventually(() => server.memory.used === 0)
  })

  it('stops reading from a client that takes no replies, serves others, and then cuts it off', async () => {
    const clock = new AdjustableClock()
    const reply = Buffer.alloc(MIB)
    const server = await startServer({ clock, memoryBytes: 16 * MIB, handler: () => reply })
    const peer = await RawPeer.greeted(server)
    peer.socket.pause()
    for (let id = 1n; id <= 200n; id++) peer.send(Type.request, id, PING)
    await eventually(() => server.memory.used > MIB)
    const other = clientOf(server)
    await other.call(PING)
    await other.close()
    await clock.skipUntil(() => server.errors[0], 11_000)
    assert.match(server.errors[0].message, /stopped reading/)
    assert.ok(server.stat().requests_total < 100 && server.memory.peak < 4 * MIB)
    await eventually(() => server.memory.used === 0)
  })

  it('holds small replies that a client does not take in about the bytes that it counts', async () => {
    const path = join(temporaryFolder(), 'server')
    const server = await startServer({ at: `vkrpc+unix://${path}` })
    const peer = await RawPeer.greeted({ path })
    peer.socket.pause()
    // More than a Unix socket holds, so that all after it must wait.
    peer.send(Type.request, 1n, Buffer.alloc(800 * KIB, 1))
    await eventually(() => server.stat().requests_total === '1')
    const [connection] = server.connections
    const before = liveBufferBytes()
    for (let count = 0; count < 2000; count++) {
      connection.send(Type.result, [bytes(1n, PING)])
      await new Promise((resolve) => process.nextTick(resolve))
    }
    assert.ok(connection.unsentBytes > 800 * KIB && liveBufferBytes() - before < 500 * KIB)
  })

  it('gives -3009 for a reply that does not fit, and closes on a request that never could', async () => {
    const server = await startServer({ memoryBytes: MIB, maxPlaintextBytes: KIB, handler: () => Buffer.alloc(MIB) })
    await assert.rejects(clientOf(server).call(PING), { code: -3009 })
    for (const [size, options] of [[256 * KIB], [KIB, { key: undefined }]]) {
      await assert.rejects(clientOf(server, options).call(Buffer.alloc(size, 1)), { code: 'VKRPC_CONNECTION_LOST' })
      assert.equal(server.errors.pop().code, 'VKRPC_BAD_LENGTH')
    }
  })

  it('lets no connection wait for room for ever', async () => {
    const clock = new AdjustableClock()
    const server = await startHoldingServer({ clock, memoryBytes: MIB })
    const client = clientOf(server)
    const failures = [1, 2, 3].map(() => failureOf(client.call(Buffer.alloc(200 * KIB, 1))))
    await server.holding(2)
    await isFull(server)
    await clock.skipUntil(() => server.errors[0], 11_000)
    assert.equal(server.errors[0].code, 'VKRPC_OVERLOADED')
    for (const failure of failures) assert.equal((await failure).code, 'VKRPC_CONNECTION_LOST')
  })
})

describe("a VK RPC client's memory", () => {
  it('refuses a call while too much is unsent', async () => {
    const client = clientOf(await startServer(), { maxUnsentBytes: MIB })
    await client.connect()
    const first = client.call(Buffer.alloc(2 * MIB, 1))
    await assert.rejects(client.call(PING), { code: 'VKRPC_OVERLOADED' })
    await first
    await client.call(PING)
  })
})
