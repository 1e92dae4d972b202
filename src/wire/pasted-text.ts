// Undoes what mail, chat and word processors do to text. `saved-text.ts` undoes what saving it does.

/** Soft hyphens, zero-width spaces and marks of direction. The two joiners are left: some scripts are spelled with them. */
const INVISIBLE = /(?![\u200c\u200d])\p{Cf}/gu
const LINE_END = /\r\n|[\r\n\u0085\u2028\u2029]/
const FENCE = /^\s*(?:```|~~~)[\w-]*\s*$/
/** The pairs that may be put around a value. */
const ENCLOSED = /^(?:`+([^`]+)`+|"([^"]+)"|'([^']+)')$/

export const SMART_QUOTES = /[“”„‟«»]/

export function visible(text: string): string {
  return text.replace(INVISIBLE, '')
}

/** The lines of a text, without invisible characters, the `>` of quoted mail and code fences, and under their old numbers. */
export function pastedLines(text: string): string[] {
  return visible(text)
    .split(LINE_END)
    .map((line) => line.replace(/^\s*>[\s>]*/, ''))
    .map((line) => (FENCE.test(line) ? '' : line))
}

/** A passphrase or a key as its owner would have typed it. Line breaks within it stay, since they may be meant. */
export function pastedValue(text: string): string {
  const plain = pastedLines(text)
    .map((line) => line.trim())
    .join('\n')
    .trim()
    .replace(/\p{Zs}/gu, ' ')
    .replace(new RegExp(SMART_QUOTES, 'g'), '"')
    .replace(/[‘’]/g, "'")
  return ENCLOSED.exec(plain)?.slice(1).join('').trim() ?? plain
}

/** What shows that a text was pasted from mail or chat, if anything does. */
export function traceOfPasting(text: string): string | undefined {
  const lines = text.split(LINE_END)
  if (lines.some((line) => FENCE.test(line))) return 'a code fence'
  if (lines.some((line) => /^>[> ]* /.test(line))) return 'the "> " of quoted mail'
  const [odd] = /(?![\u200c\u200d])[\p{Cf}\u00a0\u202f“”„‘’]/u.exec(text) ?? []
  if (odd === undefined) return undefined
  const kind = /\p{Cf}/u.test(odd) ? 'an invisible character' : /\s/.test(odd) ? 'a no-break space' : 'a curly quote'
  return `${kind} (U+${(odd.codePointAt(0) as number).toString(16).toUpperCase().padStart(4, '0')})`
}
