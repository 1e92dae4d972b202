import assert from 'node:assert/strict'
import { linkSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { RpcClient, RpcServer, SharedKey } from 'maepd/vkrpc'
import { MAX_STRANGERS } from '../../../dist/transports/vkrpc/tcp/listen.js'
import { StreamPolicy } from '../../../dist/transports/vkrpc/tcp/policy.js'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { eventually } from '../../support/waiting.js'
import {
  bytes,
  clientOf,
  failureOf,
  frame,
  KEY,
  nonce,
  now,
  OTHER_KEY,
  PING,
  RawPeer,
  startHoldingServer,
  startServer,
  TCP,
  Type,
} from './peers.js'

const reasonOf = async (server) => (await eventually(() => server.errors[0])).code

describe('VK RPC over a stream', () => {
  it('agrees on the newest common version, over TCP and Unix sockets, and carries large bodies', async () => {
    const large = Buffer.alloc(300_000, 'large')
    for (const at of [TCP, `vkrpc+unix://${join(temporaryFolder(), '2400')}`]) {
      const server = await startServer({ at })
      for (const options of [{ maxVersion: 0 }, { maxVersion: 1, crc32c: false }, {}, { key: undefined }]) {
        const client = clientOf(server, options)
        assert.deepEqual((await client.call(large)).body, large)
        const { version, key } = await client.connect()
        assert.deepEqual([version, key !== undefined], [options.maxVersion ?? 2, !('key' in options)])
      }
    }
    assert.equal((await clientOf(await startServer({ maxVersion: 1 })).connect()).version, 1)
  })

  it('keeps a body that version 0 cannot carry off the connection', async () => {
    const server = await startServer({ handler: ({ body }) => (body.length > 4 ? body : Buffer.alloc(5)) })
    const client = clientOf(server, { maxVersion: 0 })
    await assert.rejects(client.call(Buffer.alloc(9, 1)), /only multiples of 4/)
    await assert.rejects(client.call(Buffer.alloc(4, 1)), { code: -3003 })
    assert.deepEqual((await client.call(PING)).body, PING)
  })

  it('tells several keys apart, even those that share an id', async () => {
    const secrets = { first: KEY, second: OTHER_KEY, twin: `${KEY} and more` }
    const keys = Object.entries(secrets).map(([name, secret]) => new SharedKey(secret, name))
    const server = await startServer({ keys, handler: ({ connection }) => Buffer.from(connection.key.name) })
    for (const [name, key] of Object.entries(secrets))
      assert.equal(String((await clientOf(server, { key }).call(PING)).body), name)
    assert.doesNotMatch(inspect(keys, { showHidden: true }) + JSON.stringify(keys), /Buffer|0123/)
  })

  it('leaves encryption off only if neither side wants it', async () => {
    const cases = [
      ['auto', 'auto', false],
      ['auto', 'preferred', true],
      ['preferred', 'auto', true],
      ['auto', 'required', true],
    ]
    for (const [encryption, theirs, encrypted] of cases) {
      const connection = await clientOf(await startServer({ encryption: theirs }), { encryption }).connect()
      assert.equal(connection.key !== undefined, encrypted, `${encryption} and ${theirs}`)
    }
  })

  it('allows plaintext only when both ends are in one trusted network', () => {
    const policy = new StreamPolicy({ trustedNetworks: ['10.1.0.0/16', ['10.2.0.0/16', 'fd00::/8']] }, 'server')
    const allowed = [
      [],
      ['127.0.0.1', '::ffff:127.0.0.2'],
      ['::1', '::1'],
      ['10.1.0.1', '10.1.9.9'],
      ['10.2.0.1', 'fd00::1'],
    ]
    const refused = [
      ['10.1.0.1', '10.2.0.1'],
      ['127.0.0.1', '10.1.0.1'],
      ['192.0.2.1', '192.0.2.1'],
      ['', ''],
    ]
    for (const ends of allowed) assert.ok(policy.allowsPlaintext(ends), String(ends))
    for (const ends of refused) assert.ok(!policy.allowsPlaintext(ends), String(ends))
    assert.throws(() => new RpcServer({ trustedNetworks: ['10.0.0.0/33'] }), /has the form 10.0.0.0\/8/)
  })

  it('passes over the fields that a later version adds to its greetings', async () => {
    const peer = await RawPeer.connect(await startServer())
    peer.send(Type.nonce, nonce({ version: 9, point: Buffer.alloc(64) }))
    assert.deepEqual((await peer.next()).body, bytes(0, 2 << 8, Buffer.alloc(52)))
    peer.send(Type.handshake, 0x40001000, Buffer.alloc(40))
    assert.equal((await peer.next()).body.readUInt32LE(), 0x1000)
  })

  it('takes over the socket file of a dead server, and no other file', async () => {
    const [live, dead, file] = ['live', 'dead', 'file'].map((name) => join(temporaryFolder(), name))
    const first = await startServer({ at: `vkrpc+unix://${live}` })
    writeFileSync(file, 'mine')
    for (const path of [live, file])
      await assert.rejects(startServer({ at: `vkrpc+unix://${path}` }), { code: 'EADDRINUSE' })
    assert.equal(readFileSync(file, 'utf8'), 'mine')
    linkSync(live, dead)
    await first.close()
    await clientOf(await startServer({ at: `vkrpc+unix://${dead}` })).call(PING)
  })
})

describe('a VK RPC set-up that must fail', () => {
  it('starts with no key that is short or has a zero id', () => {
    assert.throws(() => new RpcServer({ keys: ['hren'] }), { code: 'VKRPC_SHORT_KEY', message: /4 bytes.*at least 32/ })
    assert.throws(() => new RpcClient('vkrpc://127.0.0.1:1', { key: KEY.slice(0, 31) }), { code: 'VKRPC_SHORT_KEY' })
    assert.throws(() => new SharedKey(Buffer.alloc(32).fill(1, 4)), { code: 'VKRPC_BAD_KEY_ID' })
  })

  it('explains on both sides that two keys share an id but differ', async () => {
    const server = await startServer()
    const error = await failureOf(clientOf(server, { key: `${KEY}!` }).call(PING))
    for (const { code, message } of [error, await eventually(() => server.errors[0])]) {
      assert.equal(code, 'VKRPC_KEY_MISMATCH')
      assert.match(message, /share the id 0x74736574 .* but differ after it/)
    }
  })

  const refusals = {
    VKRPC_UNKNOWN_KEY: [{}, { key: OTHER_KEY }],
    VKRPC_ENCRYPTION_REQUIRED: [{ encryption: 'required' }, { key: undefined }],
    VKRPC_OLD_VERSION: [{ minVersion: 2 }, { maxVersion: 1 }],
    VKRPC_CLOCK_SKEW: [{}, { clock: new AdjustableClock(-45_000) }],
  }
  for (const [code, [serverOptions, clientOptions]] of Object.entries(refusals)) {
    it(`is named ${code} by the server`, async () => {
      const server = await startServer(serverOptions)
      await assert.rejects(clientOf(server, clientOptions).call(PING), { code: 'VKRPC_REFUSED' })
      assert.equal(await reasonOf(server), code)
    })
  }

  it('allows a clock 30 s off, and not 31', async () => {
    const time = now()
    const clock = Object.assign(new AdjustableClock(), { now: () => time * 1000 })
    const server = await startServer({ clock })
    for (const offset of [30, -30]) await RawPeer.greeted(server, { encryption: 1, time: time + offset })
    const peer = await RawPeer.connect(server)
    peer.send(Type.nonce, nonce({ encryption: 1, time: time + 31 }))
    await peer.closed()
    assert.match(server.errors[0].message, /31 s ahead of ours/)
  })

  const badNonces = [
    ['VKRPC_CLOCK_SKEW', { encryption: 1, time: 1 }],
    ['VKRPC_ENCRYPTION_REQUIRED', { encryption: 0 }],
    ['VKRPC_OLD_VERSION', { encryption: 1, version: 0 }],
    ['VKRPC_BAD_HANDSHAKE', { encryption: 2 }],
    ['VKRPC_BAD_HANDSHAKE', { encryption: 1, version: 3, point: Buffer.alloc(32, 9) }],
    ['VKRPC_BAD_HANDSHAKE', { encryption: 1, version: 2, point: Buffer.alloc(32) }],
    ['VKRPC_BAD_LENGTH', { encryption: 1, version: 2 }],
  ]
  it("is named by the client, for a server's bad Nonce", async () => {
    for (const [code, options] of badNonces) {
      const place = await RawPeer.listen()
      const failure = failureOf(clientOf(place, { minVersion: 1 }).call(PING))
      const peer = await place.accepted()
      peer.send(Type.nonce, nonce(options))
      assert.equal((await failure).code, code, inspect(options))
    }
  })

  it('is named by the server, for a first packet that is no Nonce', async () => {
    const server = await startServer()
    const openings = [
      ['VKRPC_BAD_LENGTH', 'GET / HTTP/1.1\r\n\r\n'],
      ['VKRPC_BAD_LENGTH', frame(-2, Type.nonce, Buffer.alloc(1008))],
      ['VKRPC_BAD_LENGTH', frame(-2, Type.nonce, bytes(nonce(), 'x'))],
      ['VKRPC_BAD_HANDSHAKE', frame(-2, Type.ping, bytes(1n))],
      ['VKRPC_BAD_HANDSHAKE', frame(-2, Type.nonce, nonce({ encryption: 1, version: 2, point: Buffer.alloc(32) }))],
    ]
    for (const [code, opening] of openings) {
      const peer = await RawPeer.connect(server)
      peer.write(opening)
      await peer.closed()
      assert.equal(server.errors.pop().code, code)
    }
  })

  it('ends after two read time-outs of silence, on either side', async () => {
    const clock = new AdjustableClock()
    const server = await startServer({ clock })
    await RawPeer.connect(server)
    let error
    void failureOf(clientOf(await RawPeer.listen(), { clock }).call(PING)).then((thrown) => (error = thrown))
    await clock.skipUntil(() => error && server.errors[0], 22_000)
    assert.deepEqual([error.code, server.errors[0].code], ['VKRPC_PEER_SILENT', 'VKRPC_PEER_SILENT'])
  })

  it('lets a client in past idle strangers, but not past the limit of connections', async () => {
    const server = await startServer({ maxConnections: 1 })
    const oldest = await RawPeer.connect(server)
    for (let count = 1; count < MAX_STRANGERS; count++) await RawPeer.connect(server)
    await clientOf(server).call(PING)
    await oldest.closed()
    await assert.rejects(clientOf(server).call(PING), { code: 'VKRPC_CONNECTION_LOST' })
    assert.match(server.errors.at(-1).message, /1 clients are connected already/)
  })
})

describe('a bad VK RPC packet', () => {
  const packet = (peer, body = PING) => frame(peer.seq, 0x1234, body)
  const faults = [
    ['VKRPC_BAD_LENGTH', 'a length under 16', (peer) => peer.write(bytes(12, peer.seq, 1, 0))],
    ['VKRPC_BAD_LENGTH', 'a length of 4 GB', (peer) => peer.write(bytes(0xfffffff0, peer.seq, 1, 0))],
    ['VKRPC_BAD_LENGTH', 'a long ping', (peer) => peer.send(Type.ping, 1n, 0)],
    ['VKRPC_BAD_SEQUENCE', 'a gap', (peer) => peer.write(frame(peer.seq + 1, 1, PING))],
    ['VKRPC_BAD_CHECKSUM', 'a changed byte', (peer) => peer.write(packet(peer).fill(0, 12, 13))],
    ['VKRPC_BAD_PADDING', 'bytes that are not zero', (peer) => peer.write(bytes(packet(peer, bytes('x')), '\0\0\x01'))],
    ['VKRPC_BAD_PADDING', 'four fillers', (peer) => peer.write(bytes(4, 4, 4, 4))],
    ['VKRPC_UNEXPECTED_PONG', 'with no ping', (peer) => peer.send(Type.pong, 0n)],
    ['VKRPC_PROTOCOL', 'no query id', (peer) => [Type.request, Type.result].forEach((type) => peer.send(type, 1))],
  ]

  for (const [code, what, commit] of faults) {
    it(`closes the connection with ${code} and fails its calls: ${what}`, async () => {
      const server = await startHoldingServer()
      const client = await RawPeer.greeted(server, { encryption: 1 })
      client.send(Type.request, 1n, PING)
      commit(client)
      await client.closed()
      assert.deepEqual([server.errors[0].code, server.held[0].signal.reason.code], [code, code])

      const place = await RawPeer.listen()
      const caller = clientOf(place)
      const failures = [1, 2].map(() => failureOf(caller.call(PING)))
      const peer = await place.greeted({ encryption: 1 })
      await peer.next()
      commit(peer)
      for (const failure of failures) assert.equal((await failure).code, code)
      await peer.closed()
    })
  }

  it('is any of odd length in version 0, and a filler without encryption', async () => {
    const server = await startServer()
    for (const [version, input] of [
      [0, frame(0, 1, bytes('x'))],
      [1, bytes(4, frame(0, 1, PING))],
    ]) {
      const peer = await RawPeer.greeted(server, { version })
      peer.write(input)
      await peer.closed()
      assert.equal(server.errors.pop().code, 'VKRPC_BAD_LENGTH')
    }
  })
})

describe('VK RPC keep-alive', () => {
  async function pinged() {
    const clock = new AdjustableClock()
    const server = await startServer({ clock })
    const peer = await RawPeer.greeted(server)
    clock.skip(11_000)
    const { type, body } = await peer.next()
    assert.equal(type, Type.ping)
    return { clock, server, peer, id: body.readBigInt64LE() }
  }

  it('answers pings, and pings with rising ids for as long as it is answered', async () => {
    const { clock, peer, id } = await pinged()
    peer.send(Type.pong, id)
    peer.send(Type.ping, 77n)
    assert.deepEqual(await peer.next(), { type: Type.pong, body: bytes(77n) })
    clock.skip(11_000)
    assert.deepEqual(await peer.next(), { type: Type.ping, body: bytes(id + 1n) })
  })

  it('closes on a pong with another id, and on none', async () => {
    const wrong = await pinged()
    wrong.peer.send(Type.pong, wrong.id + 1n)
    assert.equal(await reasonOf(wrong.server), 'VKRPC_UNEXPECTED_PONG')
    const silent = await pinged()
    silent.clock.skip(11_000)
    assert.equal(await reasonOf(silent.server), 'VKRPC_PEER_SILENT')
  })

  it('closes on a packet that trickles', async () => {
    const clock = new AdjustableClock()
    const server = await startServer({ clock })
    const peer = await RawPeer.greeted(server)
    peer.write(bytes(100_000, 0, Type.request))
    await eventually(() => server.memory.used > 90_000)
    await clock.skipUntil(() => (peer.write(bytes('x')), server.errors[0]), 4000)
    assert.match(server.errors[0].message, /did not finish a packet within 11 s/)
    assert.equal(server.memory.used, 0)
  })

  it('closes on a flood of pings', async () => {
    const server = await startServer()
    const peer = await RawPeer.greeted(server)
    peer.write(bytes(...Array.from({ length: 100 }, (_, seq) => frame(seq, Type.ping, bytes(1n)))))
    assert.equal(await reasonOf(server), 'VKRPC_PROTOCOL')
  })
})
