import assert from 'node:assert/strict'
import fc from 'fast-check'
import { decodeHello, encodeHello, negotiate } from '../../dist/wire/hello.js'
import { forAll, refuses } from '../support/wire-properties.js'

const MINIMAL = { type: 'hello', protocol_min: 2, protocol_max: 2 }
const decoded = (changes) => decodeHello(Buffer.from(JSON.stringify({ ...MINIMAL, ...changes })))

describe('hello', () => {
  it('reads back as written', () => {
    const hello = {
      ...decoded(),
      capabilities: ['a'],
      time: 1234,
      negotiatedProtocol: 2,
      heldCardIssuedAt: 0,
      inviteSecret: Buffer.alloc(16, 1),
      card: { payload: {} },
    }
    assert.deepEqual(decodeHello(encodeHello(hello)), hello)
  })

  it('names the field that is wrong, and has at most 32 KiB', () => {
    for (const [field, value] of [
      ['type', 'hi'],
      ['protocol_min', 0],
      ['protocol_max', 1],
      ['capabilities', Array(65).fill('a')],
      ['capabilities', [1]],
      ['time', 'noon'],
      ['invite_secret', 'AAAA'],
    ]) {
      refuses(() => decoded({ [field]: value }), 'ERR_INVALID_PARAMS', new RegExp(field))
    }
    const padded = (length) => decodeHello(Buffer.from(JSON.stringify(MINIMAL).padEnd(length)))
    assert.deepEqual(padded(32_768).capabilities, [])
    refuses(() => padded(32_769), 'ERR_PAYLOAD_TOO_LARGE')
  })

  it('negotiates the highest version that both speak', () => {
    const range = fc
      .tuple(fc.nat(3), fc.nat(3))
      .map(([low, more]) => ({ protocolMin: 1 + low, protocolMax: 1 + low + more }))
    forAll(range, range, (ours, theirs) => {
      const speaks = (version) =>
        [ours, theirs].every((each) => each.protocolMin <= version && version <= each.protocolMax)
      const best = [7, 6, 5, 4, 3, 2, 1].find(speaks)
      if (best) assert.equal(negotiate(ours, theirs), best)
      else refuses(() => negotiate(ours, theirs), 'ERR_UNSUPPORTED_PROTOCOL')
    })
  })
})
