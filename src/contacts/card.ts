// A card is a valid MAEP v1 contact card with more signed fields, which a v1 reader ignores.
import { ed25519Verify } from '../crypto/primitives.js'
import { KEY_BYTES, SIGNATURE_BYTES } from '../crypto/sizes.js'
import { toBase64url } from '../wire/base64url.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { stringifyJson } from '../wire/exact-json.js'
import { Fields, formatTime } from '../wire/fields.js'
import { PROTOCOL_VERSION } from '../wire/hello.js'
import { signingInput } from '../wire/jcs.js'
import { KIB } from '../wire/limits.js'
import { parseStrictJson, type ProfileObject } from '../wire/strict-json.js'
import type { Identity } from './identity.js'
import { nodeIdOf, peerIdOf } from './peer-id.js'
import { readPrekeyBundle, type PrekeyBundle } from './prekey-bundle.js'

const SIGNATURE_PURPOSE = 'maep-contact-card-v1'
const INVALID = 'ERR_INVALID_CONTACT_CARD'

/** A card has to fit a hello. */
const MAX_CARD_BYTES = 24 * KIB
export const MAX_ADDRESSES = 32
export const MAX_MAILBOXES = 8
export const MAX_ROUTES = 16
const MAX_ADDRESS_CHARS = 512
const UNDIALABLE = /^\/ip4\/0\.0\.0\.0\/|^\/ip6\/[0:]+\/|\/(?:tcp|udp)\/0+\//

export interface SignedCard {
  payload: ProfileObject
  sig_alg: 'ed25519'
  sig_format: 'jcs-rfc8785-detached'
  sig: string
}

/** The ways to reach a node. */
export interface Reachability {
  /** Multiaddrs that end in the node's peer id. */
  addresses: string[]
  /** Multiaddrs of the relays that hold its mail while it is away, each ending in the relay's peer id. */
  mailboxes?: string[]
  /** URLs at which its adapters take sealed envelopes, such as `ueps://HOST:PORT`. */
  routes?: string[]
}

/** What a verified card says. */
export interface Card extends Reachability {
  peerId: string
  nodeUuid: string
  /** The Ed25519 key, in base64url. */
  identityKey: string
  minProtocol: number
  maxProtocol: number
  issuedAt: number
  /** Absent from the card of a node that speaks only v1. */
  prekeyBundle?: PrekeyBundle
}

export function signCard(
  identity: Identity,
  content: Reachability & { issuedAt: number; prekeyBundle: PrekeyBundle },
): SignedCard {
  const { signed_prekey, one_time_prekey } = content.prekeyBundle
  const payload = {
    version: 1,
    node_uuid: identity.nodeUuid,
    peer_id: identity.peerId,
    node_id: nodeIdOf(identity.peerId),
    identity_pub_ed25519: toBase64url(identity.key.publicKey),
    // v1 demands an address, and a node that only dials out has none but its name.
    addresses: content.addresses.length > 0 ? content.addresses : [`/p2p/${identity.peerId}`],
    ...(content.mailboxes?.length ? { mailboxes: content.mailboxes } : {}),
    ...(content.routes?.length ? { routes: content.routes } : {}),
    min_supported_protocol: 1,
    max_supported_protocol: PROTOCOL_VERSION,
    issued_at: formatTime(content.issuedAt),
    prekey_bundle: { signed_prekey, ...(one_time_prekey && { one_time_prekey }) },
  }
  const sig = toBase64url(identity.key.sign(signingInput(SIGNATURE_PURPOSE, payload)))
  return { payload, sig_alg: 'ed25519', sig_format: 'jcs-rfc8785-detached', sig }
}

/** Verifies a card, given as a value or as its JSON text. */
export function readCard(input: unknown, now: number): Card {
  try {
    return verify(parseCard(input), now)
  } catch (error) {
    throw new MaepError(INVALID, `The card is not valid. ${messageOf(error)} Ask its owner for a new one.`)
  }
}

function parseCard(input: unknown): Fields {
  const text = typeof input === 'string' ? input.trim() : (stringifyJson(input) ?? '')
  if (Buffer.byteLength(text) > MAX_CARD_BYTES) throw new Error(`It has more than ${MAX_CARD_BYTES} bytes.`)
  return new Fields(parseStrictJson(text), 'card', INVALID)
}

function verify(card: Fields, now: number): Card {
  card.oneOf('sig_alg', ['ed25519'])
  card.oneOf('sig_format', ['jcs-rfc8785-detached'])
  const payload = card.object('payload')
  const identityKey = payload.bytes('identity_pub_ed25519', KEY_BYTES)
  const signed = signingInput(SIGNATURE_PURPOSE, payload.source)
  if (!ed25519Verify(identityKey, signed, card.bytes('sig', SIGNATURE_BYTES))) {
    throw new Error('Its signature does not match, so it was changed after it was signed.')
  }
  payload.oneOf('version', [1])
  const peerId = payload.oneOf('peer_id', [peerIdOf(identityKey)])
  if (payload.has('node_id')) payload.oneOf('node_id', [nodeIdOf(peerId)])
  if (payload.has('expires_at') && payload.time('expires_at') <= now) {
    throw new Error(`It expired at ${formatTime(payload.time('expires_at'))}.`)
  }
  const minProtocol = payload.integer('min_supported_protocol', 1, Number.MAX_SAFE_INTEGER)
  return {
    peerId,
    nodeUuid: payload.identifier('node_uuid'),
    identityKey: toBase64url(identityKey),
    addresses: readAddresses(payload, peerId),
    mailboxes: payload.has('mailboxes') ? payload.texts('mailboxes', MAX_MAILBOXES, isRelayAddress) : undefined,
    routes: payload.has('routes') ? payload.texts('routes', MAX_ROUTES, isRoute) : undefined,
    minProtocol,
    maxProtocol: payload.integer('max_supported_protocol', minProtocol, Number.MAX_SAFE_INTEGER),
    issuedAt: payload.time('issued_at'),
    prekeyBundle: payload.has('prekey_bundle')
      ? readPrekeyBundle(payload.value('prekey_bundle'), identityKey, INVALID)
      : undefined,
  }
}

function readAddresses(payload: Fields, peerId: string): string[] {
  const addresses = payload.texts('addresses', MAX_ADDRESSES)
  if (addresses.length > 0 && addresses.every((address) => isAddressOf(peerId, address))) return addresses
  return payload.refuse('addresses', 'multiaddrs that end in the peer id, with no unspecified IP and no port 0')
}

/** Only the form is checked: a card may list protocols that we do not know, and those are skipped when dialling. */
export function isAddressOf(peerId: string, address: string): boolean {
  return (
    address.length <= MAX_ADDRESS_CHARS &&
    /^\/[!-~]+$/.test(address) &&
    address.endsWith(`/p2p/${peerId}`) &&
    !UNDIALABLE.test(address)
  )
}

export function isRelayAddress(address: string): boolean {
  const relayId = /^\/.+\/p2p\/(\w+)$/.exec(address)?.[1]
  return relayId !== undefined && !address.includes('/p2p-circuit') && isAddressOf(relayId, address)
}

export function isRoute(url: string): boolean {
  return url.length <= MAX_ADDRESS_CHARS && /^[a-z][a-z0-9+.-]*:[!-~]+$/.test(url)
}
