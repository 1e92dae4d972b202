// How a node's URLs, topics and bodies map to UEPS's keys, intents and payloads.
import { isUtf8 } from 'node:buffer'
import { isRecord, MaepError } from '../../wire/errors.js'
import { parseJson, stringifyExactly } from '../../wire/exact-json.js'
import { isDialable, parseEndpoint, type Endpoint } from '../carrier/endpoints.js'
import { formatByte, Intent, MAX_PAYLOAD_BYTES } from './frame.js'
import { MAC_VARIANTS, type MacVariant } from './mac-key.js'

const RESERVED = new Map<string, number>(Object.entries(Intent))
/** A control character other than a tab or a line end. */
const NOT_TEXT = /[^\P{Cc}\t\r\n]/u

export interface ContactUrl extends Endpoint {
  mac: MacVariant
  /** For a message with no topic. */
  intent: number
  strict: boolean
  /** Every payload arrives as `{base64}`, whatever it looks like. */
  alwaysBase64: boolean
}

export function parseContactUrl(url: string): ContactUrl {
  const { options, ...endpoint } = parseEndpoint(url, 'ERR_INVALID_PARAMS', ['mac', 'intent', 'tags', 'body'])
  if (!isDialable(endpoint)) throw invalid("Give the peer's own host and port, not 0.0.0.0 or port 0.")
  const choice = <Value extends string>(name: string, values: readonly Value[]): Value => {
    const value = (options.get(name) ?? values[0]) as Value
    if (values.includes(value)) return value
    throw invalid(`In a ueps:// URL, ${name} is ${values.join(' or ')}, not ${JSON.stringify(value)}.`)
  }
  return {
    ...endpoint,
    mac: choice('mac', MAC_VARIANTS),
    intent: intentOf(options.get('intent') ?? 'custom'),
    strict: choice('tags', ['any', 'strict']) === 'strict',
    alwaysBase64: choice('body', ['auto', 'base64']) === 'base64',
  }
}

/** The labels of an intent, as a topic or a method. The first is the one that the inbox shows. */
export function labelsOf(intent: number): [string, ...string[]] {
  const name = [...RESERVED].find(([, value]) => value === intent)?.[0]
  return name ? [name, formatByte(intent)] : [formatByte(intent)]
}

export function intentOf(label: string): number {
  const intent = /^0x[0-9a-f]{1,2}$/i.test(label) ? Number(label) : RESERVED.get(label)
  if (intent !== undefined) return intent
  throw invalid(`${JSON.stringify(label)} is no UEPS intent. Use ${[...RESERVED.keys()].join(', ')}, or 0x00 to 0xff.`)
}

export function payloadOf(body: unknown): Buffer {
  const payload = encode(body)
  if (payload.length <= MAX_PAYLOAD_BYTES) return payload
  const details = `A UEPS frame holds ${MAX_PAYLOAD_BYTES} bytes, and this payload has ${payload.length}.`
  throw new MaepError('ERR_PAYLOAD_TOO_LARGE', details)
}

export function bodyOf(payload: Buffer, alwaysBase64: boolean): unknown {
  const text = !alwaysBase64 && isUtf8(payload) ? payload.toString() : undefined
  if (text === undefined) return { base64: payload.toString('base64') }
  try {
    if (/^\s*[[{]/.test(text)) return parseJson(text)
  } catch {
    // It only began like JSON.
  }
  return NOT_TEXT.test(text) ? { base64: payload.toString('base64') } : { text }
}

function encode(body: unknown): Buffer {
  if (body === undefined) return Buffer.alloc(0)
  const { text, base64 } = isRecord(body) && Object.keys(body).length === 1 ? body : ({} as Record<string, unknown>)
  if (typeof text === 'string' && text.isWellFormed()) return Buffer.from(text)
  if (typeof base64 !== 'string') return Buffer.from(stringifyExactly(body))
  const bytes = Buffer.from(base64, 'base64')
  if (bytes.toString('base64') === base64) return bytes
  throw invalid('The body\'s "base64" is not padded base64.')
}

function invalid(details: string): MaepError {
  return new MaepError('ERR_INVALID_PARAMS', details)
}
