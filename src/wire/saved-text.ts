import { isUtf8 } from 'node:buffer'
import { asBuffer } from './base64url.js'
import { MaepError } from './errors.js'

/** Decodes a text file as editors and shells save it: UTF-8 or UTF-16 of either order, with or without a mark. */
export function decodeSavedText(input: Uint8Array, what: string): string {
  const bytes = asBuffer(input)
  const [first, second] = bytes
  // Read as UTF-16 it would come out with a NUL after every character.
  if (/^(?:fffe0000|0000feff)/.test(bytes.toString('hex', 0, 4)))
    throw new MaepError('ERR_PARSE', `${what} is UTF-32. Save it as UTF-8.`)
  if (bytes.length >= 2 && bytes.length % 2 === 0) {
    // Without a mark, UTF-16 still shows in the zero half of a leading ASCII character.
    if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return unmarked(bytes.toString('utf16le'))
    if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) {
      return unmarked(Buffer.from(bytes).swap16().toString('utf16le'))
    }
  }
  if (isUtf8(bytes)) return unmarked(bytes.toString())
  throw new MaepError('ERR_PARSE', `${what} is neither UTF-8 nor UTF-16. Save it as UTF-8.`)
}

/** An editor that took the mark for Windows-1252 text has saved it as three letters. */
function unmarked(text: string): string {
  return text.replace(/^(?:\uFEFF|ï»¿)+/, '')
}
