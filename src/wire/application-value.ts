import { isRecord, MaepError } from './errors.js'
import { ExactNumber, parseJson, stringifyExactly } from './exact-json.js'
import { MAX_APPLICATION_DEPTH, MAX_WIRE_DEPTH } from './limits.js'
import { isProfileInteger, type ProfileValue } from './strict-json.js'

/** Leaves room under the wire's depth limit for the payload around the value. */
const MAX_UNWRAPPED_DEPTH = MAX_WIRE_DEPTH / 2
/** More values than fit any payload. It ends the walk of an object graph that shares its branches. */
const MAX_VALUES = 1 << 20

/** Turns any JSON into a value within the profile: itself if it fits, else `{"$json": "<its text>"}`. */
export function wrapValue(value: unknown): ProfileValue {
  return fitsProfile(value) && !isWrapped(value) ? (value as ProfileValue) : { $json: stringifyExactly(value) }
}

export function unwrapValue(value: ProfileValue): unknown {
  return isWrapped(value) ? parseJson(value.$json) : value
}

/** Refuses what JSON.stringify would change in silence: NaN, a Date, a Map, a hole in an array. */
export function assertJson(value: unknown): void {
  fitsProfile(value)
}

function isWrapped(value: unknown): value is { $json: string } {
  return isRecord(value) && typeof value.$json === 'string' && definedKeys(value).length === 1
}

function definedKeys(value: Record<string, unknown>): string[] {
  return Object.keys(value).filter((key) => value[key] !== undefined)
}

function fitsProfile(root: unknown): boolean {
  let fits = true
  let values = 0
  const visit = (value: unknown, depth: number): void => {
    if (++values > MAX_VALUES) throw new MaepError('ERR_PAYLOAD_TOO_LARGE', 'The value has too many parts to send.')
    if (typeof value === 'string') fits &&= value.isWellFormed()
    else if (typeof value === 'boolean') return
    else if (typeof value === 'number' && Number.isFinite(value)) fits &&= isProfileInteger(value)
    else if (value === null || typeof value === 'bigint' || value instanceof ExactNumber) fits = false
    else if (depth >= MAX_APPLICATION_DEPTH) throw notJson(`a cycle, or more than ${MAX_APPLICATION_DEPTH} levels`)
    else if (Array.isArray(value)) {
      fits &&= depth < MAX_UNWRAPPED_DEPTH
      for (const item of value) visit(item, depth + 1)
    } else if (isPlainObject(value)) {
      fits &&= depth < MAX_UNWRAPPED_DEPTH
      for (const key of Object.keys(value)) {
        fits &&= key.isWellFormed()
        if (value[key] !== undefined) visit(value[key], depth + 1)
      }
    } else throw notJson(describe(value))
  }
  visit(root, 0)
  return fits
}

function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object') return false
  const prototype: unknown = Object.getPrototypeOf(value)
  return prototype === Object.prototype || prototype === null
}

function describe(value: unknown): string {
  if (typeof value === 'number' || value === undefined) return String(value)
  return `a ${typeof value === 'object' ? (value?.constructor?.name ?? 'object') : typeof value}`
}

function notJson(what: string): MaepError {
  return new MaepError('ERR_INVALID_PARAMS', `The value is not JSON: it holds ${what}. Convert it first.`)
}
