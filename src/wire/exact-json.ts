import { MaepError } from './errors.js'
import { MAX_APPLICATION_DEPTH } from './limits.js'
import { endOfString } from './strict-json.js'

/** A JSON number that a double would change, such as a 64-bit id. It keeps its digits from end to end. */
export class ExactNumber {
  constructor(readonly text: string) {
    if (!WHOLE_NUMBER_TOKEN.test(text)) throw new MaepError('ERR_INVALID_PARAMS', 'An ExactNumber takes a JSON number.')
  }

  valueOf(): number {
    return Number(this.text)
  }

  toString(): string {
    return this.text
  }

  /** Like a bigint, it refuses JSON.stringify, which could only change it. */
  toJSON(): never {
    throw new TypeError('JSON.stringify would change an ExactNumber. Use stringifyJson.')
  }
}

const NUMBER_TOKEN = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y
const WHOLE_NUMBER_TOKEN = new RegExp(`^${NUMBER_TOKEN.source}$`)
/** Anything shorter fits a double, unless it has an exponent. */
const ALWAYS_EXACT_CHARS = 15
/** Enough to tell any two doubles apart. Some languages always print this many. */
const DOUBLE_DIGITS = 17

/** JSON.parse with a bound on depth, which gives an ExactNumber wherever a double would lose digits. */
export function parseJson(text: string, maxDepth: number = MAX_APPLICATION_DEPTH): unknown {
  const inexact = findInexactNumbers(text, maxDepth)
  const value = parseOrRefuse(text)
  if (inexact.length === 0) return value
  // Parse again with those numbers quoted. A string that was a number the first time is one of them.
  let quoted = ''
  let copied = 0
  for (const [start, end] of inexact) {
    quoted += `${text.slice(copied, start)}"${text.slice(start, end)}"`
    copied = end
  }
  return restoreDigits(value, JSON.parse(quoted + text.slice(copied)))
}

/** JSON.stringify that also writes bigint and ExactNumber, digit for digit. */
export function stringifyJson(value: unknown): string {
  try {
    return JSON.stringify(value)
  } catch (error) {
    if (error instanceof TypeError) return stringifyExactly(value)
    throw error
  }
}

/** The slow path, which keeps the sign of zero as well. */
export function stringifyExactly(value: unknown): string {
  if (typeof value === 'bigint' || value instanceof ExactNumber) return value.toString()
  if (Object.is(value, -0)) return '-0.0'
  if (typeof value !== 'object' || value === null) return JSON.stringify(value) ?? 'null'
  if (Array.isArray(value)) return `[${value.map(stringifyExactly).join(',')}]`
  if ('toJSON' in value && typeof value.toJSON === 'function') {
    return stringifyExactly((value as { toJSON(): unknown }).toJSON())
  }
  const members = Object.entries(value).filter(([, member]) => member !== undefined)
  return `{${members.map(([key, member]) => `${JSON.stringify(key)}:${stringifyExactly(member)}`).join(',')}}`
}

function parseOrRefuse(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch (error) {
    // V8's own message quotes the text, which may be private.
    const position = /position \d+/.exec((error as Error).message)?.[0]
    throw new MaepError('ERR_PARSE', `The text is not valid JSON${position ? ` (at ${position})` : ''}.`)
  }
}

function findInexactNumbers(text: string, maxDepth: number): [start: number, end: number][] {
  const found: [number, number][] = []
  let depth = 0
  for (let at = 0; at < text.length; at++) {
    const char = text[at] as string
    if (char === '"') at = endOfString(text, at)
    else if (char === '}' || char === ']') depth--
    else if (char === '{' || char === '[') {
      if (++depth > maxDepth) throw new MaepError('ERR_PARSE', `The JSON nests deeper than ${maxDepth} levels.`)
    } else if (char === '-' || (char >= '0' && char <= '9')) {
      NUMBER_TOKEN.lastIndex = at
      const token = NUMBER_TOKEN.exec(text)?.[0] ?? char
      if (!fitsDouble(token)) found.push([at, at + token.length])
      at += token.length - 1
    }
  }
  return found
}

function fitsDouble(token: string): boolean {
  if (token.length <= ALWAYS_EXACT_CHARS && !/e/i.test(token)) return true
  const value = Number(token)
  if (!/[.e]/i.test(token)) return String(value) === token
  const digits = significantDigits(token)
  if (digits === '') return true
  if (!Number.isFinite(value) || digits.length > DOUBLE_DIGITS) return false
  return [value.toExponential(), value.toExponential(digits.length - 1)].some(
    (text) => significantDigits(text) === digits,
  )
}

function significantDigits(token: string): string {
  return /[1-9](?:\d*[1-9])?/.exec(token.replace(/e.*|\./gi, ''))?.[0] ?? ''
}

function restoreDigits(rounded: unknown, quoted: unknown): unknown {
  if (typeof rounded === 'number') return typeof quoted === 'string' ? new ExactNumber(quoted) : rounded
  if (typeof rounded !== 'object' || rounded === null) return rounded
  const members = rounded as Record<string, unknown>
  for (const key of Object.keys(members)) {
    members[key] = restoreDigits(members[key], (quoted as Record<string, unknown>)[key])
  }
  return members
}
