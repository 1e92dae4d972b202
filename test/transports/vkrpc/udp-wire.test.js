import assert from 'node:assert/strict'
import { createCipheriv } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { crc32c } from '@node-rs/crc32'
import fc from 'fast-check'
import { readControl, writeControl } from '../../../dist/transports/vkrpc/udp/control.js'
import { clearHeader, openDatagram, readDatagram, sealDatagram } from '../../../dist/transports/vkrpc/udp/datagram.js'
import { BadDatagram } from '../../../dist/transports/vkrpc/udp/drops.js'
import { crc64, deriveKey, pidHash, udpKeyId } from '../../../dist/transports/vkrpc/udp/identity.js'
import { IgeDecryptor, IgeEncryptor } from '../../../dist/transports/vkrpc/udp/ige.js'
import { packetLength, readPacket, writePacket } from '../../../dist/transports/vkrpc/udp/packet.js'
import { reversed } from '../../../dist/transports/vkrpc/udp/session.js'
import { forAll } from '../../support/wire-properties.js'
import { part } from './udp-network.js'

// The datagrams were sent by the Go implementation.
const vectors = JSON.parse(readFileSync(new URL('udp-vectors.json', import.meta.url)))
const secret = Buffer.from(vectors.key)
const hex = (text) => Buffer.from(text, 'hex')
const bytes = (minLength, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array))
const nat = fc.nat({ max: 2 ** 31 - 1 })
const range = fc.tuple(nat, nat).map(([from, more]) => ({ from, to: from + more }))
const HASH_FLAGS = 0xbc

function dropReason(action) {
  try {
    action()
  } catch (error) {
    assert.ok(error instanceof BadDatagram, error)
    return error.reason
  }
}

describe('VK RPC over UDP: vectors', () => {
  it('derives the keys, the key id and the hash of the pids', () => {
    assert.equal(crc64(hex(vectors.crc64.input)), BigInt(vectors.crc64.value))
    assert.equal(udpKeyId(secret), Number(vectors.key_id))
    for (const { sender, receiver, generation, ...expected } of vectors.keys) {
      const pids = { sender: hex(sender), receiver: hex(receiver), generation }
      assert.deepEqual(deriveKey(secret, pids), hex(expected.write_key))
      if (!expected.read_key) continue
      assert.deepEqual(deriveKey(secret, reversed(pids)), hex(expected.read_key))
      for (const view of [pids, reversed(pids)]) assert.deepEqual(pidHash(view), hex(expected.pid_hash))
    }
  })

  const fromServer = readDatagram(hex(vectors.exchange[1].datagram)).pids
  const captures = [
    ...vectors.exchange.map((capture, index) => ({
      ...capture,
      name: `datagram ${index} of an exchange`,
      known: capture.from === 'server' ? fromServer : reversed(fromServer),
    })),
    ...Object.entries(vectors.singles).map(([name, capture]) => ({
      ...capture,
      name,
      known: capture.sender_pid && {
        sender: hex(capture.sender_pid),
        receiver: hex(capture.receiver_pid),
        generation: 0,
      },
    })),
  ]
  for (const { name, known, enc, ...capture } of captures) {
    it(`decodes Go's ${name}, and writes the same bytes`, () => {
      const sealed = readDatagram(hex(capture.datagram))
      if (sealed.hash) assert.deepEqual(pidHash(known), sealed.hash)
      const key = deriveKey(secret, sealed.pids ?? known)
      assert.deepEqual(key, hex(capture.aes_key))
      const [plaintext] = new IgeDecryptor(key).decrypt([sealed])
      assert.deepEqual(plaintext, hex(capture.plaintext))

      const packet = openDatagram(sealed, plaintext)
      const { ackPrefix, ackRange, ackSet, parts, unreliable } = packet
      assert.deepEqual(
        [ackPrefix, ackRange?.from, ackRange?.to, ackSet],
        [enc.packet_ack_prefix, enc.packet_ack_from, enc.packet_ack_to, enc.packet_ack_set],
      )
      if (enc.packet_num === 0xffffffff) assert.deepEqual(unreliable, hex(capture.payload))
      else {
        const [first, last] = [parts[0], parts.at(-1)]
        assert.deepEqual([first.number, parts.length], [enc.packet_num ?? enc.packets_from, enc.packets_count ?? 1])
        assert.deepEqual(
          [first.prevParts, first.prevLength, last.nextParts, last.nextLength, first.offset],
          [enc.prev_parts, enc.prev_length, enc.next_parts, enc.next_length, enc.packet_offset],
        )
        assert.ok(capture.payload.endsWith(last.bytes.toString('hex')))
      }
      const header = clearHeader(sealed.pids ?? sealed.hash, sealed.keyId)
      assert.deepEqual(sealDatagram(header, new IgeEncryptor(key), sealed.iv, packet), hex(capture.datagram))
    })
  }

  it("reads and writes Go's control messages", () => {
    const controls = {}
    for (const kind of ['resendRequest', 'obsoleteHash', 'obsoletePid']) {
      const payload = hex(vectors.singles[kind].payload)
      controls[kind] = readControl(payload)
      assert.equal(controls[kind].kind, kind)
      assert.deepEqual(writeControl(controls[kind]), payload)
    }
    assert.deepEqual(controls.resendRequest.ranges, [
      { from: 1, to: 2 },
      { from: 4, to: 4 },
    ])
    assert.deepEqual(controls.obsoleteHash.hash, hex('0102030405060708'))
    assert.deepEqual(controls.obsoletePid.pid, hex(vectors.singles.obsoletePid.unenc.local_pid))
  })
})

