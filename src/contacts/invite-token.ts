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

/** What mail and chat add to a long line: breaks, quote marks, quotation and invisible characters. */
const DECORATION = /[\s\p{Cf}>"'`<‘’“”]/gu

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
  const token = text.length > MAX_TOKEN_CHARS ? '' : text.replace(DECORATION, '').replace(/\.$/, '')
  if (!token.startsWith(PREFIX)) {
    throw new MaepError(
      'ERR_INVITE_INVALID',
      `That is not an invite. One starts with "${PREFIX}" and comes from "maepd invite".`,
    )
  }
  const bytes = fromBase64url(token.slice(PREFIX.length)) ?? Buffer.alloc(0)
  const content = bytes.subarray(0, -CHECKSUM_BYTES)
  if (content.length < FIXED_BYTES || !checksum(content).equals(bytes.subarray(-CHECKSUM_BYTES))) throw damaged()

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

function checksum(content: Buffer): Buffer {
  return digest(PREFIX, content).subarray(0, CHECKSUM_BYTES)
}

function damaged(): MaepError {
  return new MaepError('ERR_INVITE_INVALID', 'The invite is cut short or was changed. Copy the whole line again.')
}
