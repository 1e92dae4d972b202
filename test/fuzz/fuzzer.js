import { MaepError } from '../../dist/wire/errors.js'
import { TARGETS } from './targets.js'

const VALUES = [
  ...'null true -0 0 -1 1.0 1e999 4294967296 9007199254740993 "" [] {} "\\ud800" {"$json":"1"}'.split(' '),
  `"${'x'.repeat(300)}"`,
  ...[63, 64, 513].map((depth) => '['.repeat(depth) + ']'.repeat(depth)),
]
const FRAGMENTS = [...VALUES, ...'"\\{}[],:\n\0 \ufeff😀', '"__proto__":1,', '"toJSON":1,', '"a":1,"a":1,', '\\u0000']

/** A Weyl sequence through a 32-bit mixer. It gives a function that draws a whole number below its argument. */
function generator(seed) {
  let state = Math.imul(seed, 0x85ebca6b)
  return (limit) => {
    let mixed = (state = (state + 0x9e3779b9) | 0)
    mixed = Math.imul(mixed ^ (mixed >>> 16), 0x21f0aaad)
    mixed = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97)
    return ((mixed ^ (mixed >>> 15)) >>> 0) % limit
  }
}

function mutate(bytes, below) {
  const pick = (list) => list[below(list.length)]
  const splice = (start, length, added) =>
    Buffer.concat([bytes.subarray(0, start), Buffer.from(added), bytes.subarray(start + length)])
  const at = below(bytes.length + 1)
  return pick([
    () => splice(at, 1, [bytes[at] ^ (1 << below(8))]),
    () => splice(at, 1, [below(256)]),
    () => splice(at, 1 + below(16), ''),
    () => splice(at, 0, pick(FRAGMENTS)),
    () => splice(below(bytes.length + 1), 0, bytes.subarray(at, at + below(64))),
    () => bytes.subarray(0, at),
    // Changing a whole value keeps the JSON well formed, and so reaches the checks behind the parser.
    ...Array(3).fill(() => {
      const values = [...bytes.toString('latin1').matchAll(/(?<=[:[])(?:"[^"]*"|\d+|\{[^{}]*\}|\[[^[\]]*\])/g)]
      const value = values.length > 0 ? pick(values) : { 0: '', index: at }
      return splice(value.index, value[0].length, pick(VALUES))
    }),
  ])()
}

/** Gives every target one damaged input a round, while `goesOn(round)`. Gives what each took and refused. */
export async function fuzz(seed, goesOn) {
  const below = generator(seed)
  const counts = Object.fromEntries(Object.keys(TARGETS).map((name) => [name, { taken: 0, refused: 0 }]))
  for (let round = 0; goesOn(round); round++) {
    for (const [name, { seeds, check }] of Object.entries(TARGETS)) {
      let input = Buffer.from(seeds[below(seeds.length)])
      for (let left = 1 + below(3); left > 0; left--) input = mutate(input, below)
      try {
        await check(input)
        counts[name].taken++
      } catch (cause) {
        if (!(cause instanceof MaepError)) {
          const where = `${name} failed in round ${round} of --seed ${seed}`
          throw new Error(`${where}. The input, in hex: ${input.toString('hex')}`, { cause })
        }
        counts[name].refused++
      }
    }
  }
  return counts
}
