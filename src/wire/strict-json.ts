import { isUtf8 } from 'node:buffer'
import { asBuffer } from './base64url.js'
import { MaepError } from './errors.js'
import { MAX_WIRE_DEPTH } from './limits.js'

/** A value within the JSON profile of MAEP v2 §6.6. */
export type ProfileValue = string | number | boolean | ProfileValue[] | ProfileObject
export interface ProfileObject {
  [key: string]: ProfileValue
}

const QUOTE = 0x22
const BACKSLASH = 0x5c

/**
 * Parses JSON within the profile: no null, no number but a plain safe integer, no repeated key, no lone surrogate
 * and nothing after the value. Errors never quote the input, which may be plaintext.
 */
export function parseStrictJson(input: Uint8Array | string): ProfileValue {
  if (typeof input !== 'string' && !isUtf8(input)) throw violation('is not UTF-8')
  const text = typeof input === 'string' ? input : asBuffer(input).toString()
  const membersWritten = scanTokens(text)
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch {
    throw violation('is malformed')
  }
  // JSON.parse keeps one of each repeated key, so a repeat shows as a member gone missing.
  if (countMembers(value) !== membersWritten) throw violation('repeats a key')
  return value as ProfileValue
}

/** The index of the quote that closes the string which opens at `start`, or the text's length. */
export function endOfString(text: string, start: number): number {
  for (let end = text.indexOf('"', start + 1); end !== -1; end = text.indexOf('"', end + 1)) {
    let before = end - 1
    while (text.charCodeAt(before) === BACKSLASH) before--
    if ((end - before) % 2 === 1) return end
  }
  return text.length
}

/** Checks what JSON.parse would hide (depth, and how numbers are spelled) and counts object members. */
function scanTokens(text: string): number {
  let members = 0
  let depth = 0
  for (let at = 0; at < text.length; at++) {
    if (text.charCodeAt(at) === QUOTE) {
      at = endOfString(text, at)
      continue
    }
    switch (text.charAt(at)) {
      case ':':
        members++
        break
      case '{':
      case '[':
        if (++depth > MAX_WIRE_DEPTH) throw violation(`nests deeper than ${MAX_WIRE_DEPTH} levels`)
        break
      case '}':
      case ']':
        depth--
        break
      case '.':
      case 'e':
      case 'E':
        if (isDigit(text.charCodeAt(at - 1))) throw violation('has a number that is not a plain integer')
    }
  }
  return members
}

function countMembers(value: unknown): number {
  if (typeof value === 'string') {
    if (!value.isWellFormed()) throw violation('has a lone surrogate')
    return 0
  }
  if (typeof value === 'number') {
    if (!isProfileInteger(value)) throw violation('has -0 or an integer beyond ±(2^53 - 1)')
    return 0
  }
  if (value === null) throw violation('has a null')
  let members = 0
  if (Array.isArray(value)) {
    for (const item of value) members += countMembers(item)
  } else if (typeof value === 'object') {
    for (const key of Object.keys(value)) {
      members += 1 + countMembers(key) + countMembers((value as Record<string, unknown>)[key])
    }
  }
  return members
}

export function isProfileInteger(value: number): boolean {
  return Number.isSafeInteger(value) && !Object.is(value, -0)
}

function isDigit(code: number): boolean {
  return code >= 0x30 && code <= 0x39
}

function violation(what: string): MaepError {
  return new MaepError('ERR_INVALID_JSON_PROFILE', `The JSON ${what}.`)
}
