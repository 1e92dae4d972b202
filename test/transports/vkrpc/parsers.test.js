import assert from 'node:assert/strict'
import fc from 'fast-check'
import { readShards, readTargets, TlReader, TlWriter, VkRpcError } from 'maepd/vkrpc'
import { formatAddress, parseAddress } from '../../../dist/transports/vkrpc/address.js'
import { encodeRequestHead, readReply, readRequestHeaders } from '../../../dist/transports/vkrpc/rpc/messages.js'
import { decodeHandshake, decodeNonce } from '../../../dist/transports/vkrpc/tcp/greetings.js'
import { PacketReader } from '../../../dist/transports/vkrpc/tcp/packet-reader.js'
import { PacketWriter } from '../../../dist/transports/vkrpc/tcp/packet-writer.js'
import { bytes, PING, Type } from './peers.js'

const check = (...parts) => fc.assert(fc.property(...parts), { seed: 8, numRuns: 200 })
const buffer = (maxLength) => fc.uint8Array({ maxLength, size: 'max' }).map((array) => Buffer.from(array))
const word = fc.integer({ min: 0, max: 2 ** 32 - 1 })
const long = fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n })
const text = fc.string({ unit: 'grapheme', maxLength: 6 })
const record = (model, requiredKeys = []) => fc.record(model, { requiredKeys, noNullPrototype: true })
const uuid = record({ lo: long, hi: long }, ['lo', 'hi'])
const CIPHER_KEY = { key: Buffer.alloc(32, 1), iv: Buffer.alloc(16, 2) }

const MAGICS = [
  0x7568aabd, 0xe352035e, 0xf0a5acf7, 0x30324c54, 0xbceb94c3, 0xee090e42, 0x8cc84ce1, 0xb527877d, 0x7ae432f5,
  0x7ae432f6, 0x1cb5c415, 0x3f9c8ef8, 0x27930a7b, 0xc8d71b66,
]
/** Noise that gets past the first magic. */
const almostTl = fc
  .array(
    fc.oneof(
      fc.constantFrom(...MAGICS),
      fc.nat(3),
      fc.nat(30).map((bit) => 2 ** bit),
      word,
      buffer(5),
    ),
  )
  .map((fields) => bytes(...fields))

/** Packets that are flushed at random, and the stream that they make. */
const streams = fc
  .tuple(fc.array(fc.tuple(word, buffer(70), fc.boolean()), { minLength: 1 }), fc.boolean())
  .map(([sent, encrypted]) => {
    const writer = new PacketWriter()
    if (encrypted) writer.encryptWith(CIPHER_KEY)
    const batches = sent.map(([type, body, flush]) => (writer.add(type, [body]), flush ? writer.flush() : ''))
    return {
      packets: sent.map(([type, body]) => ({ type, body })),
      stream: bytes(...batches, writer.flush()),
      encrypted,
    }
  })

function readStream({ stream, encrypted }, chunkBytes, packets = []) {
  const reader = Object.assign(new PacketReader(100), { wholeWordsOnly: false })
  if (encrypted) reader.decryptWith(CIPHER_KEY)
  for (let at = 0; at < stream.length; at += chunkBytes) {
    reader.push(stream.subarray(at, at + chunkBytes))
    for (let packet; (packet = reader.take());) packets.push(packet)
  }
  return packets
}

function allowNamedError(read) {
  try {
    read()
  } catch (error) {
    if (!(error instanceof VkRpcError)) throw error
  }
}

describe('TL', () => {
  it('reads back what it wrote, in whole words', () => {
    const dictionary = fc.dictionary(fc.oneof(text, fc.constant('__proto__')), long, { noNullPrototype: true })
    check(word, fc.integer(), long, fc.double(), buffer(600), dictionary, (nat, int, big, double, string, entries) => {
      const writer = new TlWriter().nat(nat).int(int).long(big).double(double).string(string)
      const written = writer.dictionary(entries, (_, value) => writer.long(value)).finish()
      const reader = new TlReader(written)
      const read = [reader.nat(), reader.int(), reader.long(), reader.double(), reader.bytes()]
      assert.deepEqual([...read, reader.dictionary(() => reader.long())], [nat, int, big, double, string, entries])
      assert.deepEqual([written.length % 4, reader.remaining], [0, 0])
    })
  })

  it('gives a string the shortest of the three prefixes', () => {
    const prefixes = {
      0: '00000000',
      253: 'fd',
      254: 'fefe0000',
      [2 ** 24 - 1]: 'feffffff',
      [2 ** 24]: 'ff00000001000000',
    }
    for (const [length, prefix] of Object.entries(prefixes)) {
      const written = new TlWriter().string(Buffer.alloc(Number(length), 1)).finish()
      assert.equal(written.toString('hex', 0, prefix.length / 2), prefix)
      assert.equal(new TlReader(written).bytes().length, Number(length))
    }
  })

  it('refuses padding that is not zero, a needlessly long prefix, and counts beyond the input', () => {
    for (const string of ['01410001', 'fe01000041000000', 'ff0100000000000041000000', 'ffffffffffffffff', '054141'])
      assert.throws(() => new TlReader(Buffer.from(string, 'hex')).bytes(), { code: 'VKRPC_MALFORMED' }, string)
    assert.throws(() => new TlReader(bytes(0xffffffff, 1)).vector(assert.fail), { code: 'VKRPC_MALFORMED' })
    assert.throws(() => new TlReader(PING).end(), /8 bytes are left over/)
  })

  it('writes no value that its type would change', () => {
    const wrong = { nat: [-1, 2 ** 32, 0.5], int: [2 ** 31, NaN, '1'], long: [2n ** 63n, 2 ** 53, undefined] }
    for (const [type, values] of Object.entries(wrong))
      for (const value of values) assert.throws(() => new TlWriter()[type](value), { code: 'VKRPC_INVALID_ARGUMENT' })
  })
})

