import { digest } from '../crypto/digest.js'
import { KEY_BYTES } from '../crypto/sizes.js'
import { fromBase64url, toBase64url } from '../wire/base64url.js'
import { MaepError } from '../wire/errors.js'
import { INVITE_SECRET_BYTES } from '../wire/hello.js'
import { KIB, SECOND } from '../wire/limits.js'
import { isAddressOf, isRoute, MAX_ADDRESSES, MAX_ROUTES } from './card.js'
import { peerIdOf } from './peer-id.js'

const PREFIX = 'maep1_'
const EXPIRY_BYTES = 5
const FIXED_BYTES = KEY_BYTES + INVITE_SECRET_BYTES + EXPIRY_BYTES
const CHECKSUM_BYTES = 6
const MAX_TOKEN_CHARS = 24 * KIB

/** What mail and chat put into a long line: breaks, the marks of quoted mail, escapes and invisible characters. */
const DECORATION = /[\s\p{Cf}>|=\\"'`<‘’“”]+/u
/** Each costs a hash. The longest token, wrapped at 40 columns, has some 600 lines. */
const MAX_ENDS_TRIED = 1024
/** Each costs a pass over the text. A long thread quotes a token a few times. */
const MAX_STARTS = 64

export interface InviteToken {
  identityKey: Buffer
  peerId: string
  secret: Buffer
  expiresAt: number
  addresses: string[]
  routes?: string[]
}

/**
 * `identity key || secret || expiry in seconds || addresses and routes || checksum`. The checksum is for accidents. Against
 * tampering there is the handshake, in which the inviter proves the identity key, and its own record of the expiry.
 */
export function encodeInviteToken({
  identityKey,
  peerId,
  secret,
  expiresAt,
  addresses,
  routes = [],
}: InviteToken): string {
  const expiry = Buffer.alloc(EXPIRY_BYTES)
  expiry.writeUIntBE(Math.ceil(expiresAt / SECOND), 0, EXPIRY_BYTES)
  const places = [...addresses.map((address) => address.slice(0, -`/p2p/${peerId}`.length)), ...routes].join(' ')
  const content = Buffer.concat([identityKey, secret, expiry, Buffer.from(places)])
  return PREFIX + toBase64url(Buffer.concat([content, checksum(content)]))
}

export function decodeInviteToken(text: string): InviteToken {
  const content = onlyTokenIn(text)
  const identityKey = content.subarray(0, KEY_BYTES)
  const peerId = peerIdOf(identityKey)
  const places = content.toString('utf8', FIXED_BYTES).split(' ')
  const routes = places.filter(isRoute)
  const addresses = places.filter((place) => !isRoute(place)).map((place) => `${place}/p2p/${peerId}`)
  if (
    addresses.length > MAX_ADDRESSES ||
    routes.length > MAX_ROUTES ||
    !addresses.every((address) => isAddressOf(peerId, address))
  )
    throw damaged()
  return {
    identityKey,
    peerId,
    secret: content.subarray(KEY_BYTES, KEY_BYTES + INVITE_SECRET_BYTES),
    expiresAt: content.readUIntBE(FIXED_BYTES - EXPIRY_BYTES, EXPIRY_BYTES) * SECOND,
    addresses,
    ...(routes.length > 0 && { routes }),
  }
}

/** The checked content of the token in a text, which may be a whole mail. */
function onlyTokenIn(text: string): Buffer {
  if (text.length > MAX_TOKEN_CHARS) throw invalid('That is too long, so it is not an invite. Give only the token.')
  // Typography turns "--" into a dash, and a hyphen into one that does not break.
  const pieces = text.replace(/[–—]/g, '--').replace(/[‐‑−]/g, '-').split(DECORATION)
  const joined = pieces.join('')
  let length = 0
  const breaks = pieces.map((piece) => (length += piece.length))
  const starts = [...joined.matchAll(new RegExp(PREFIX, 'gi'))].map(({ index }) => index + PREFIX.length)
  if (starts.length === 0 && text.includes('sig_alg'))
    throw invalid('That is a card, not an invite. Give it to "maepd contacts import".')
  if (starts.length === 0)
    throw invalid(`That is not an invite. One starts with "${PREFIX}" and comes from "maepd invite".`)
  if (starts.length > MAX_STARTS) throw invalid(`The text has "${PREFIX}" ${starts.length} times. Give only the token.`)

  const found = new Map<string, Buffer>()
  let tried = 0
  for (const start of starts) {
    // A break may be one that wrapped the token, or the one before the next word. The checksum tells which.
    const last = start + joined.slice(start).search(/[^\w-]|$/)
    for (const end of [last, ...breaks.filter((at) => at > start && at < last)]) {
      if (++tried > MAX_ENDS_TRIED) break
      const content = checked(joined.slice(start, end))
      if (!content) continue
      found.set(joined.slice(start, end), content)
      break
    }
  }
  const [content, other] = found.values()
  if (other) throw invalid(`The text holds ${found.size} different invites. Give only the one that you want.`)
  if (!content) throw damaged()
  return content
}

function checked(encoded: string): Buffer | undefined {
  const bytes = fromBase64url(encoded) ?? Buffer.alloc(0)
  const content = bytes.subarray(0, -CHECKSUM_BYTES)
  return content.length >= FIXED_BYTES && checksum(content).equals(bytes.subarray(-CHECKSUM_BYTES))
    ? content
    : undefined
}

function checksum(content: Buffer): Buffer {
  return digest(PREFIX, content).subarray(0, CHECKSUM_BYTES)
}

function damaged(): MaepError {
  return invalid('The invite is cut short or was changed. Copy the whole line again.')
}

function invalid(details: string): MaepError {
  return new MaepError('ERR_INVITE_INVALID', details)
}
