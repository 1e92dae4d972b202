// The spec's vectors, corrected, and traffic that was captured between a Go client and a Go server.
import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { RpcError, TlReader } from 'maepd/vkrpc'
import { x25519, x25519KeyPair } from '../../../dist/crypto/primitives.js'
import * as messages from '../../../dist/transports/vkrpc/rpc/messages.js'
import * as greetings from '../../../dist/transports/vkrpc/tcp/greetings.js'
import { deriveCipherKey, initMessage } from '../../../dist/transports/vkrpc/tcp/key-schedule.js'
import { PacketReader } from '../../../dist/transports/vkrpc/tcp/packet-reader.js'
import { PacketWriter } from '../../../dist/transports/vkrpc/tcp/packet-writer.js'
import { crc32, crc32c } from '../../../dist/transports/vkrpc/tcp/packet.js'
import { Type } from './peers.js'

const vectors = JSON.parse(readFileSync(new URL('tcp-vectors.json', import.meta.url), 'utf8'))
const hex = (text) => Buffer.from(text, 'hex')
const SENDERS = { client_to_server: 'CLIENT', server_to_client: 'SERVER' }

const REQUEST_EXTRA = {
  returnBinlogPos: true,
  returnBinlogTime: true,
  returnPid: true,
  returnRequestSizes: true,
  returnFailedSubqueries: true,
  returnQueryStats: true,
  mustBeMaster: true,
  requesterId: 9n,
  returnShardsBinlogPos: true,
  waitShardsBinlogPos: { b: 2n, a: 1n },
  waitBinlogPos: 16n,
  stringForwardKeys: ['k1', 'key2'],
  intForwardKeys: [19n, -19n],
  stringForward: 'fwd',
  intForward: 21n,
  customTimeoutMs: 5000,
  supportedCompressionVersion: 25,
  randomDelay: 0.5,
  returnViewNumber: true,
  persistentQuery: { query: { lo: 1n, hi: 2n }, slot: { lo: 3n, hi: 4n } },
  traceContext: { mask: 0x8c, traceId: { lo: 5n, hi: 6n }, parentId: 7n, sourceId: 'src' },
  executionContext: 'ctx',
}
const RESULT_EXTRA = {
  binlogPos: 100n,
  binlogTime: 101n,
  enginePid: { ip: '127.0.0.1', port: 8080, pid: 1234, utime: 1700000000 },
  sizes: { request: 30, response: 31 },
  failedSubqueries: 4,
  stats: { k: 'v' },
  shardsBinlogPos: { s: 14n },
  view: { epoch: 270n, number: 271n },
}

function materialOf(exchange) {
  const side = (direction, address) => ({
    ...greetings.decodeNonce(hex(exchange[direction].packets[0].body)),
    ip: 0x7f000001,
    port: Number(address.split(':')[1]),
  })
  const [client, server] = [side('client_to_server', exchange.client), side('server_to_client', exchange.server)]
  const agreed = exchange.client_scalar && x25519(hex(exchange.client_scalar), server.point)
  return { version: server.version, client, server, secret: Buffer.from(vectors.key), agreed }
}

function readRequest({ body }) {
  const [reader, headers] = [new TlReader(hex(body)), {}]
  const queryId = reader.long()
  messages.readRequestHeaders(reader, headers)
  return { queryId, headers, body: reader.rest() }
}

