// What mail, chat and word processors do to a text, one habit at a time.
import fc from 'fast-check'

const eachLine = (text, change) => text.split('\n').map(change).join('\n')

export const wrapped = (width) => (text) =>
  eachLine(text, (line) => line.match(RegExp(`.{1,${width}}`, 'gu'))?.join('\n') ?? '')
export const curlyQuotes = (text) => text.replace(/"([^"]*)"/g, '“$1”')
export const noBreakSpaces = (text) => text.replaceAll(' ', '\u00a0')
export const zeroWidth = (text) => text.replace(/(.{7})/gu, '$1\u200b')
export const fenced = (text) => `\`\`\`json\n${text}\n\`\`\``
export const inLetter = (text) => `Hi Bob,\n\nhere it is, as "promised" earlier:\n\n${text}\n\nThanks\nAlice`
export const quoted = (text) => eachLine(text, (line) => `> ${line}`)
export const trailingSpaces = (text) => eachLine(text, (line) => `${line} \t`)
export const crlf = (text) => text.replaceAll('\n', '\r\n')

/** An arbitrary function that applies some of the habits, in the order given. */
export function someOf(...habits) {
  return fc.subarray(habits).map((chosen) => (text) => chosen.reduce((changed, habit) => habit(changed), text))
}
