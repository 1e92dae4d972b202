// What another party wrote reaches the model only as JSON strings in a member named `untrusted`, beside its sender.
// A string has no members, so a body cannot pose as a second message or as one from somebody else.
import { Recent } from '../runtime/recent.js'
import { isRecord, MaepError } from '../wire/errors.js'
import { stringifyJson } from '../wire/exact-json.js'

/** About 4,000 tokens. Clients cut or refuse a result from about 25,000. */
export const MAX_EXCERPT_CHARS = 16_000
/** More than one result can hold. Twice as many texts of 256 KiB are at most 32 MiB of memory. */
const LONG_TEXTS_KEPT = 32

/**
 * What a person reviewing the result would not see, and the angle brackets and backticks with which clients wrap a
 * result for their model.
 */
const UNSAFE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}<>`]/gu

/** JSON on one line. What it escapes can only be inside a string, where the escapes mean the same. */
export function inertJson(value: unknown): string {
  return JSON.stringify(value).replace(UNSAFE, (char) =>
    char
      .split('')
      .map((unit) => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`)
      .join(''),
  )
}

export interface Sender {
  from: string
  from_name: string
}

export interface Excerpt {
  untrusted: { text?: string; json?: string }
  truncated?: { id: string; next_offset: number; length: number }
}

interface LongText {
  sender: Sender
  kind: 'text' | 'json'
  content: string
}

/** Cuts others' content to a size that a model can take, and keeps the rest for a while. */
export class Excerpts {
  private readonly longTexts = new Recent<LongText>(LONG_TEXTS_KEPT)

  /** `{"text": TEXT}` is given as its text, and any other value as its JSON, in which long numbers keep their digits. */
  of(id: string, sender: Sender, value: unknown): Excerpt {
    const isText = isRecord(value) && typeof value.text === 'string' && Object.keys(value).length === 1
    const whole: LongText = isText
      ? { sender, kind: 'text', content: value.text as string }
      : { sender, kind: 'json', content: stringifyJson(value ?? null) }
    const excerpt = cut(id, whole, 0)
    if (excerpt.truncated) this.longTexts.set(id, whole)
    return excerpt
  }

  more(id: string, offset: number): Sender & Excerpt {
    const whole = this.longTexts.get(id)
    if (whole) return { ...whole.sender, ...cut(id, whole, offset) }
    throw new MaepError('ERR_NOT_FOUND', 'No long text has that id any more. Fetch the message or make the call again.')
  }
}

function cut(id: string, { kind, content }: LongText, offset: number): Excerpt {
  let end = offset
  let written = 0
  for (const char of content.slice(offset, offset + MAX_EXCERPT_CHARS + 1)) {
    if ((written += inertJson(char).length - '""'.length) > MAX_EXCERPT_CHARS) break
    end += char.length
  }
  const untrusted = { [kind]: content.slice(offset, end) }
  return end < content.length
    ? { untrusted, truncated: { id, next_offset: end, length: content.length } }
    : { untrusted }
}

/** An error whose sentence may be another party's. */
export class RemoteFailure extends Error {
  readonly result: object

  constructor(what: string, sender: Partial<Sender>, { symbol, details }: MaepError) {
    super(what)
    this.result = { error: what, ...sender, untrusted: { symbol, text: details } }
  }
}
