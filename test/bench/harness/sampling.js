import { randomBytes } from 'node:crypto'

export function median(values) {
  const sorted = values.toSorted((a, b) => a - b)
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2
}

/** Takes turns, so that a slow spell of the machine hits every contender. Gives each one's samples, less a warm-up. */
export async function interleave(rounds, samplers) {
  const names = Object.keys(samplers)
  const samples = Object.fromEntries(names.map((name) => [name, []]))
  for (const name of names) await samplers[name]()
  for (let round = 0; round < rounds; round++) {
    for (const name of round % 2 ? names : names.toReversed()) samples[name].push(await samplers[name]())
  }
  return samples
}

/** Keeps `inFlight` operations going for `seconds`, or until there were `limit`, and gives how many there were. */
export async function keepBusy({ inFlight, seconds = Infinity, limit = Infinity }, operation) {
  const end = performance.now() + seconds * 1000
  let count = 0
  const loop = async () => {
    while (count < limit && performance.now() < end) await operation(count++)
  }
  await Promise.all(Array.from({ length: inFlight }, loop))
  return count
}

export const BODY_BYTES = 256

/** Gives texts that differ in their start. The rest is random, so that the database cannot compress it. */
export function bodyMaker(bytes = BODY_BYTES) {
  const filler = randomBytes(bytes)
    .toString('base64url')
    .slice(0, bytes - 10)
  return (index) => String(index).padStart(10, '0') + filler
}
