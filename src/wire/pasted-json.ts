// Reads a JSON object that a person has handled. What has one reading is mended; for the rest, the error names the line.
import { MaepError } from './errors.js'
import { pastedLines, SMART_QUOTES, visible } from './pasted-text.js'

const QUOTE = new RegExp(`"|${SMART_QUOTES.source}`)
/** Not every brace in a letter: one before a key, or before its mate. */
const OBJECT_START = new RegExp(`\\{\\s*(?:${QUOTE.source}|\\})`, 'g')
const BARE_VALUE = /true|false|null|-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?/y
const ESCAPE = /\\(?:["\\/bfnrt]|u[\da-fA-F]{4})/y
/** A letter has a few braces in it. The bound keeps the search linear. */
const MAX_OBJECTS_TRIED = 16

/** The JSON text of a file that is one object, such as config.json. It has no signature, so nothing is guessed. */
export function pastedObject(text: string): string {
  if (isJson(visible(text))) return visible(text)
  const pasted = pastedLines(text).join('\n')
  const start = pasted.search(/^[^\S\n]*`*\{/m)
  if (start === -1) throw new MaepError('ERR_PARSE', 'no line begins with the "{" of an object')
  const scanner = new Scanner(pasted, pasted.indexOf('{', start), false)
  const json = scanner.object()
  // A greeting may be dropped, and a setting that has slipped out of the braces may not.
  const outside = pasted.slice(0, start) + pasted.slice(start, scanner.at).replace(/./g, ' ') + pasted.slice(scanner.at)
  const stray = outside.search(new RegExp(`[{}]|(?:${QUOTE.source})\\s*:`))
  if (stray !== -1) throw problem(pasted, stray, 'has JSON outside the braces of the object')
  return scanner.hasOddSpaces ? json.replaceAll('\u00a0', ' ') : json
}

/** Every object in a letter, with lines that were wrapped joined. A signature has to say whether that was right. */
export function pastedSignedObjects(text: string): string[] {
  const pasted = pastedLines(text.replace(/\p{Cf}/gu, ''))
    .map((line) => line.trim())
    .join('')
  const objects: string[] = []
  let firstProblem: Error | undefined
  const starts = new RegExp(OBJECT_START)
  for (let tried = 0, start; tried < MAX_OBJECTS_TRIED && (start = starts.exec(pasted)); tried++) {
    const scanner = new Scanner(pasted, start.index, true)
    try {
      objects.push(scanner.object())
      starts.lastIndex = scanner.at
    } catch (error) {
      firstProblem ??= error as Error
    }
  }
  if (objects.length === 0 && firstProblem) throw firstProblem
  return objects
}

export function isJson(text: string): boolean {
  try {
    JSON.parse(text)
    return true
  } catch {
    return false
  }
}

/** Copies one object token by token. Which token may follow which is left to JSON.parse, but for a missing comma. */
class Scanner {
  /** No-break spaces between the tokens show that those in the strings were spaces too. */
  hasOddSpaces = false

  constructor(
    private readonly text: string,
    public at: number,
    private readonly joined: boolean,
  ) {}

  object(): string {
    const tokens: string[] = []
    let depth = 0
    do {
      const start = this.skipSpace()
      const token = this.token()
      const closes = token === '}' || token === ']'
      if (closes && tokens.at(-1) === ',') tokens.pop()
      if (!closes && token !== ',' && token !== ':' && /[^{[,:]$/.test(tokens.at(-1)?.slice(-1) ?? ''))
        throw problem(this.text, start, 'lacks a comma or a colon before it')
      depth += closes ? -1 : Number(token === '{' || token === '[')
      tokens.push(token)
    } while (depth > 0)
    return tokens.join('')
  }

  private skipSpace(): number {
    for (; /\s/.test(this.text.charAt(this.at)); this.at++) this.hasOddSpaces ||= this.text[this.at] === '\u00a0'
    return this.at
  }

  private token(): string {
    const char = this.text.charAt(this.at)
    if (char === '') throw this.problem('ends before the last "}", so it was cut short')
    if ('{}[],:'.includes(char)) return this.text.charAt(this.at++)
    if (QUOTE.test(char)) return this.string()
    const value = this.match(BARE_VALUE)
    if (value !== undefined) return value
    if (char === '/' || char === '#') throw this.problem('has a comment, which JSON does not allow')
    throw this.problem(/['‘’]/.test(char) ? 'has single quotes where JSON needs "' : 'has text that is not in "quotes"')
  }

  private string(): string {
    const isCurly = this.text[this.at++] !== '"'
    let content = ''
    for (;;) {
      const char = this.text.charAt(this.at)
      if (char === '\\') {
        const escape = this.match(ESCAPE)
        if (escape === undefined) throw this.problem('has a lone \\ in a string; write a path with / or \\\\')
        content += escape
        continue
      }
      if (char === '' || char === '\n')
        throw this.problem('ends inside a string, so it was wrapped or cut short, or a quote is missing')
      this.at++
      // A curly quote within straight ones is content, unless a signature is there to say that it was not.
      if (isCurly || this.joined ? QUOTE.test(char) : char === '"') return `"${content}"`
      content += char
    }
  }

  private match(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.at
    const found = pattern.exec(this.text)?.[0]
    this.at += found?.length ?? 0
    return found
  }

  private problem(what: string): MaepError {
    return problem(this.text, this.at, what)
  }
}

/** It never quotes the text, which may be private. */
function problem(text: string, at: number, what: string): MaepError {
  const where = text.includes('\n') ? `line ${text.slice(0, at).split('\n').length}` : 'it'
  return new MaepError('ERR_PARSE', `${where} ${what}`)
}