describe('VK RPC over UDP: AES-256-IGE', () => {
  const xor = (a, b) => Buffer.from(a.map((byte, at) => byte ^ b[at]))
  function byDefinition(key, iv, plaintext) {
    const aes = createCipheriv('aes-256-ecb', key, null)
    const blocks = [iv.subarray(0, 16)]
    for (let at = 0, before = iv.subarray(16); at < plaintext.length; at += 16) {
      const block = plaintext.subarray(at, at + 16)
      blocks.push(xor(aes.update(xor(block, blocks.at(-1))), before))
      before = block
    }
    return Buffer.concat(blocks.slice(1))
  }

  it('agrees with the definition, for a run of texts under one cipher and a batch of unequal lengths', () => {
    const text = fc.record({ iv: bytes(32), plaintext: fc.integer({ min: 1, max: 6 }).chain((n) => bytes(16 * n)) })
    forAll(bytes(32), fc.array(text, { maxLength: 4 }), (key, texts) => {
      const encryptor = new IgeEncryptor(key)
      const sealed = texts.map(({ iv, plaintext }) => {
        const ciphertext = Buffer.from(plaintext)
        encryptor.encrypt(iv, ciphertext)
        assert.deepEqual(ciphertext, byDefinition(key, iv, plaintext))
        return { iv, ciphertext }
      })
      assert.deepEqual(
        new IgeDecryptor(key).decrypt(sealed),
        texts.map(({ plaintext }) => plaintext),
      )
    })
  })

  it('refuses a broken block, which would put its cipher out of step', () => {
    const [key, iv] = [Buffer.alloc(32), Buffer.alloc(32)]
    assert.throws(() => new IgeEncryptor(key).encrypt(iv, Buffer.alloc(20)), /whole blocks/)
    assert.throws(() => new IgeDecryptor(key).decrypt([{ iv, ciphertext: Buffer.alloc(20) }]), /whole blocks/)
  })
})