describe('VK RPC vectors', () => {
  it('match for X25519 and both checksums', () => {
    const { client_scalar, server_scalar, client_point, server_point, shared_secret } = vectors.x25519
    assert.deepEqual(x25519KeyPair(hex(client_scalar)).publicKey, hex(client_point))
    assert.deepEqual(x25519KeyPair(hex(server_scalar)).publicKey, hex(server_point))
    assert.deepEqual(x25519(hex(client_scalar), hex(server_point)), hex(shared_secret))
    assert.equal(crc32(hex(vectors.checksums.input)), Number(vectors.checksums.crc32))
    assert.equal(crc32c(hex(vectors.checksums.input)), Number(vectors.checksums.crc32c))
  })

  for (const { version, direction, inputs, ...expected } of vectors.derivations) {
    it(`match for the keys of version ${version}, ${direction}`, () => {
      // What a version does not use must make no difference.
      const side = (name) => ({
        nonce: hex(inputs[`${name}_nonce`]),
        ...Object.fromEntries(['time', 'ip', 'port'].map((field) => [field, Number(inputs[`${name}_${field}`] ?? 99)])),
      })
      const agreed = inputs.shared_secret && hex(inputs.shared_secret)
      const material = {
        version,
        client: side('client'),
        server: side('server'),
        secret: hex(inputs.crypto_key),
        agreed,
      }
      assert.deepEqual(initMessage(material, inputs.label), hex(expected.init_message))
      assert.deepEqual(deriveCipherKey(material, inputs.label), {
        key: hex(expected.aes_key),
        iv: hex(expected.aes_iv),
      })
    })
  }

  for (const exchange of vectors.exchanges) {
    for (const [direction, sender] of Object.entries(SENDERS)) {
      it(`read and write Go's stream byte for byte: ${exchange.name}, ${direction}`, () => {
        const { stream, packets, aes_key: key, aes_iv: iv } = exchange[direction]
        const cipherKey = key && deriveCipherKey(materialOf(exchange), sender)
        if (key) assert.deepEqual(cipherKey, { key: hex(key), iv: hex(iv) })
        const [reader, writer, written] = [new PacketReader(1000), new PacketWriter(), []]
        reader.wholeWordsOnly = false
        reader.push(hex(stream))
        for (const { seq, type, body } of packets) {
          if (seq === -1 && key) [reader.decryptWith(cipherKey), writer.encryptWith(cipherKey)]
          if (seq === 0) reader.checksum = writer.checksum = crc32c
          assert.deepEqual(reader.take(), { type: Number(type), body: hex(body) })
          writer.add(Number(type), [hex(body)])
          written.push(writer.flush())
        }
        assert.deepEqual([reader.take(), reader.isMidPacket], [undefined, false])
        assert.deepEqual(Buffer.concat(written), hex(stream))

        const [nonce, handshake] = packets.map(({ body }) => hex(body))
        assert.deepEqual(greetings.encodeNonce(greetings.decodeNonce(nonce)), nonce)
        assert.deepEqual(greetings.encodeHandshake(greetings.decodeHandshake(handshake)), handshake)
        assert.equal(greetings.decodeHandshake(handshake).sender.ip, '127.0.0.1')
      })
    }

    it(`read and write Go's requests and replies: ${exchange.name}`, () => {
      const replies = exchange.server_to_client.packets.slice(2)
      for (const packet of exchange.client_to_server.packets.slice(2)) {
        const { queryId, headers, body } = readRequest(packet)
        assert.deepEqual(Buffer.concat([messages.encodeRequestHead(queryId, headers), body]), hex(packet.body))
        const captured = hex(replies.shift().body)
        const reply = messages.readReply(Type.result, new TlReader(captured.subarray(8)))
        if (reply instanceof RpcError) {
          assert.equal(reply.code, -2000)
          assert.deepEqual(messages.encodeError(queryId, reply), captured)
        } else {
          assert.deepEqual([reply.body, reply.tl2], [body, headers.tl2 ?? false])
          assert.deepEqual(Buffer.concat([messages.encodeResultHead(queryId, headers, reply.extra), body]), captured)
        }
      }
      assert.deepEqual(
        replies.map(({ type }) => Number(type)),
        [Type.serverWantsFin],
      )
    })
  }

  it('give every field of both extras its value, and mask out what was not asked for', () => {
    const [{ client_to_server: requests, server_to_client: replies }] = vectors.exchanges
    const { queryId, headers, body } = readRequest(requests.packets[4])
    assert.deepEqual(headers, { actorId: 42n, extra: REQUEST_EXTRA })
    const head = messages.encodeRequestHead(queryId, { actorId: 42, extra: REQUEST_EXTRA })
    assert.deepEqual(Buffer.concat([head, body]), hex(requests.packets[4].body))
    const captured = hex(replies.packets[4].body)
    assert.deepEqual(messages.readReply(Type.result, new TlReader(captured.subarray(8))).extra, RESULT_EXTRA)
    const masked = messages.encodeResultHead(queryId, headers, { ...RESULT_EXTRA, compressionVersion: 5 })
    assert.deepEqual(Buffer.concat([masked, body]), captured)
  })
})
