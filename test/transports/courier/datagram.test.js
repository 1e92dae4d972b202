import assert from 'node:assert/strict'
import { createCipheriv, createHash, hkdfSync } from 'node:crypto'
import { x25519 } from '@noble/curves/ed25519.js'
import fc from 'fast-check'
import {
  CourierKey,
  decryptPayload,
  encodeDatagram,
  encryptPayload,
  formatCourierUrl,
  parseCourierUrl,
  parseMemberUrl,
  readDatagram,
} from 'maepd/courier'
import { sourceOf } from '../../../dist/transports/courier/server/outlet.js'
import { refusal } from '../../support/waiting.js'
import { rawDatagram, rawKey } from './raw-peer.js'

const RUNS = { seed: 508, numRuns: 200 }
const NOW = Date.UTC(2030, 0, 1)
const [alice, bob, carol] = [1, 2, 3].map((byte) => new CourierKey(Buffer.alloc(32, byte)))
const bytes = (minLength, maxLength) => fc.uint8Array({ minLength, maxLength, size: 'max' }).map(Buffer.from)
const content = fc.record({
  timestamp: fc.maxSafeNat(),
  recipient: bytes(32, 32),
  command: fc.maxSafeNat(),
  payload: bytes(0, 364),
})

describe('courier datagrams', () => {
  it('are written as a second implementation writes them, and read back', () => {
    const second = rawKey(Buffer.alloc(32, 1))
    const property = fc.property(content, (fields) => {
      const written = encodeDatagram(alice, fields)
      assert.deepEqual(written, rawDatagram(second, fields.timestamp, fields.recipient, fields.command, fields.payload))
      const expected = { ...fields, bytes: written, sender: alice.publicKey, signature: written.subarray(0, 64) }
      assert.deepEqual(readDatagram(written), expected)
    })
    fc.assert(property, RUNS)
  })

  it('are refused with any one bit changed, or any length but their own', () => {
    const property = fc.property(content, fc.nat(), bytes(1, 200), (fields, place, extra) => {
      const written = encodeDatagram(alice, fields)
      const flipped = Buffer.from(written)
      flipped[(place >> 3) % written.length] ^= 1 << (place & 7)
      assert.equal(readDatagram(flipped), 'forged')
      const [cut, grown] = [written.subarray(0, place % written.length), Buffer.concat([written, extra])]
      assert.equal(readDatagram(cut), cut.length < 144 ? 'short' : 'forged')
      assert.equal(readDatagram(grown), grown.length > 508 ? 'long' : 'forged')
    })
    fc.assert(property, RUNS)
  })

  it('are never read out of noise', () => {
    const property = fc.property(bytes(0, 700), fc.constantFrom(NOW, undefined), (noise, now) =>
      ['short', 'long', 'stale', 'forged'].includes(readDatagram(noise, now)),
    )
    fc.assert(property, RUNS)
  })

  it('are fresh within 2^19 ms of the clock, either way', () => {
    const at = (timestamp) => readDatagram(rawDatagram(alice, timestamp, bob.publicKey, 0x100), NOW)
    for (const edge of [NOW - 2 ** 19, NOW + 2 ** 19]) assert.equal(at(edge).timestamp, edge)
    for (const beyond of [NOW - 2 ** 19 - 1, NOW + 2 ** 19 + 1, 2n ** 63n + BigInt(NOW)])
      assert.equal(at(beyond), 'stale')
  })

  it('cannot be made longer than 508 bytes', () => {
    const fields = { timestamp: NOW, recipient: bob.publicKey, command: 0x102, payload: Buffer.alloc(365) }
    return refusal(() => encodeDatagram(alice, fields), 'ERR_PAYLOAD_TOO_LARGE', /364 bytes/)
  })
})

describe('courier payload encryption', () => {
  it('follows its description, and reads only between the keys that it was made for', () => {
    const secret = createHash('sha512').update(Buffer.alloc(32, 2)).digest().subarray(0, 32)
    const property = fc.property(bytes(16, 332), (plaintext) => {
      const payload = encryptPayload(plaintext, alice.publicKey, bob.publicKey)
      const oneTime = payload.subarray(0, 32)
      const info = Buffer.concat([Buffer.from('courier payload v1'), oneTime, alice.publicKey, bob.publicKey])
      const key = Buffer.from(hkdfSync('sha256', x25519.getSharedSecret(secret, oneTime), '', info, 32))
      assert.deepEqual(createCipheriv('chacha20', key, Buffer.alloc(16)).update(payload.subarray(32)), plaintext)
      assert.deepEqual(decryptPayload(payload, alice.publicKey, bob), plaintext)
      assert.notDeepEqual(decryptPayload(payload, carol.publicKey, bob), plaintext)
      assert.notDeepEqual(decryptPayload(payload, alice.publicKey, carol), plaintext)
    })
    fc.assert(property, { ...RUNS, numRuns: 20 })
  })

  it('refuses keys of low order, and a payload with no key', async () => {
    assert.equal(decryptPayload(Buffer.alloc(40), alice.publicKey, bob), undefined)
    assert.equal(decryptPayload(Buffer.alloc(31, 9), alice.publicKey, bob), undefined)
    await refusal(() => encryptPayload(Buffer.of(1), alice.publicKey, Buffer.alloc(32)), 'ERR_INVALID_PARAMS')
  })
})

describe('courier addresses', () => {
  const [first, second] = [alice, bob].map(({ publicKey }) => publicKey.toString('hex'))

  it('are read and written in each form', () => {
    for (const url of ['courier://example.org:7', `courier://[::1]:65535/${first}`]) {
      assert.equal(formatCourierUrl(parseCourierUrl(url)), url)
      const member = parseMemberUrl(`${url}/${second}`)
      assert.deepEqual(member.memberKey, bob.publicKey)
      assert.equal(formatCourierUrl(member), url)
    }
  })

  it('are refused with the form that is wanted', async () => {
    for (const url of ['courier://h', 'courier://h:0', 'courier://h:65536', 'courier://h:1/ab', 'udp://h:1']) {
      await refusal(() => parseCourierUrl(url), 'ERR_INVALID_PARAMS', /Write courier:\/\/HOST:PORT/)
    }
    await refusal(() => parseCourierUrl(`courier://h:1/${first}/${second}`), 'ERR_INVALID_PARAMS')
    await refusal(() => parseMemberUrl('courier://h:1'), 'ERR_INVALID_PARAMS', /MEMBER_KEY/)
  })

  it('count an IPv6 network as one source', () => {
    const [one, same, other] = ['2001:db8::1', '2001:db8:0:0:a:b:c:d', '2001:db8:0:1::1'].map((address) =>
      sourceOf({ address }),
    )
    assert.equal(one, same)
    assert.notEqual(one, other)
  })
})
