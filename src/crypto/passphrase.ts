import { scrypt } from 'node:crypto'
import type { Random } from './random.js'
import { KEY_BYTES } from './sizes.js'

/** How a key was stretched from a passphrase. It is stored beside what the key protects. */
export interface Stretching {
  kdf: 'scrypt'
  log_n: number
  salt: string
}

/** With r = 8 and p = 1 this takes 128 MiB. */
const LOG_N = 17
/** The cost comes from a file, which must not be able to ask for more than 1 GiB. */
const MAX_LOG_N = 20
const BLOCK_SIZE = 8

export function newStretching(random: Random): Stretching {
  return { kdf: 'scrypt', log_n: LOG_N, salt: random(16).toString('base64url') }
}

export function isStretching(value: unknown): value is Stretching {
  const { kdf, log_n: logN, salt } = (value ?? {}) as Partial<Stretching>
  return kdf === 'scrypt' && typeof salt === 'string' && Number.isInteger(logN) && logN! >= 1 && logN! <= MAX_LOG_N
}

/** Runs off the main thread. The passphrase is normalised, so that it works however a keyboard composes accents. */
export function stretch(passphrase: string, { log_n: logN, salt }: Stretching): Promise<Buffer> {
  const cost = { N: 2 ** logN, r: BLOCK_SIZE, p: 1, maxmem: 256 * BLOCK_SIZE * 2 ** MAX_LOG_N }
  return new Promise((resolve, reject) => {
    scrypt(passphrase.normalize('NFKC'), Buffer.from(salt, 'base64url'), KEY_BYTES, cost, (error, key) =>
      error ? reject(error) : resolve(key),
    )
  })
}
