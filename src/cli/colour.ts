import { styleText } from 'node:util'

const STYLES = { good: 'green', warn: 'yellow', bad: 'red', dim: 'dim' } as const

export type Tone = keyof typeof STYLES

/** A cell of `columns` that has a colour on a terminal. */
export interface Toned {
  tone: Tone
  text: string
}

export function toned(tone: Tone, text: string): Toned {
  return { tone, text }
}

/** `hasColors` heeds NO_COLOR and TERM=dumb. A pipe or a file never gets colour. */
export function painted(tone: Tone, text: string): string {
  return process.stdout.isTTY && process.stdout.hasColors() ? styleText(STYLES[tone], text) : text
}