describe('VK RPC parsers', () => {
  it('read back any request headers', () => {
    const yes = fc.constant(true)
    const extra = record(
      {
        returnPid: yes,
        noResult: yes,
        requesterId: long,
        stringForwardKeys: fc.array(text),
        intForwardKeys: fc.array(long),
        customTimeoutMs: fc.integer(),
        randomDelay: fc.double(),
        persistentQuery: record({ query: uuid, slot: uuid }, ['query']),
        traceContext: record({ mask: fc.constant(0x84), traceId: uuid, parentId: long }, [
          'mask',
          'traceId',
          'parentId',
        ]),
        executionContext: text,
      },
      ['executionContext'],
    )
    const range = record({ offset: fc.integer(), limit: fc.integer() }, ['offset', 'limit'])
    const diagonal = fc.oneof(fc.constant('shards'), range)
    check(long, record({ actorId: long.filter(Boolean), extra, diagonal, tl2: yes }), (queryId, headers) => {
      const [reader, read] = [new TlReader(bytes(encodeRequestHead(queryId, headers), PING)), {}]
      assert.equal(reader.long(), queryId)
      readRequestHeaders(reader, read)
      assert.deepEqual([read, reader.rest()], [headers, PING])
    })
  })

  it('throw nothing but a named error, whatever the bytes', () => {
    check(almostTl, (input) => {
      allowNamedError(() => readRequestHeaders(new TlReader(input), {}))
      for (const type of [Type.result, Type.error]) allowNamedError(() => readReply(type, new TlReader(input)))
      for (const read of [readShards, readTargets]) allowNamedError(() => read(input, (reader) => reader.string()))
      for (const decode of [decodeNonce, decodeHandshake]) allowNamedError(() => decode(input))
      for (const encrypted of [false, true]) allowNamedError(() => readStream({ stream: input, encrypted }, 7))
    })
  })

  it('find the same packets however a stream is flushed and cut', () => {
    check(streams, fc.integer({ min: 1, max: 200 }), (sent, chunkBytes) => {
      assert.deepEqual(readStream(sent, chunkBytes), sent.packets)
    })
  })

  it('never give a changed packet from a stream with one bit flipped', () => {
    check(streams, fc.nat(), (sent, position) => {
      const [stream, packets] = [Buffer.from(sent.stream), []]
      stream[(position >> 3) % stream.length] ^= 1 << (position & 7)
      allowNamedError(() => readStream({ ...sent, stream }, 50, packets))
      assert.deepEqual(packets, sent.packets.slice(0, packets.length))
      if (!sent.encrypted) assert.ok(packets.length < sent.packets.length)
    })
  })

  it('read the three kinds of URL, and repeat no wrong one', () => {
    for (const url of ['vkrpc://[::1]:80', 'vkrpc+udp://example.org:0', 'vkrpc+unix:///run/a%20b%3F/2400'])
      assert.equal(formatAddress(parseAddress(url)), url)
    assert.equal(parseAddress('vkrpc+unix:///run/a b').path, '/run/a b')
    for (const url of ['vkrpc://host', 'vkrpc://me:hush@host:1', 'vkrpc://host:1/hush', 'vkrpc+unix://hush/x', 'hush'])
      assert.throws(
        () => parseAddress(url),
        ({ message }) => /must have the form/.test(message) && !/hush/.test(message),
      )
    assert.throws(() => parseAddress(`vkrpc+unix:///${'x'.repeat(120)}`), /Choose a shorter one/)
  })
})
