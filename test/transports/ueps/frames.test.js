import assert from 'node:assert/strict'
import { createHash, createHmac } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { inspect } from 'node:util'
import fc from 'fast-check'
import {
  buildFrame,
  FrameReader,
  MacKey,
  MAX_UNKNOWN_BYTES,
  parseFrame,
  readFrames,
  UepsError,
} from '../../../dist/transports/ueps/index.js'

const vectors = JSON.parse(readFileSync(new URL('vectors.json', import.meta.url)))
const hex = (text) => Buffer.from(text, 'hex')
const SECRET = hex(vectors.reader.secretHex)
const SEEDED = { seed: 21, numRuns: 200 }

async function collect(frames) {
  const all = []
  for await (const frame of frames) all.push(frame)
  return all
}

const field = (tag, value) => Buffer.concat([Buffer.of(tag, value.length >> 8, value.length & 0xff), value])

/** A frame with more fields after its header, signed without the builder. */
function withFields(fields, payload = Buffer.from('hi')) {
  const signed = Buffer.concat([buildFrame({ intent: 1 }, SECRET).subarray(0, 21), ...fields])
  const mac = createHmac('sha256', SECRET).update(signed).update(payload).digest()
  return Buffer.concat([signed, field(6, mac), field(0xff, payload)])
}

describe('UEPS vectors', () => {
  for (const variant of ['raw', 'hkdf']) {
    for (const vector of vectors.frames) {
      it(`${variant}: ${vector.name}`, () => {
        const key = new MacKey(hex(vector.secretHex), variant)
        const input = { ...vector.header, payload: hex(vector.payloadHex) }
        const bytes = hex(vector[`${variant}FrameHex`])
        assert.deepEqual(buildFrame(input, key), bytes)
        assert.deepEqual(parseFrame(bytes, key, { strict: true }).frame, { ...input, unknownFields: [] })
        if (variant === 'hkdf') assert.deepEqual(buildFrame(input, hex(vector.hkdfMacKeyHex)), bytes)
        const other = new MacKey(hex(vector.secretHex), variant === 'raw' ? 'hkdf' : 'raw')
        assert.throws(() => parseFrame(bytes, other), { code: 'UEPS_BAD_HMAC' })
      })
    }

    it(`${variant}: the largest payload, and one byte more`, () => {
      const vector = vectors.maxPayload
      const key = new MacKey(hex(vector.secretHex), variant)
      const payload = Buffer.from(Array.from({ length: vector.payloadLength }, (_, index) => index % 256))
      const bytes = buildFrame({ ...vector.header, payload }, key)
      assert.equal(bytes.length, vector.frameLength)
      assert.equal(bytes.toString('hex', 0, 59), vector[`${variant}PrefixHex`])
      assert.equal(createHash('sha256').update(bytes).digest('hex'), vector[`${variant}FrameSha256`])
      assert.deepEqual(parseFrame(bytes, key).frame.payload, payload)
      assert.throws(() => buildFrame({ intent: 1, payload: Buffer.alloc(65_536) }, key), { code: 'UEPS_TOO_LARGE' })
    })
  }

  for (const { name, frameHex, accept, read } of vectors.reader.cases) {
    it(`the reader ${accept ? 'accepts' : 'rejects'}: ${name}`, async () => {
      const bytes = hex(frameHex)
      const byteByByte = () =>
        collect(
          readFrames(
            [...bytes].map((byte) => Buffer.of(byte)),
            SECRET,
          ),
        )
      if (!accept) {
        assert.throws(() => parseFrame(bytes, SECRET), UepsError)
        return assert.rejects(byteByByte, UepsError)
      }
      const { frame, rest } = parseFrame(bytes, SECRET)
      const { payload, unknownFields, ...header } = frame
      assert.deepEqual({ header, payloadHex: payload.toString('hex'), unreadBytes: rest.length }, read)
      assert.deepEqual(unknownFields, name.includes('unknown') ? [{ tag: 0x42, value: Buffer.of(1, 2, 3) }] : [])
      assert.deepEqual((await byteByByte())[0], frame)
    })
  }
})

