import { assertJson } from '../../../wire/application-value.js'
import { isRecord, MaepError } from '../../../wire/errors.js'
import { ExactNumber, parseJson, stringifyJson } from '../../../wire/exact-json.js'
import { KIB } from '../../../wire/limits.js'
import type { Payload } from './types.js'

/** The protocol sets none. Encrypted and in base64, this fits the 1 MiB that our inbox and most proxies take. */
export const MAX_PAYLOAD_BYTES = 512 * KIB

/** Refuses what JSON would change in silence. */
export function encodePayload(payload: unknown): string {
  if (!isPayload(payload))
    throw new MaepError('ERR_INVALID_PARAMS', 'A CC4Me message is a JSON object, such as {"text": "hello"}.')
  assertJson(payload)
  const text = stringifyJson(payload)
  if (Buffer.byteLength(text) <= MAX_PAYLOAD_BYTES) return text
  throw new MaepError('ERR_PAYLOAD_TOO_LARGE', `A CC4Me message has at most ${MAX_PAYLOAD_BYTES} bytes of JSON.`)
}

/** Undefined unless the text is a JSON object. */
export function decodePayload(text: string): Payload | undefined {
  try {
    const value = parseJson(text)
    return isPayload(value) ? value : undefined
  } catch {
    return undefined
  }
}

function isPayload(value: unknown): value is Payload {
  return isRecord(value) && !(value instanceof ExactNumber)
}
