/** A command line up to the cursor. */
export interface TypedLine {
  /** The finished words after the program's name, without their quoting. */
  words: string[]
  /** The word under the cursor, likewise. */
  current: string
  /** Where in `current` the quote begins that is still open, if one is. */
  quotedFrom?: number
}

/** Undoes the quoting that bash, zsh and fish share. Nothing is expanded or run. */
export function readTypedLine(line: string): TypedLine {
  const words: string[] = []
  let current: string | undefined
  let quote: { mark: string; from: number } | undefined
  for (let at = 0; at < line.length; at++) {
    const char = line.charAt(at)
    if (!quote && /\s/.test(char)) {
      if (current !== undefined) words.push(current)
      current = undefined
    } else if (char === '\\' && line[at + 1] === '\n' && quote?.mark !== "'") at++
    else {
      current ??= ''
      if (char === quote?.mark) quote = undefined
      else if (!quote && (char === '"' || char === "'")) quote = { mark: char, from: current.length }
      else current += char === '\\' && quote?.mark !== "'" ? line.charAt(++at) : char
    }
  }
  return { words: words.slice(1), current: current ?? '', quotedFrom: quote?.from }
}
