import { Cc4meProtocolError } from './errors.js'

/** An envelope has two levels. The bound keeps a stranger's nesting from overflowing the stack. */
const MAX_DEPTH = 64

/**
 * W-03 as agents really do it: keys sorted by code unit at every depth, and the rest as JSON.stringify writes it.
 * It is not RFC 8785, because a JavaScript object puts keys that are array indices first, in numeric order.
 */
export function canonicalJson(value: unknown): string {
  return JSON.stringify(sorted(value, MAX_DEPTH))
}

function sorted(value: unknown, levelsLeft: number): unknown {
  if (typeof value !== 'object' || value === null) return value
  if (levelsLeft === 0) throw new Cc4meProtocolError('malformed', `The JSON is nested more than ${MAX_DEPTH} deep.`)
  if (Array.isArray(value)) return value.map((item) => sorted(item, levelsLeft - 1))
  // Other agents drop this key before they sign, so whatever it holds would be unsigned.
  if (Object.hasOwn(value, '__proto__'))
    throw new Cc4meProtocolError('malformed', 'The key "__proto__" is not allowed.')
  const keys = Object.keys(value).sort()
  return Object.fromEntries(keys.map((key) => [key, sorted((value as Record<string, unknown>)[key], levelsLeft - 1)]))
}