describe('VK RPC over UDP: parsers', () => {
  const parts = fc
    .record({
      first: nat,
      start: fc.integer({ min: 0, max: 2 ** 45 }),
      before: fc.nat(9),
      after: fc.nat(9),
      pieces: fc.array(bytes(1, 40), { minLength: 1, maxLength: 4 }),
    })
    .map(({ first, start, before, after, pieces }) => {
      let end = start + 7 * before
      return pieces.map((piece, index) => {
        const [prevParts, nextParts] = [index === 0 ? before : 0, index === pieces.length - 1 ? after : 0]
        const offset = (end += piece.length) - piece.length
        const lengths = { prevLength: 7 * prevParts, nextLength: 7 * nextParts }
        return { number: first + before + index, bytes: piece, prevParts, nextParts, ...lengths, offset }
      })
    })
  const maybe = (arbitrary) => fc.option(arbitrary, { nil: undefined, freq: 2 })
  const packets = fc
    .tuple(maybe(nat), maybe(range), maybe(fc.array(nat)), maybe(parts), maybe(bytes(4, 40)))
    .map(([ackPrefix, ackRange, ackSet, parts, loose]) => {
      return { ackPrefix, ackRange, ackSet, parts, unreliable: parts ? undefined : loose }
    })
  const identities = fc.oneof(bytes(8), fc.record({ sender: bytes(12), receiver: bytes(12), generation: nat }))
  const key = Buffer.alloc(32, 7)
  const [encryptor, decryptor] = [new IgeEncryptor(key), new IgeDecryptor(key)]
  const seal = (identity, packet) => sealDatagram(clearHeader(identity, 0xabc), encryptor, Buffer.alloc(32, 9), packet)
  const open = (datagram) => {
    const sealed = readDatagram(datagram)
    return openDatagram(sealed, decryptor.decrypt([sealed])[0])
  }
  const withChecksum = (datagram) => {
    datagram.writeUInt32LE(crc32c(datagram.subarray(0, -4)), datagram.length - 4)
    return datagram
  }
  const written = (packet, padding = 0) => {
    const text = Buffer.alloc(packetLength(packet) + padding)
    writePacket(text, packet, HASH_FLAGS)
    return text
  }
  const flipped = (source, bit) => {
    const copy = Buffer.from(source)
    copy[(bit >> 3) % copy.length] ^= 1 << (bit & 7)
    return copy
  }

  it('reads back any packet', () => {
    forAll(identities, packets, (identity, packet) => assert.deepEqual(open(seal(identity, packet)), packet))
  })

  it('drops a datagram with any bit changed, and with a mended checksum if the bit was in the ciphertext', () => {
    forAll(identities, packets, nat, (identity, packet, bit) => {
      const datagram = seal(identity, packet)
      assert.equal(
        dropReason(() => open(flipped(datagram, bit))),
        'checksum',
      )
      const { ciphertext } = readDatagram(datagram)
      ciphertext.set(flipped(ciphertext, bit))
      assert.equal(
        dropReason(() => open(withChecksum(datagram))),
        'undecryptable',
      )
    })
  })

  it('drops a datagram that is cut short, whatever its checksum', () => {
    forAll(identities, packets, nat, (identity, packet, cut) => {
      const datagram = seal(identity, packet)
      assert.ok(dropReason(() => open(withChecksum(datagram.subarray(0, 4 + (cut % (datagram.length - 4)))))))
    })
  })

  it('gives parts within their own bytes, or a named reason, for a damaged plaintext', () => {
    forAll(packets, fc.array(nat, { minLength: 1, maxLength: 3 }), (packet, bits) => {
      const text = bits.reduce(flipped, written(packet, 3))
      dropReason(() => {
        const { parts = [] } = readPacket(text, HASH_FLAGS)
        assert.ok(parts.reduce((sum, each) => sum + each.bytes.length, 0) < text.length)
        for (const each of parts) assert.ok(each.bytes.length > 0 && each.prevParts <= each.number)
      })
    })
  })

  it('reads back any control message, and drops one that is cut short', () => {
    const kind = (name, fields) => fc.record({ kind: fc.constant(name), ...fields }, { noNullPrototype: true })
    const controls = fc.oneof(
      kind('resendRequest', { ranges: fc.array(range) }),
      kind('obsoletePid', { obsolete: bytes(12), pid: bytes(12), generation: nat }),
      kind('obsoleteHash', { hash: bytes(8), pid: bytes(12) }),
      kind('obsoleteGeneration', { pid: bytes(12), generation: nat }),
      kind('wait', {}),
    )
    forAll(controls, nat, (control, cut) => {
      const message = writeControl(control)
      assert.deepEqual(readControl(message), control)
      assert.equal(
        dropReason(() => readControl(message.subarray(0, cut % message.length))),
        'malformed',
      )
    })
  })

  it('names what is wrong with a plaintext', () => {
    const reasonAfter = (change, packet = { parts: [part(5, 100, 'text')] }) => {
      const text = written(packet, 2)
      change(text)
      return dropReason(() => readPacket(text, HASH_FLAGS))
    }
    const asItIs = (packet) => reasonAfter(() => {}, packet)
    assert.equal(asItIs(), undefined)
    assert.equal(
      reasonAfter((text) => (text[text.length - 1] = 1)),
      'padding',
    )
    assert.equal(
      reasonAfter((text) => (text[0] ^= 1)),
      'undecryptable',
    )
    assert.equal(
      reasonAfter((text) => text.writeUInt32LE(0x00010001, 4)),
      'old-version',
    )
    assert.equal(
      reasonAfter((text) => text.writeUInt32LE(2 ** 32 - 1, 8), { ackSet: [1] }),
      'malformed',
    )
    assert.equal(asItIs({ ackRange: { from: 2, to: 1 } }), 'malformed')
    assert.equal(asItIs({ parts: [part(0, 9, 'text', { prevParts: 1, prevLength: 9 })] }), 'malformed')
    assert.equal(asItIs({ parts: [part(0, 0, 'text', { nextLength: 9 })] }), 'malformed')
    assert.equal(asItIs({ parts: [part(0, 2 ** 60, 'text')] }), 'malformed')
  })

  it('skips the fields that only the C++ engines send', () => {
    const words = [(HASH_FLAGS & 0x7f) | (1 << 9) | (1 << 13) | (1 << 31), 1_700_000_000, 41, 1000]
    assert.equal(readPacket(Buffer.from(Uint32Array.from(words).buffer), HASH_FLAGS).ackPrefix, 41)
  })
})
