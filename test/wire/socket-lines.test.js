import assert from 'node:assert/strict'
import fc from 'fast-check'
import { LineSplitter } from '../../dist/api/lines.js'
import { parseLine } from '../../dist/daemon/json-rpc.js'
import { anyJson, cut, forAll, nested } from '../support/wire-properties.js'

const parsed = (text) => parseLine(Buffer.from(text))
const REQUEST = '{"jsonrpc":"2.0","id":1,"method":"m"}'

describe("the socket's lines", () => {
  it('are the same wherever the stream is cut, and an overlong one is reported once', () => {
    const line = fc.string({ unit: fc.constantFrom('a', 'é', '😀', '\r') })
    forAll(fc.array(line), fc.array(fc.nat()), (lines, places) => {
      const splitter = new LineSplitter(12)
      const chunks = cut(Buffer.from(`${lines.map((each) => `${each}\n`).join('')}unfinished`), places)
      assert.deepEqual(
        chunks.flatMap((chunk) => splitter.push(chunk)).map((each) => each?.toString()),
        lines.map((each) => (Buffer.byteLength(each) > 12 ? undefined : each)),
      )
    })
  })

  it('take any JSON as params, with a byte order mark and CRLF too', () => {
    forAll(anyJson, fc.constantFrom(1, 1.5, 'a', null, undefined), (params, id) => {
      const text = JSON.stringify({ jsonrpc: '2.0', id, method: 'm', params })
      assert.deepEqual(parsed(`\ufeff${text}\r`), { type: 'request', id, method: 'm', params: JSON.parse(text).params })
    })
  })

  it('tell requests, responses and blank lines apart, and keep a long id', () => {
    const batch = parsed(`[${REQUEST},{"jsonrpc":"2.0","id":2,"result":null},7]`)
    assert.deepEqual(
      batch.map(({ type, id }) => [type, id]),
      [
        ['request', 1],
        ['response', 2],
        ['invalid', null],
      ],
    )
    assert.equal(parsed(' \r'), undefined)
    assert.equal(String(parsed(REQUEST.replace('1', '18446744073709551615')).id), '18446744073709551615')
    assert.equal(parsed(`[${Array(1024).fill(REQUEST)}]`).length, 1024)
  })

  it('give the error of JSON-RPC, with the id if there is one', () => {
    for (const [line, code, id] of [
      [Buffer.of(0xff), -32700, null],
      ['{"id":1', -32700, null],
      [nested(100_000), -32700, null],
      ['[]', -32600, null],
      [`[${Array(1025).fill(REQUEST)}]`, -32600, null],
      ['null', -32600, null],
      ['{"jsonrpc":"2.0","id":{},"method":"m"}', -32600, null],
      ['{"id":3,"method":"m"}', -32600, 3],
      ['{"jsonrpc":"2.0","id":"a","method":7}', -32600, 'a'],
    ]) {
      const message = parsed(line)
      assert.deepEqual([message.type, message.error.code, message.id], ['invalid', code, id])
    }
  })
})
