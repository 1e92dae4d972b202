import { toBase64url } from './base64url.js'
import { MaepError } from './errors.js'
import { Fields, formatTime } from './fields.js'
import { MAX_HELLO_BYTES } from './limits.js'
import { parseStrictJson } from './strict-json.js'

export const PROTOCOL_VERSION = 2
export const INVITE_SECRET_BYTES = 16

/** Both sides that announce this leave `sig` off on a Noise link between their own identities. */
export const UNSIGNED_ENVELOPES = 'envelope.unsigned.v1'
export const DATA_PUSH = 'rpc.data.push.v1'
/** Its sender takes envelopes of the kind `group`. */
export const GROUPS = 'group.mls.v1'

/** Key packages that one contact holds of another: so many groups can add it while it is away. */
export const MAX_KEY_PACKAGES = 4
export const MAX_KEY_PACKAGE_CHARS = 1024

const MAX_CAPABILITIES = 64
const MAX_VERSION = 2 ** 31 - 1

export interface Hello {
  protocolMin: number
  protocolMax: number
  capabilities: string[]
  /** The sender's clock. */
  time?: number
  /** The listener's result, which the dialer checks against its own. */
  negotiatedProtocol?: number
  /** The `issued_at` of the card that the sender holds for the recipient. */
  heldCardIssuedAt?: number
  inviteSecret?: Buffer
  /** The sender's card, when an invite is being redeemed. */
  card?: unknown
  /** MLS key packages in base64url, made for the recipient and not used yet. */
  keyPackages?: string[]
  /** The dialer wants no link, but a word about a group. The group layer reads it. */
  knock?: unknown
  /** The listener's reason for turning the dialer away. */
  error?: MaepError
}

export function encodeHello(hello: Hello): Buffer {
  const optionalTime = (time?: number): string | undefined => (time === undefined ? undefined : formatTime(time))
  return Buffer.from(
    JSON.stringify({
      type: 'hello',
      protocol_min: hello.protocolMin,
      protocol_max: hello.protocolMax,
      capabilities: hello.capabilities,
      time: optionalTime(hello.time),
      negotiated_protocol: hello.negotiatedProtocol,
      held_card_issued_at: optionalTime(hello.heldCardIssuedAt),
      invite_secret: hello.inviteSecret && toBase64url(hello.inviteSecret),
      card: hello.card,
      key_packages: hello.keyPackages,
      knock: hello.knock,
      error: hello.error,
    }),
  )
}

export function decodeHello(bytes: Uint8Array): Hello {
  if (bytes.length > MAX_HELLO_BYTES) {
    throw new MaepError('ERR_PAYLOAD_TOO_LARGE', `A hello may have at most ${MAX_HELLO_BYTES} bytes.`)
  }
  const fields = new Fields(parseStrictJson(bytes), 'hello')
  fields.oneOf('type', ['hello'])
  const protocolMin = fields.integer('protocol_min', 1, MAX_VERSION)
  return {
    protocolMin,
    protocolMax: fields.integer('protocol_max', protocolMin, MAX_VERSION),
    capabilities: fields.has('capabilities') ? fields.texts('capabilities', MAX_CAPABILITIES) : [],
    time: fields.has('time') ? fields.time('time') : undefined,
    negotiatedProtocol: fields.has('negotiated_protocol')
      ? fields.integer('negotiated_protocol', 1, MAX_VERSION)
      : undefined,
    heldCardIssuedAt: fields.has('held_card_issued_at') ? fields.time('held_card_issued_at') : undefined,
    inviteSecret: fields.has('invite_secret') ? fields.bytes('invite_secret', INVITE_SECRET_BYTES) : undefined,
    card: fields.source.card,
    keyPackages: fields.has('key_packages')
      ? fields.texts('key_packages', MAX_KEY_PACKAGES, (text) => text.length <= MAX_KEY_PACKAGE_CHARS)
      : undefined,
    knock: fields.source.knock,
    error: fields.has('error') ? MaepError.fromJSON(fields.source.error) : undefined,
  }
}

/** The lower of the two maxima, which must reach the higher of the two minima. */
export function negotiate(ours: Hello, theirs: Hello): number {
  const version = Math.min(ours.protocolMax, theirs.protocolMax)
  if (version >= Math.max(ours.protocolMin, theirs.protocolMin)) return version
  const range = (hello: Hello): string => `${hello.protocolMin} to ${hello.protocolMax}`
  throw new MaepError(
    'ERR_UNSUPPORTED_PROTOCOL',
    `There is no common MAEP version: one side speaks ${range(ours)} and the other ${range(theirs)}.`,
  )
}
