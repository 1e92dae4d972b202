import { SECOND } from '../wire/limits.js'
import { printable } from './terminal.js'

/** Most waits are over by then, and a line that flashes by is only noise. */
const QUIET_MS = SECOND
const FRAME_MS = 100
const FRAMES = '⠋⠙⠹⠸⠼⠴⠦⠧⠇⠏'
const CLEAR_LINE = '\r\x1b[K'

/** What is being waited for. A function is asked again every second. */
export type WaitLabel = string | (() => Promise<string>)

/** Shows one changing line on a terminal until `work` ends, and then takes it away. */
export async function withProgress<Result>(label: WaitLabel, work: Promise<Result>): Promise<Result> {
  const { stderr } = process
  if (!stderr.isTTY || process.env.TERM === 'dumb') return work
  const start = performance.now()
  let text = typeof label === 'string' ? label : 'Waiting'
  let askedAt = -Infinity
  let frame = 0
  const timer = setInterval(() => {
    const elapsed = performance.now() - start
    if (typeof label !== 'string' && elapsed - askedAt >= SECOND) {
      askedAt = Infinity
      // The work itself reports a daemon that has gone.
      label().then(
        (latest) => ([text, askedAt] = [latest, elapsed]),
        () => {},
      )
    }
    if (elapsed < QUIET_MS) return
    const line = `${FRAMES[frame++ % FRAMES.length]} ${Math.floor(elapsed / SECOND)}s ${printable(text)}`
    // A line that wraps could not be cleared.
    stderr.write(CLEAR_LINE + line.slice(0, (stderr.columns || 80) - 1))
  }, FRAME_MS)
  try {
    return await work
  } finally {
    clearInterval(timer)
    if (frame > 0) stderr.write(CLEAR_LINE)
  }
}
