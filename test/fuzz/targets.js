// Each target has seed inputs and a check. A check may throw only a MaepError, and asserts what must hold of any
// input that the parser takes.
import assert from 'node:assert/strict'
import { LineSplitter } from '../../dist/api/lines.js'
import { readCard } from '../../dist/contacts/card.js'
import { decodeInviteToken, encodeInviteToken } from '../../dist/contacts/invite-token.js'
import { parseLine } from '../../dist/daemon/json-rpc.js'
import { unwrapValue, wrapValue } from '../../dist/wire/application-value.js'
import { KINDS, readEnvelope, readSignature } from '../../dist/wire/envelope.js'
import { parseJson, stringifyExactly } from '../../dist/wire/exact-json.js'
import { decodeFrames } from '../../dist/wire/frames.js'
import { decodeHello } from '../../dist/wire/hello.js'
import { canonicalJson } from '../../dist/wire/jcs.js'
import { decodePayload, encodePayload } from '../../dist/wire/payload.js'
import { parseStrictJson } from '../../dist/wire/strict-json.js'
import { b64, framed, Party, sha256, unb64, without } from '../support/reference-maep.js'
import { VECTORS } from '../support/vectors.js'

const { messages } = VECTORS.conversations[0]
const { card } = VECTORS.card
const { token } = VECTORS.invite
const bob = new Party(() => Buffer.from(VECTORS.parties.bob.seed, 'hex'))
const JSON_TEXTS = [...VECTORS.jcs.map(({ input }) => input), ...messages.map(({ plaintext }) => plaintext)]
const REQUEST = '{"jsonrpc":"2.0","id":1,"method":"message.send","params":{"to":"bob","body":[null,1.5]}}'

function* pieces(bytes) {
  const size = 1 + (bytes.length % 61)
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size)
}

function checkToken(text) {
  const invite = decodeInviteToken(text)
  assert.deepEqual(decodeInviteToken(encodeInviteToken(invite)), invite)
  return invite
}

export const TARGETS = {
  frames: {
    seeds: [Buffer.concat(['{}', '', messages[0].plaintext].map(framed))],
    async check(input) {
      const [frames, expected] = [[], []]
      let rest = input
      while (rest.length >= 4 && rest.readUInt32BE() <= rest.length - 4) {
        expected.push(rest.subarray(4, 4 + rest.readUInt32BE()))
        rest = rest.subarray(4 + rest.readUInt32BE())
      }
      const source = (async function* () {
        yield* pieces(input)
      })()
      try {
        for await (const frame of decodeFrames(source)) frames.push(Buffer.from(frame.subarray()))
      } catch (error) {
        const oversized = rest.length >= 4 && rest.readUInt32BE() > 2 ** 20
        assert.equal(error.name, oversized ? 'MaepError' : 'UnexpectedEOFError')
      }
      assert.deepEqual(frames, expected)
    },
  },
  'strict JSON': {
    seeds: JSON_TEXTS,
    check(input) {
      const value = parseStrictJson(input)
      assert.deepEqual(value, JSON.parse(input))
      assert.deepEqual(JSON.parse(canonicalJson(value)), value)
      assert.doesNotMatch(input.toString().replace(/"(?:[^"\\]|\\.)*"/g, ''), /null|\d[.eE]/)
    },
  },
  'exact JSON': {
    seeds: [...JSON_TEXTS, '[null,-0.0,1.5e300,18446744073709551615,{"a":0.12345678901234567890}]'],
    check(input) {
      const value = parseJson(input.toString())
      assert.doesNotThrow(() => {
        const arrived = unwrapValue(parseStrictJson(JSON.stringify(wrapValue(value))))
        assert.equal(stringifyExactly(arrived), stringifyExactly(value))
      })
    },
  },
  envelope: {
    seeds: [...messages.flatMap(({ signed, unsigned }) => [signed, unsigned]), VECTORS.refusal.signed],
    check(input) {
      const value = parseStrictJson(input)
      const { clear, refusal } = readEnvelope(value)
      if (!refusal) assert.deepEqual(JSON.parse(clear), without(value, 'ciphertext', 'sig'))
      const signed = readSignature(value)?.signed.toString()
      if (signed) assert.deepEqual(JSON.parse(signed.slice('maep-envelope-v2\n'.length)), without(value, 'sig'))
    },
  },
  payload: {
    seeds: [...JSON_TEXTS, '{"jsonrpc":"2.0","id":"a","error":{"code":1,"message":"ERR_X","data":{"details":"d"}}}'],
    check(input) {
      const payload = decodePayload(KINDS[input.length % KINDS.length], input)
      assert.doesNotThrow(() => decodePayload(payload.kind, encodePayload(payload)))
    },
  },
  hello: {
    seeds: ['{"type":"hello","protocol_min":1,"protocol_max":2,"capabilities":["a"],"time":"2026-01-01T00:00:00Z"}'],
    check(input) {
      const { protocolMin, protocolMax, time = 0 } = decodeHello(input)
      assert.ok(protocolMin >= 1 && protocolMax >= protocolMin && Number.isSafeInteger(time))
    },
  },
  card: {
    seeds: [JSON.stringify(card), JSON.stringify({ ...card, note: 'not signed' })],
    check(input) {
      readCard(input.toString(), 0)
      assert.deepEqual(JSON.parse(input.toString().trim()).payload, card.payload)
    },
  },
  // Signed anew, or no damage would get past the signature to the rules behind it.
  'signed card': {
    seeds: [JSON.stringify(card.payload)],
    check(input) {
      const payload = parseStrictJson(input)
      const read = readCard({ ...card, payload, sig: bob.sign('maep-contact-card-v1', payload) }, 0)
      assert.equal(read.peerId, bob.peerId)
      for (const address of read.addresses) assert.match(address, new RegExp(`^[!-~]*/p2p/${bob.peerId}$`))
    },
  },
  token: {
    seeds: [token],
    check: (input) => assert.deepEqual(checkToken(input.toString()), decodeInviteToken(token)),
  },
  'checksummed token': {
    seeds: [unb64(token.slice(6)).subarray(0, -6)],
    check: (input) => checkToken(`maep1_${b64(Buffer.concat([input, sha256('maep1_', input).subarray(0, 6)]))}`),
  },
  'socket lines': {
    seeds: [`${REQUEST}\n[${REQUEST},{"id":2,"result":1}]\r\n\n`],
    check(input) {
      const splitter = new LineSplitter(200)
      const lines = [...pieces(input)].flatMap((piece) => splitter.push(piece)).concat(splitter.push(Buffer.of(10)))
      assert.deepEqual(
        lines.map((line) => line?.toString('latin1')),
        input
          .toString('latin1')
          .split('\n')
          .map((line) => (line.length > 200 ? undefined : line)),
      )
      assert.doesNotThrow(() => {
        for (const message of lines.flatMap((line) => (line && parseLine(line)) ?? [])) {
          if (message.type === 'invalid') assert.ok([-32700, -32600].includes(message.error.code))
          else assert.ok(message.type === 'response' || typeof message.method === 'string')
        }
      })
    },
  },
}
