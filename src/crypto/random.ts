import { randomFillSync } from 'node:crypto'

/** Gives `length` random bytes. It is passed in everywhere, so that vectors and simulations can repeat themselves. */
export type Random = (length: number) => Buffer

/** Nonces are drawn for every message and row, and a call into the generator costs more than the cipher. */
const pool = Buffer.alloc(8192)
let drawn = pool.length

export const secureRandom: Random = (length) => {
  const bytes = Buffer.allocUnsafe(length)
  if (length > pool.length) return randomFillSync(bytes)
  if (drawn + length > pool.length) {
    randomFillSync(pool)
    drawn = 0
  }
  for (let at = 0; at < length; at++, drawn++) {
    bytes[at] = pool[drawn] as number
    pool[drawn] = 0
  }
  return bytes
}
