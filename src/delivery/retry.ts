import { MIB, MINUTE, SECOND } from '../wire/limits.js'

/** MAEP v2 §6.5. These describe one round. */
export const ACK_TIMEOUT_MS = 5 * SECOND
export const TRIES_PER_ROUND = 5
export const MIN_BACKOFF_MS = 500
const MAX_BACKOFF_MS = 8 * SECOND

/** What one lane may have unacknowledged at once. Three lanes of it stay within what a ratchet may skip. */
export const WINDOW_MESSAGES = 512
export const WINDOW_BYTES = 2 * MIB

/** A peer that comes back says hello by itself. Probing is for one that cannot reach us, or a mended network. */
const MAX_PROBE_INTERVAL_MS = 5 * MINUTE

/** The wait after so many failures in a row, before jitter. */
export function backoffMs(failures: number): number {
  return Math.min(MAX_BACKOFF_MS, MIN_BACKOFF_MS * 2 ** (failures - 1))
}

/** Like `backoffMs` during the first round, and then ever longer. */
export function redialDelayMs(failures: number): number {
  return Math.min(MAX_PROBE_INTERVAL_MS, MIN_BACKOFF_MS * 2 ** (failures - 1))
}
