import assert from 'node:assert/strict'
import fc from 'fast-check'
import { MaepError } from '../../dist/wire/errors.js'
import { decodePayload, encodePayload } from '../../dist/wire/payload.js'
import { anyJson, forAll, refuses } from '../support/wire-properties.js'

const carried = (payload) => decodePayload(payload.kind, encodePayload(payload))

describe('payloads', () => {
  it('carry any JSON as a body, as params and as a result', () => {
    forAll(anyJson, fc.constantFrom(0, -7, 'id'), (value, id) => {
      for (const payload of [
        { kind: 'event', topic: 't', body: value },
        { kind: 'rpc_request', id, method: 'm', params: value },
        { kind: 'rpc_response', id, inReplyTo: 'm1', outcome: { result: value } },
      ]) {
        assert.deepEqual(carried(payload), payload)
      }
    })
  })

  it("carry an application's error with its code and data, and mark it as remote", () => {
    const error = new MaepError('ERR_NO_STOCK', 'None left.', { code: 7, data: { left: null } })
    assert.deepEqual(carried({ kind: 'rpc_response', id: 1, outcome: { error } }).outcome.error.toJSON(), {
      code: 7,
      message: 'ERR_NO_STOCK',
      data: { left: null, details: 'None left.', remote: true },
    })
  })

  it('are limited to 256 KiB, counted in bytes', () => {
    assert.equal(encodePayload({ kind: 'event', body: 'x'.repeat(262_133) }).length, 262_144)
    refuses(() => encodePayload({ kind: 'event', body: `é${'x'.repeat(262_132)}` }), 'ERR_PAYLOAD_TOO_LARGE')
  })

  it('name what is wrong with them', () => {
    for (const [kind, value, what] of [
      ['event', [], /object/],
      ['event', { body: 1, topic: 'x'.repeat(257) }, /topic/],
      ['event', { body: { $json: 'nope' } }, /\$json/],
      ['rpc_request', { jsonrpc: '1.0', method: 'm' }, /jsonrpc/],
      ['rpc_request', { jsonrpc: '2.0', method: 'm', id: true }, /\.id/],
      ['rpc_request', { jsonrpc: '2.0', id: 1 }, /method/],
      ['rpc_response', { jsonrpc: '2.0', result: 1 }, /\.id/],
      ['rpc_response', { jsonrpc: '2.0', id: 1, error: 'no' }, /error/],
      ['ack', { msg_ids: ['a/b'] }, /msg_ids/],
      ['ack', { msg_ids: Array(2049).fill('a') }, /msg_ids/],
      ['key_update', { card: 'text' }, /card/],
    ]) {
      refuses(() => decodePayload(kind, Buffer.from(JSON.stringify(value))), 'ERR_INVALID_PARAMS', what)
    }
  })
})
