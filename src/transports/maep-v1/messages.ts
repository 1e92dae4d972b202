// What MAEP v1 writes on a stream: one JSON value in each direction, with no length, ended by half-close.
import { assertJson } from '../../wire/application-value.js'
import { isRecord, MaepError } from '../../wire/errors.js'
import { stringifyExactly } from '../../wire/exact-json.js'
import { Fields } from '../../wire/fields.js'
import { DATA_PUSH, encodeHello, PROTOCOL_VERSION, type Hello } from '../../wire/hello.js'
import { KIB, SECOND } from '../../wire/limits.js'
import type { Outcome, RpcId } from '../../wire/payload.js'
import { endOfString, parseStrictJson } from '../../wire/strict-json.js'

/** The figures of MAEP v1. The size is that of a request, and the Go peer holds responses and hellos to it too. */
export const MAX_MESSAGE_BYTES = 256 * KIB
export const HELLO_TIMEOUT_MS = 3 * SECOND
export const CALL_TIMEOUT_MS = 10 * SECOND

/** It tells a peer that speaks both versions that it can move up. One that does not takes the lower maximum. */
export const OUR_HELLO: Hello = { protocolMin: 1, protocolMax: PROTOCOL_VERSION, capabilities: [DATA_PUSH] }

export interface Request {
  /** Absent in a notification. */
  id?: RpcId
  method: string
  params: unknown
}

/** Unlike v2, v1 lets `type` be left out, and gives no meaning to the fields that v2 added. */
export function decodeV1Hello(bytes: Uint8Array): Hello {
  const fields = new Fields(parseStrictJson(bytes), 'hello')
  if (fields.has('type')) fields.oneOf('type', ['hello'])
  const protocolMin = fields.integer('protocol_min', 1, Number.MAX_SAFE_INTEGER)
  const protocolMax = fields.integer('protocol_max', protocolMin, Number.MAX_SAFE_INTEGER)
  return { protocolMin, protocolMax, capabilities: [] }
}

/** v1's hello has no errors, so this also offers a range that a v1 peer will find no overlap with. */
export function encodeV2OnlyHello(error: MaepError): Buffer {
  return encodeHello({ ...OUR_HELLO, protocolMin: PROTOCOL_VERSION, error })
}

/** v1 has no `$json`, so params outside the profile cannot be sent at all. */
export function encodeRequest({ id, method, params = {} }: Request): Buffer {
  assertJson(params)
  const text = stringifyExactly({ jsonrpc: '2.0', id, method, params })
  const bytes = Buffer.from(text)
  if (bytes.length > MAX_MESSAGE_BYTES) {
    const details = `The request is ${bytes.length} bytes, and MAEP v1 allows ${MAX_MESSAGE_BYTES}.`
    throw new MaepError('ERR_PAYLOAD_TOO_LARGE', details)
  }
  try {
    parseStrictJson(text)
  } catch (thrown) {
    const { symbol, details } = MaepError.from(thrown)
    throw new MaepError(symbol, `MAEP v1 cannot carry these params. ${details}`)
  }
  return bytes
}

export function decodeRequest(bytes: Uint8Array): Request {
  const fields = new Fields(parseStrictJson(bytes), 'request')
  fields.oneOf('jsonrpc', ['2.0'])
  const { id, params = {} } = fields.source
  if (id !== undefined && !isRpcId(id)) return fields.refuse('id', 'a string that is not blank, or an integer')
  return { id, method: fields.text('method').trim(), params }
}

/** The id of a request that breaks the rules, if it is an object with a valid one. What follows the object is ignored. */
export function recoverId(bytes: Buffer): RpcId | undefined {
  try {
    const { id } = JSON.parse(firstObjectOf(bytes.toString())) as { id: unknown }
    return isRpcId(id) ? id : undefined
  } catch {
    return undefined
  }
}

/** Only a request that is too large to read is answered without an id. */
export function encodeResponse(id: RpcId | undefined, outcome: Outcome): Buffer {
  return Buffer.from(JSON.stringify({ jsonrpc: '2.0', id, ...outcome }))
}

export function decodeResponse(bytes: Uint8Array, id: RpcId): Outcome {
  const fields = new Fields(parseStrictJson(bytes), 'response')
  fields.oneOf('jsonrpc', ['2.0'])
  if (fields.has('id') || !fields.has('error')) fields.oneOf('id', [id])
  if (!fields.has('error')) return { result: fields.value('result') }
  const error = fields.object('error').source
  // Of its data only the sentence is kept: the rest could pass for our own advice on when to try again.
  const details = isRecord(error.data) ? error.data.details : undefined
  return { error: MaepError.fromJSON({ ...error, data: { details } }, { remote: true }) }
}

function isRpcId(id: unknown): id is RpcId {
  return typeof id === 'string' ? id.trim() !== '' && id.isWellFormed() : Number.isSafeInteger(id)
}

/**
 * The text up to the end of its first object. A number with a fraction or an exponent becomes null, because `1.0` is no
 * valid id and JSON.parse would make it one.
 */
function firstObjectOf(text: string): string {
  const token = /["{}]|-?\d+([.eE][-+\d.eE]*)?/g
  let kept = ''
  let copied = 0
  for (let depth = 0, match; (match = token.exec(text));) {
    if (match[0] === '"') token.lastIndex = endOfString(text, match.index) + 1
    else if (match[0] === '{') depth++
    else if (match[0] === '}' && --depth === 0) return kept + text.slice(copied, token.lastIndex)
    else if (match[1]) {
      kept += `${text.slice(copied, match.index)}null`
      copied = token.lastIndex
    }
  }
  return ''
}
