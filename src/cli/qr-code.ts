import { renderUnicodeCompact } from 'uqr'

/** What the largest QR code holds, at the lowest level of error correction. A screen has no smudges to correct. */
const MAX_QR_BYTES = 2953
/** The blank margin that the standard asks for, in modules. */
const QUIET_ZONE = 4
/** From the fixed part of the palette, which no theme changes. */
const WHITE_ON_BLACK = '\x1b[38;5;231;48;5;16m'
const RESET = '\x1b[0m'

/** Two rows of modules to a line, with the light ones drawn. Without `coloured` it needs a dark background. */
export function qrCode(text: string, { coloured = false } = {}): { drawing: string; width: number } | undefined {
  if (Buffer.byteLength(text) > MAX_QR_BYTES) return undefined
  const lines = renderUnicodeCompact(text, { ecc: 'L', border: QUIET_ZONE }).split('\n')
  const drawing = lines.map((line) => (coloured ? WHITE_ON_BLACK + line + RESET : line)).join('\n')
  return { drawing, width: lines[0]?.length ?? 0 }
}
