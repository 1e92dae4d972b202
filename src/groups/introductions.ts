// How members that are not contacts learn the way to each other. An introduction is hearsay, but for its peer id and
// its signed prekey: a wrong one can delay traffic and cannot read it, and the peer's own card replaces it.
import {
  isAddressOf,
  isRelayAddress,
  isRoute,
  MAX_MAILBOXES,
  MAX_ROUTES,
  readCard,
  type Card,
} from '../contacts/card.js'
import type { Contacts } from '../contacts/contacts.js'
import { readPrekeyBundle } from '../contacts/prekey-bundle.js'
import { toBase64url } from '../wire/base64url.js'
import { PROTOCOL_VERSION } from '../wire/hello.js'
import { MAX_ADDS_PER_COMMIT } from './limits.js'
import type { Introduction } from './packets.js'
import type { NodeParts } from './parts.js'
import { identityKeyIn } from './signatures.js'

/** All the addresses of one peer, so that a packet of introductions has a known size. */
const MAX_PLACE_CHARS = 1536

export function introductionOf(card: Card): Introduction | undefined {
  if (!card.prekeyBundle) return undefined
  let room = MAX_PLACE_CHARS
  const fitting = (places: string[] = []): string[] =>
    places.filter((place) => (room -= JSON.stringify(place).length + 1) >= 0)
  const first = fitting(card.addresses.slice(0, 1))
  const [mailboxes, others, routes] = [fitting(card.mailboxes), fitting(card.addresses.slice(1)), fitting(card.routes)]
  return {
    peer: card.peerId,
    node_uuid: card.nodeUuid,
    // One that was cut short is dated before its card, so that the peer sends the whole at the first hello.
    issued_at: card.issuedAt - Number(room < 0),
    addresses: [...first, ...others],
    mailboxes,
    routes,
    signed_prekey: card.prekeyBundle.signed_prekey,
  }
}

export function ownIntroduction({ ownCard, runtime }: NodeParts): Introduction[] {
  return [introductionOf(readCard(ownCard.public(), runtime.now())) ?? []].flat()
}

/** Of those peers that this node knows the way to, a packet's worth at a time. */
export function introductionsOf(contacts: Contacts, peerIds: readonly string[]): Introduction[][] {
  const all = peerIds.flatMap((peerId) => {
    const peer = contacts.reachable(peerId)
    return (peer && introductionOf(peer.card)) ?? []
  })
  return Array.from({ length: Math.ceil(all.length / MAX_ADDS_PER_COMMIT) }, (_, page) =>
    all.slice(page * MAX_ADDS_PER_COMMIT, (page + 1) * MAX_ADDS_PER_COMMIT),
  )
}

/** Undefined unless the peer itself has signed the prekey. */
export function cardFrom(introduction: Introduction, now: number): Card | undefined {
  const { peer: peerId, signed_prekey } = introduction
  const identityKey = identityKeyIn(peerId)
  if (!identityKey) return undefined
  try {
    return {
      peerId,
      nodeUuid: introduction.node_uuid,
      identityKey: toBase64url(identityKey),
      addresses: introduction.addresses.filter((address) => isAddressOf(peerId, address)),
      mailboxes: introduction.mailboxes.filter(isRelayAddress).slice(0, MAX_MAILBOXES),
      routes: introduction.routes.filter(isRoute).slice(0, MAX_ROUTES),
      minProtocol: PROTOCOL_VERSION,
      maxProtocol: PROTOCOL_VERSION,
      // A date in the future would keep the peer's own card out.
      issuedAt: Math.max(0, Math.min(introduction.issued_at, now)),
      prekeyBundle: readPrekeyBundle({ signed_prekey }, identityKey, 'ERR_PREKEY_INVALID'),
    }
  } catch {
    return undefined
  }
}
