import { isRecord, MaepError, messageOf } from '../wire/errors.js'
import { KIB } from '../wire/limits.js'
import { isJson, pastedSignedObjects } from '../wire/pasted-json.js'
import { readCard, type Card } from './card.js'

/** Room for the largest card, quoted in a long thread. */
const MAX_LETTER_CHARS = 256 * KIB

/** Verifies a card that a person has passed on, perhaps in the middle of a mail. Its signature vouches for the mending. */
export function readPastedCard(input: unknown, now: number): Card {
  try {
    return readCard(input, now)
  } catch (error) {
    if (typeof input !== 'string' || input.length > MAX_LETTER_CHARS) throw error
    return readCard(onlyCardIn(input) ?? input, now)
  }
}

function onlyCardIn(text: string): string | undefined {
  if (text.trim() === '') throw invalid('it is empty. Its owner makes one with "maepd card export"')
  let objects: string[]
  try {
    objects = pastedSignedObjects(text)
  } catch (error) {
    throw invalid(`${messageOf(error)}. Copy the whole of it again`)
  }
  const cards = [...new Set(objects.filter(isCard))]
  if (cards.length > 1) throw invalid(`the text holds ${cards.length} different cards. Keep only the one that you want`)
  if (cards.length === 1) return cards[0]
  if (text.includes('maep1_')) throw invalid('that is an invite. Give it to "maepd join"')
  if (/=(?:3D|20|\r?\n)/.test(text))
    throw invalid('it is the raw source of a mail. Copy it from the mail as it is shown')
  if (isJson(text) || !text.includes('{')) return undefined
  throw invalid('a part of it is missing or was changed. Copy the whole of it again')
}

function isCard(json: string): boolean {
  const value: unknown = isJson(json) && JSON.parse(json)
  return isRecord(value) && 'payload' in value && 'sig' in value
}

function invalid(why: string): MaepError {
  return new MaepError('ERR_INVALID_CONTACT_CARD', `The card cannot be read: ${why}.`)
}
