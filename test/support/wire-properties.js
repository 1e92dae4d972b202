import assert from 'node:assert/strict'
import fc from 'fast-check'

/** Checks a property, with the same cases on every run. The last argument is the check. */
export function forAll(...args) {
  fc.assert(fc.property(...args), { seed: 2026, numRuns: 200 })
}

/** Asserts that a function throws a MaepError of that symbol. */
export function refuses(action, symbol, details = /./) {
  assert.throws(action, { name: 'MaepError', symbol, details }, `expected ${symbol} of ${action}`)
}

const text = fc.oneof(fc.string({ unit: 'binary' }), fc.string({ unit: fc.constantFrom(...'"\\:{}[],.e1 ') }))
const key = fc.oneof(text, fc.constantFrom('__proto__', 'constructor', '$json', 'toJSON', '1', '10', '9'))

function jsonOf(...leaves) {
  return fc.letrec((tie) => ({
    value: fc.oneof(
      { maxDepth: 4 },
      fc.oneof(text, fc.boolean(), fc.maxSafeInteger(), ...leaves),
      fc.array(tie('value'), { maxLength: 4 }),
      fc.array(fc.tuple(key, tie('value')), { maxLength: 4 }).map(Object.fromEntries),
    ),
  })).value
}

/** JSON within the wire profile. */
export const profileJson = jsonOf()
export const anyJson = jsonOf(
  fc.constantFrom(null, -0, '\ud800', { $json: '1' }),
  fc.double({ noNaN: true, noDefaultInfinity: true }),
)

/** Cuts bytes at the given places, each taken modulo their length. */
export function cut(bytes, places) {
  const ends = [...places.map((place) => place % (bytes.length + 1)).sort((a, b) => a - b), bytes.length]
  return ends.map((end, at) => bytes.subarray(ends[at - 1] ?? 0, end))
}

export const nested = (depth, inner = '') => `${'['.repeat(depth)}${inner}${']'.repeat(depth)}`
