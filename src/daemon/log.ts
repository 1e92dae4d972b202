import { appendFileSync, renameSync, statSync } from 'node:fs'
import { pino } from 'pino'
import type { Logger } from '../runtime/logger.js'
import { MIB } from '../wire/limits.js'

/** The log and the one before it, so at most twice this. */
const MAX_LOG_BYTES = 8 * MIB

/** JSON lines in a file, and on stderr too if asked. A log that cannot be written never stops the node. */
export function createLogger(options: { path: string; level: string; toStderr: boolean }): Logger {
  const { path, level, toStderr } = options
  if (toStderr) process.stderr.on('error', () => {})
  const write = (raw: string): void => {
    // JSON escapes the C0 controls. A terminal obeys the C1 ones as well.
    const line = raw.replace(/[\x7f-\x9f]/g, (char) => `\\u00${char.charCodeAt(0).toString(16)}`)
    if (toStderr) process.stderr.write(line)
    try {
      if ((statSync(path, { throwIfNoEntry: false })?.size ?? 0) > MAX_LOG_BYTES) renameSync(path, `${path}.1`)
      appendFileSync(path, line, { mode: 0o600 })
    } catch {
      // The disk is full, which `status` reports.
    }
  }
  const settings = {
    level,
    base: null,
    timestamp: pino.stdTimeFunctions.isoTime,
    formatters: { level: (label: string) => ({ level: label }) },
  }
  return pino(settings, { write })
}
