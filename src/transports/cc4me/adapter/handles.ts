// `cc4me:bob` names an agent. On a card it is followed by `?key=`, because another relay may have another bob.
import { createHash } from 'node:crypto'
import { MaepError } from '../../../wire/errors.js'
import { isPeerName } from '../protocol/names.js'

/** It tells agents apart, and proves nothing: the carrier's handshake does that. */
const KEY_TAG_CHARS = 12

export function handleOf(username: string): string {
  return `cc4me:${username}`
}

export function routeOf(username: string, publicKey: string): string {
  return `${handleOf(username)}?key=${keyTagOf(publicKey)}`
}

export function keyTagOf(publicKey: string): string {
  return createHash('sha256').update(publicKey).digest('hex').slice(0, KEY_TAG_CHARS)
}

export function parseHandle(url: string): { username: string; keyTag?: string } {
  const [, username, keyTag] = /^cc4me:([^?]*)(?:\?key=([0-9a-f]+))?$/i.exec(url) ?? []
  if (isPeerName(username)) return { username, keyTag }
  throw new MaepError('ERR_INVALID_PARAMS', 'A CC4Me contact is written cc4me:USERNAME, such as cc4me:atlas.')
}
