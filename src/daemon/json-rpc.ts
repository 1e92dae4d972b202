import { isUtf8 } from 'node:buffer'
import { MAX_LINE_DEPTH } from '../api/lines.js'
import { isRecord, MaepError } from '../wire/errors.js'
import { ExactNumber, parseJson } from '../wire/exact-json.js'

export const MAX_BATCH_REQUESTS = 1024

export type Id = string | number | ExactNumber | null

/** One JSON-RPC 2.0 message from a client. A request with no `id` is a notification. */
export type ClientMessage =
  | { type: 'request'; id?: Id; method: string; params: unknown }
  | { type: 'response'; id: Id; result: unknown; error: unknown }
  | { type: 'invalid'; id: Id; error: MaepError }

/** Gives a message, a batch of them, or undefined for a blank line. It never throws. */
export function parseLine(line: Buffer): ClientMessage | ClientMessage[] | undefined {
  if (!isUtf8(line)) return invalid(null, 'The line is not UTF-8.', 'ERR_PARSE')
  // trim() also takes off a byte order mark and the CR of a CRLF.
  const text = line.toString().trim()
  if (text === '') return undefined
  let value
  try {
    value = parseJson(text, MAX_LINE_DEPTH)
  } catch (error) {
    return { type: 'invalid', id: null, error: MaepError.from(error, 'ERR_PARSE') }
  }
  if (!Array.isArray(value)) return classify(value)
  if (value.length > 0 && value.length <= MAX_BATCH_REQUESTS) return value.map(classify)
  return invalid(null, `A batch has 1 to ${MAX_BATCH_REQUESTS} requests.`)
}

function classify(value: unknown): ClientMessage {
  if (!isRecord(value)) return invalid(null, 'Expected a JSON-RPC 2.0 request, which is an object.')
  const { jsonrpc, id, method, params, result, error } = value
  if (id !== undefined && !isId(id)) return invalid(null, 'Expected "id" to be a string or a number.')
  if (method === undefined && id !== undefined && (result !== undefined || error !== undefined)) {
    return { type: 'response', id, result, error }
  }
  if (jsonrpc !== '2.0') return invalid(id ?? null, 'Expected "jsonrpc" to be "2.0".')
  if (typeof method !== 'string') return invalid(id ?? null, 'Expected "method" to be a string.')
  return { type: 'request', id, method, params }
}

function isId(value: unknown): value is Id {
  return value === null || typeof value === 'string' || typeof value === 'number' || value instanceof ExactNumber
}

function invalid(
  id: Id,
  details: string,
  symbol: 'ERR_PARSE' | 'ERR_INVALID_REQUEST' = 'ERR_INVALID_REQUEST',
): ClientMessage {
  return { type: 'invalid', id, error: new MaepError(symbol, details) }
}