describe('the UEPS builder and reader', () => {
  it('fills in the default header', () => {
    const [example] = vectors.frames
    const bytes = buildFrame({ intent: 0x20, payload: '{"action":"compute","params":{}}' }, SECRET.toString())
    assert.equal(bytes.toString('hex'), example.rawFrameHex)
  })

  it('names the argument that is wrong', () => {
    const wrong = (action, message) => assert.throws(action, { code: 'UEPS_INVALID_ARGUMENT', message })
    wrong(() => buildFrame({}, SECRET), /intent/)
    wrong(() => buildFrame({ intent: 256 }, SECRET), /intent.*255/)
    wrong(() => buildFrame({ intent: 1, threatScore: 65_536 }, SECRET), /threatScore/)
    wrong(() => buildFrame({ intent: 1, version: 1.5 }, SECRET), /version/)
    wrong(() => buildFrame({ intent: 1, payload: { a: 1 } }, SECRET), /payload/)
    wrong(() => buildFrame({ intent: 1 }, ''), /secret/)
    wrong(() => new MacKey(SECRET, 'HKDF'), /variant/)
  })

  it('prints no key', () => {
    assert.equal(inspect(new MacKey(SECRET), { showHidden: true }), 'MacKey {}')
  })

  it('in strict mode stops a payload from being recast as an unknown tag', () => {
    const prefix = field(0x42, Buffer.from('do not '))
    const honest = buildFrame({ intent: 1, payload: Buffer.concat([prefix, Buffer.from('go')]) }, SECRET)
    const recast = Buffer.concat([honest.subarray(0, 56), prefix, field(0xff, Buffer.from('go'))])
    assert.equal(parseFrame(recast, SECRET).frame.payload.toString(), 'go')
    assert.throws(() => parseFrame(recast, SECRET, { strict: true }), { code: 'UEPS_UNKNOWN_TAG', message: /0x42/ })
  })

  it('bounds unknown fields, as soon as a length shows that they are over', () => {
    const largest = field(0x42, Buffer.alloc(MAX_UNKNOWN_BYTES - 3))
    assert.equal(parseFrame(withFields([largest]), SECRET).frame.unknownFields.length, 1)
    assert.throws(() => parseFrame(Buffer.concat([largest, hex('430000')]), SECRET), { code: 'UEPS_TOO_LARGE' })
    assert.throws(() => parseFrame(Buffer.alloc(2 * MAX_UNKNOWN_BYTES), SECRET), { code: 'UEPS_TOO_LARGE' })
  })

  it('tells a clean end from a cut at any byte', async () => {
    const bytes = buildFrame({ intent: 1, payload: 'hi' }, SECRET)
    assert.deepEqual(await collect(readFrames([], SECRET)), [])
    for (let cut = 1; cut < bytes.length; cut++)
      await assert.rejects(collect(readFrames([bytes, bytes.subarray(0, cut)], SECRET)), { code: 'UEPS_TRUNCATED' })
  })
})

describe('properties of the UEPS reader', () => {
  const bytes = (constraints) => fc.uint8Array(constraints).map((array) => Buffer.from(array))
  const input = fc.record(
    {
      version: fc.nat(255),
      currentLayer: fc.nat(255),
      targetLayer: fc.nat(255),
      intent: fc.nat(255),
      threatScore: fc.nat(65_535),
      payload: bytes({ maxLength: 300, size: 'max' }),
    },
    { noNullPrototype: true },
  )

  it('reads back what was built, however the stream is cut', () =>
    fc.assert(
      fc.asyncProperty(
        fc.array(input),
        fc.array(fc.integer({ min: 1, max: 400 }), { minLength: 1 }),
        async (inputs, sizes) => {
          const stream = Buffer.concat(inputs.map((each) => buildFrame(each, SECRET)))
          const chunks = []
          for (let at = 0; at < stream.length;)
            chunks.push(stream.subarray(at, (at += sizes[chunks.length % sizes.length])))
          const expected = inputs.map((each) => ({ ...each, unknownFields: [] }))
          assert.deepEqual(await collect(readFrames(chunks, SECRET)), expected)
        },
      ),
      SEEDED,
    ))

  it('accepts no frame with a changed byte', () =>
    fc.assert(
      fc.property(input, fc.nat(), fc.integer({ min: 1, max: 255 }), (each, at, change) => {
        const frame = buildFrame(each, SECRET)
        frame[at % frame.length] ^= change
        assert.throws(() => parseFrame(frame, SECRET), UepsError)
      }),
      { ...SEEDED, numRuns: 1000 },
    ))

  it('keeps signed unknown fields, and refuses any second header field', () =>
    fc.assert(
      fc.property(
        fc.array(fc.tuple(fc.oneof(fc.nat(8), fc.nat(254)), bytes({ maxLength: 3 })), { maxLength: 4 }),
        (extras) => {
          const frame = withFields(extras.map(([tag, value]) => field(tag, value)))
          if (extras.some(([tag]) => tag >= 1 && tag <= 6))
            return assert.throws(() => parseFrame(frame, SECRET), { code: 'UEPS_MALFORMED' })
          const expected = extras.map(([tag, value]) => ({ tag, value }))
          assert.deepEqual(parseFrame(frame, SECRET).frame.unknownFields, expected)
        },
      ),
      SEEDED,
    ))

  it('answers any run of fields and noise with a UepsError or a wait', () => {
    const piece = fc.oneof(
      bytes(),
      fc.tuple(fc.constantFrom(1, 2, 3, 4, 5, 6, 7, 255), bytes({ maxLength: 2 })).map((pair) => field(...pair)),
    )
    fc.assert(
      fc.property(fc.array(piece, { minLength: 1 }), (pieces) => {
        const reader = new FrameReader()
        assert.throws(() => {
          for (const each of [...pieces, Buffer.of(1)]) {
            reader.push(each)
            reader.next()?.verify(SECRET)
          }
          reader.end()
        }, UepsError)
      }),
      { ...SEEDED, numRuns: 1000 },
    )
  })
})
