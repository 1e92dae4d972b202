import { fromBase64url } from './base64url.js'
import { isRecord, MaepError, type ErrorSymbol } from './errors.js'
import { MAX_LABEL_CHARS } from './limits.js'
import type { ProfileObject, ProfileValue } from './strict-json.js'

/** Message, session and prekey ids. They become parts of database keys and are shown to people. */
const IDENTIFIER = /^[A-Za-z0-9_-]{1,64}$/
const RFC_3339 = /^\d{4}-\d\d-\d\dT(?:[01]\d|2[0-3]):\d\d:\d\d(?:\.\d{1,9})?(?:Z|[+-]\d\d:\d\d)$/

const YEAR_0 = Date.parse('0000-01-01T00:00:00Z')
const YEAR_10000 = Date.UTC(10_000, 0)

export function isIdentifier(value: unknown): value is string {
  return typeof value === 'string' && IDENTIFIER.test(value)
}

/** Converting a time costs as much as encrypting a message, and the times of messages mostly share their second. */
let lastSecond = { start: 0, text: '1970-01-01T00:00:00.' }
const MILLISECONDS = /\.\d{3}Z$/

export function formatTime(milliseconds: number): string {
  const fraction = ((milliseconds % 1000) + 1000) % 1000
  const start = milliseconds - fraction
  if (start !== lastSecond.start) lastSecond = { start, text: new Date(start).toISOString().slice(0, -4) }
  return `${lastSecond.text}${String(Math.floor(fraction)).padStart(3, '0')}Z`
}

function parseTime(text: string): number | undefined {
  const inLastSecond = text.length === 24 && text.startsWith(lastSecond.text) && MILLISECONDS.test(text)
  if (inLastSecond) return lastSecond.start + Number(text.slice(20, 23))
  const milliseconds = RFC_3339.test(text) ? Date.parse(text) : NaN
  // Date.parse takes 30 February for 2 March, and an offset can carry a time beyond what four digits can write.
  const day = Number(text.slice(8, 10))
  if (!(milliseconds >= YEAR_0 && milliseconds < YEAR_10000)) return undefined
  return day <= 28 || new Date(text.slice(0, 10)).getUTCDate() === day ? milliseconds : undefined
}

/** Reads the fields of a wire object. Each refusal names the field and what was expected of it. */
export class Fields {
  readonly source: ProfileObject

  constructor(
    value: unknown,
    private readonly path: string,
    private readonly symbol: ErrorSymbol = 'ERR_INVALID_PARAMS',
  ) {
    if (!isRecord(value)) throw new MaepError(symbol, `Expected ${path} to be an object.`)
    this.source = value as ProfileObject
  }

  has(key: string): boolean {
    return this.source[key] !== undefined
  }

  value(key: string): ProfileValue {
    return this.source[key] ?? this.refuse(key, 'present')
  }

  object(key: string): Fields {
    return new Fields(this.source[key], `${this.path}.${key}`, this.symbol)
  }

  text(key: string, maxChars: number = MAX_LABEL_CHARS): string {
    const value = this.source[key]
    if (typeof value === 'string' && value.length <= maxChars && value.trim() !== '') return value
    return this.refuse(key, `a string of 1 to ${maxChars} characters`)
  }

  identifier(key: string): string {
    const value = this.source[key]
    return isIdentifier(value) ? value : this.refuse(key, '1 to 64 letters, digits, "-" or "_"')
  }

  integer(key: string, min: number, max: number): number {
    const value = this.source[key]
    if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value
    return this.refuse(key, `an integer from ${min} to ${max}`)
  }

  oneOf<const Choice extends string | number>(key: string, choices: readonly Choice[]): Choice {
    const value = this.source[key] as Choice
    return choices.includes(value) ? value : this.refuse(key, choices.map((each) => JSON.stringify(each)).join(' or '))
  }

  /** Milliseconds since the epoch. */
  time(key: string): number {
    const value = this.source[key]
    return (typeof value === 'string' ? parseTime(value) : undefined) ?? this.refuse(key, 'an RFC 3339 time')
  }

  bytes(key: string, length?: number): Buffer {
    const value = this.source[key]
    const bytes = typeof value === 'string' ? fromBase64url(value) : undefined
    if (bytes && (length === undefined || bytes.length === length)) return bytes
    return this.refuse(key, `${length === undefined ? '' : `${length} bytes in `}base64url without padding`)
  }

  texts(key: string, maxItems: number, accepts: (item: string) => boolean = () => true): string[] {
    const value = this.source[key]
    if (Array.isArray(value) && value.length <= maxItems) {
      if (value.every((item): item is string => typeof item === 'string' && accepts(item))) return value
    }
    return this.refuse(key, `a list of at most ${maxItems} well-formed strings`)
  }

  refuse(key: string, expected: string): never {
    throw new MaepError(this.symbol, `Expected ${this.path}.${key} to be ${expected}.`)
  }
}
