import { stringifyJson } from '../wire/exact-json.js'
import { painted, type Toned } from './colour.js'

/** Control characters, line separators, and the marks that reverse the direction of text. */
const UNSAFE = /[\p{Cc}\u2028\u2029\u202a-\u202e\u2066-\u2069]/gu
const SHORT_ESCAPES: Record<string, string> = { '\n': '\\n', '\r': '\\r', '\t': '\\t' }

/** Someone else's text on one line, with nothing in it that a terminal would obey. */
export function printable(text: string): string {
  return text.replace(UNSAFE, (char) => SHORT_ESCAPES[char] ?? `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`)
}

/** Someone else's text with its line breaks. Every line is indented, so none can pass for one of ours. */
export function indented(text: string): string {
  return text
    .split(/\r?\n/)
    .map((line) => `  ${line.split('\t').map(printable).join('\t')}`)
    .join('\n')
}

/** What `printable` escapes can only be inside a JSON string, where its escapes mean the same. */
export function jsonLine(value: unknown): string {
  return printable(stringifyJson(value ?? null))
}

type Cell = string | number | Toned | undefined

/** Aligned columns. A row with no value in its second column is left out. */
export function columns(rows: Cell[][]): string {
  const shown = rows.filter((row) => row[1] !== undefined)
  const textOf = (cell: Cell): string => printable(typeof cell === 'object' ? cell.text : String(cell ?? ''))
  const widths: number[] = []
  for (const row of shown)
    row.forEach((cell, index) => (widths[index] = Math.max(widths[index] ?? 0, textOf(cell).length)))
  const laidOut = (cell: Cell, index: number): string => {
    const text = textOf(cell)
    return (typeof cell === 'object' ? painted(cell.tone, text) : text) + ' '.repeat((widths[index] ?? 0) - text.length)
  }
  return shown.map((row) => row.map(laidOut).join('  ').trimEnd()).join('\n')
}

/** A label beside the first of several values. */
export function labelled(label: string, values: readonly Cell[]): Cell[][] {
  return values.map((value, index) => [index === 0 ? label : '', value])
}

export function shortTime(time: string): string {
  return time.replace(/\.\d+/, '')
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}
