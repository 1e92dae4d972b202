import { MINUTE, SECOND } from '../../wire/limits.js'
import { ok, warn, type Finding } from './finding.js'

/** MAEP corrects for any offset that a hello has measured. VK RPC, the strictest of the others, hangs up at 30 s. */
const TOLERANCE_MS = 20 * SECOND

/** `offsetMs` is how far the clock of `whose` is ahead of ours. */
export function judgeClock(offsetMs: number, whose: string): Finding {
  const size = Math.abs(offsetMs)
  const amount = size < 2 * MINUTE ? `${(size / SECOND).toFixed(1)} s` : `${Math.round(size / MINUTE)} minutes`
  if (size < TOLERANCE_MS) return ok('clock', `It is within ${amount} of ${whose}.`)
  return warn(
    'clock',
    `It is ${amount} ${offsetMs > 0 ? 'behind' : 'ahead of'} ${whose}.`,
    'Compare "date -u" on both machines, and turn on time synchronisation where it is wrong.',
  )
}
