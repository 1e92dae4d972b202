import { isUtf8 } from 'node:buffer'
import { createReadStream } from 'node:fs'
import { InvalidArgumentError } from 'commander'
import { MaepError, messageOf } from '../wire/errors.js'
import { parseJson } from '../wire/exact-json.js'
import { DAY, HOUR, MAX_TTL_SEC, MIB, MINUTE, SECOND } from '../wire/limits.js'
import { traceOfPasting } from '../wire/pasted-text.js'
import { decodeSavedText } from '../wire/saved-text.js'

const UNITS: Record<string, number> = { ms: 1, s: SECOND, '': SECOND, m: MINUTE, h: HOUR, d: DAY }
const SIZE_UNITS: Record<string, number> = { '': 1, k: 2 ** 10, m: 2 ** 20, g: 2 ** 30, t: 2 ** 40 }
/** More than any message, card or passphrase can be, even in UTF-16. */
const MAX_INPUT_BYTES = 4 * MIB

export function milliseconds(text: string): number {
  const [, amount, unit = ''] = /^\s*(\d+(?:\.\d+)?)\s*(ms|[smhd]?)\s*$/i.exec(text) ?? []
  const duration = Math.ceil(Number(amount) * (UNITS[unit.toLowerCase()] ?? NaN))
  if (duration > 0 && duration <= MAX_TTL_SEC * SECOND) return duration
  throw new InvalidArgumentError('Give a time such as 30s, 15m, 24h or 7d, of at most 30d.')
}

export function seconds(text: string): number {
  return Math.ceil(milliseconds(text) / SECOND)
}

export function count(text: string): number {
  if (/^\s*[1-9]\d{0,8}\s*$/.test(text)) return Number(text)
  throw new InvalidArgumentError('Give a whole number above 0.')
}

export function size(text: string): number {
  const [, amount, unit = ''] = /^\s*(\d+(?:\.\d+)?)\s*([kmgt]?)(?:i?b)?\s*$/i.exec(text) ?? []
  const bytes = Math.ceil(Number(amount) * (SIZE_UNITS[unit.toLowerCase()] ?? NaN))
  if (bytes > 0 && Number.isSafeInteger(bytes)) return bytes
  throw new InvalidArgumentError('Give a size such as 500K, 256M or 4G.')
}

export function repeatable(value: string, earlier: string[] | false = []): string[] {
  return [...(earlier || []), value.trim()]
}

/** A text file, or standard input for "-", however it was saved. */
export async function readText(path: string): Promise<string> {
  return decodeSavedText(await readBytes(path), nameOf(path))
}

/**
 * Not decoded and not mended: a secret may be any bytes, the peer must have the very same, and nothing could tell a
 * wrong guess from a right one. `warn` hears of what may be a slip.
 */
export async function readSecret(path: string, warn: (text: string) => void = () => {}): Promise<Buffer> {
  const secret = Buffer.from(withoutFinalLineEnd((await readBytes(path)).toString('latin1')), 'latin1')
  const slip = slipIn(secret)
  if (slip !== undefined) warn(`${nameOf(path)} has ${slip}. That is part of the secret, so the peer must have it too.`)
  return secret
}

function slipIn(secret: Buffer): string | undefined {
  const text = plainTextOf(secret)
  if (text === undefined) return undefined
  if (secret.includes(0)) return 'the zero bytes of UTF-16'
  if (!secret.equals(Buffer.from(text))) return 'a byte order mark'
  return traceOfPasting(text) ?? (/^\s|\s$|\n/.test(text) ? 'more than one line, or space around its text' : undefined)
}

/** Most random bytes would pass for UTF-16, so that counts only if it comes out as ASCII and its typographic kin. */
function plainTextOf(bytes: Buffer): string | undefined {
  try {
    const text = decodeSavedText(bytes, 'It')
    const plain = isUtf8(bytes) && !bytes.includes(0) ? /^[\P{Cc}\t\r\n]*$/u : /^[ -~\t\r\n\u00a0\u200b-\u202f]*$/
    return plain.test(text) ? text : undefined
  } catch {
    return undefined
  }
}

function nameOf(path: string): string {
  return path === '-' ? 'Standard input' : path
}

async function readBytes(path: string): Promise<Buffer> {
  const what = nameOf(path)
  const chunks: Buffer[] = []
  let bytes = 0
  try {
    for await (const chunk of (path === '-' ? process.stdin : createReadStream(path)) as AsyncIterable<Buffer>) {
      chunks.push(chunk)
      if ((bytes += chunk.length) > MAX_INPUT_BYTES) break
    }
  } catch (error) {
    const missing = (error as NodeJS.ErrnoException).code === 'ENOENT'
    throw new MaepError(
      'ERR_NOT_FOUND',
      missing ? `There is no file ${path}. Check the name.` : `${what} cannot be read: ${messageOf(error)}.`,
    )
  }
  if (bytes > MAX_INPUT_BYTES)
    throw new MaepError('ERR_PAYLOAD_TOO_LARGE', `${what} has more than ${MAX_INPUT_BYTES} bytes, which is too much.`)
  return Buffer.concat(chunks)
}

export function withoutFinalLineEnd(text: string): string {
  return text.replace(/\r?\n$/, '')
}

/** The argument itself, or standard input for "-". */
export async function textOrStdin(argument: string): Promise<string> {
  return argument === '-' ? withoutFinalLineEnd(await readText('-')) : argument
}

export async function jsonOrStdin(argument: string, what: string): Promise<unknown> {
  const text = await textOrStdin(argument)
  try {
    return parseJson(text.trim())
  } catch (error) {
    throw new MaepError('ERR_PARSE', `${what}: ${messageOf(error)} Quote it for the shell, as in '{"a": 1}'.`)
  }
}
