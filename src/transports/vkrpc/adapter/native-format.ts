// How a node's methods, params and results map to VK RPC bodies.
import { isUtf8 } from 'node:buffer'
import { isRecord, MaepError } from '../../../wire/errors.js'
import { parseJson, stringifyExactly } from '../../../wire/exact-json.js'
import { MAX_LABEL_CHARS } from '../../../wire/limits.js'
import { hex32 } from '../errors.js'
import { engine, type Query } from '../rpc/engine.js'
import { MIN_BODY_BYTES } from '../rpc/messages.js'
import { paddingAfter } from '../tl/layout.js'
import { TlReader } from '../tl/reader.js'
import { TlWriter } from '../tl/writer.js'

/** The method of a message. Its params are `{body, topic?, id?}`. */
export const SEND_METHOD = 'vkrpc.send'

/** The spec's advice for a body that is not TL: no magic is zero, so this one can never be taken for a header. */
const JSON_PREFIX = Buffer.alloc(MIN_BODY_BYTES)
const MAGIC = /^0x[0-9a-f]{8}$/i

type Encoding = 'hex' | 'base64'

export interface NativeQuery {
  body: Buffer
  tl2?: boolean
  resultOf(reply: Buffer): unknown
}

export function queryOf(method: string, params: unknown): NativeQuery {
  // `maepd ping` calls the second, which no stock service has.
  if (method === 'engine.pid' || method === 'agent.ping') return typed(engine.pid())
  if (method === 'engine.version') return typed(engine.version())
  if (method === 'engine.stat' || method === 'engine.filteredStat') return typed(engine.stat(statNames(params)))
  if (method === 'vkrpc.json') return { body: encodeJson(params ?? null), resultOf: jsonOrBytes }
  if (method === 'vkrpc.raw') return raw(Buffer.alloc(0), params)
  if (MAGIC.test(method)) return raw(new TlWriter().nat(Number(method)).finish(), params ?? { hex: '' })
  return { body: encodeJson({ method, params }), resultOf: jsonOrBytes }
}

/** A TL request is a call of the method that is named after its magic. */
export function callOf(body: Buffer): { method: string; params: unknown; bodyOf(result: unknown): Buffer } {
  const magic = body.readUInt32LE()
  if (magic !== 0) {
    const params = { hex: body.toString('hex', MIN_BODY_BYTES) }
    return { method: hex32(magic), params, bodyOf: (result) => bytesIn(result)?.bytes ?? encodeJson(result) }
  }
  const call = decodeJson(body)
  if (!isRecord(call) || typeof call.method !== 'string' || call.method.length > MAX_LABEL_CHARS)
    throw new MaepError('ERR_INVALID_REQUEST', 'After four zero bytes must come {"method": NAME, "params": ANY}.')
  return { method: call.method, params: call.params, bodyOf: encodeJson }
}

/** Spaces bring it to a multiple of four, which is all that version 0 carries. */
function encodeJson(value: unknown): Buffer {
  const text = Buffer.from(stringifyExactly(value))
  return Buffer.concat([JSON_PREFIX, text, Buffer.alloc(paddingAfter(text.length), ' ')])
}

function decodeJson(body: Buffer): unknown {
  const text = body.subarray(MIN_BODY_BYTES, body.findLastIndex((byte) => byte !== 0) + 1)
  if (!isUtf8(text)) throw new MaepError('ERR_PARSE', 'The JSON is not UTF-8.')
  return parseJson(text.toString())
}

function jsonOrBytes(reply: Buffer): unknown {
  try {
    if (JSON_PREFIX.equals(reply.subarray(0, MIN_BODY_BYTES))) return decodeJson(reply)
  } catch {
    // It only began like JSON.
  }
  return { hex: reply.toString('hex') }
}

function typed({ body, read }: Query<unknown>): NativeQuery {
  return { body, resultOf: (reply) => read(new TlReader(reply)) }
}

function statNames(params: unknown): string[] | undefined {
  if (!Array.isArray(params)) return undefined
  if (params.every((name) => typeof name === 'string')) return params
  throw invalid('engine.stat takes no params, or a list of names.')
}

/** The result comes in the encoding that the params had. */
function raw(magic: Buffer, params: unknown): NativeQuery {
  const { tl2 = false, ...rest } = isRecord(params) ? params : {}
  const given = bytesIn(rest)
  if (!given || typeof tl2 !== 'boolean')
    throw invalid('A raw body is {"hex": "..."} or {"base64": "..."}, and may have "tl2": true.')
  const { bytes, encoding } = given
  return { body: Buffer.concat([magic, bytes]), tl2, resultOf: (reply) => ({ [encoding]: reply.toString(encoding) }) }
}

function bytesIn(value: unknown): { bytes: Buffer; encoding: Encoding } | undefined {
  const [[encoding, text] = [], ...others] = isRecord(value) ? Object.entries(value) : []
  if ((encoding !== 'hex' && encoding !== 'base64') || typeof text !== 'string' || others.length > 0) return undefined
  const compact = text.replace(/\s/g, '')
  const bytes = Buffer.from(compact, encoding)
  if (bytes.toString(encoding) === (encoding === 'hex' ? compact.toLowerCase() : compact)) return { bytes, encoding }
  throw invalid(encoding === 'hex' ? '"hex" must be pairs of hex digits.' : '"base64" must be padded base64.')
}

function invalid(details: string): MaepError {
  return new MaepError('ERR_INVALID_PARAMS', details)
}
