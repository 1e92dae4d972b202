// A warrant shows a node that has lost a group that it was added to it, whoever brings the news. It is made by the
// contact that adds the node, and later by the node itself, and nobody else can make or check one.
import { timingSafeEqual } from 'node:crypto'
import type { Identity } from '../contacts/identity.js'
import { hmacSha512Half } from '../crypto/primitives.js'
import { signingInput } from '../wire/jcs.js'
import { signerOf, type Draft } from './charter.js'
import type { Holder } from './deeds.js'
import type { Warrant } from './packets.js'
import { identityKeyIn } from './signatures.js'

const WARRANT_PURPOSE = 'maep-group-warrant-v1'
const MAC_BYTES = 12

/** It is tied to whoever signed that charter, so it is of no use with a charter of one's own making. */
export function warrantFor(peerId: string, charter: Draft, identity: Identity, epoch: number = charter.epoch): Warrant {
  const { group } = charter
  const owner = signerOf(charter)
  const term = charter.term - Number(owner !== charter.owner)
  const by = peerId === identity.peerId ? undefined : identity.peerId
  // A contact's key has been through X3DH's checks.
  const key = keySharedWith(by && peerId, identity) as Buffer
  return { by, term, epoch, mac: macOf(key, { group, peer: peerId, by, owner, term, epoch }).toString('base64url') }
}

/** The one of `owners` to which a warrant is tied, if it is genuine. It has to be for this node, or by it. */
export function anchorOf(
  { by, term, epoch, mac }: Warrant,
  { group, peer, owners }: { group: string; peer: string; owners: readonly string[] },
  identity: Identity,
): Holder | undefined {
  const key = keySharedWith(peer === identity.peerId ? by : peer, identity)
  const given = Buffer.from(mac, 'base64url')
  const fits = (owner: string): boolean =>
    key !== undefined && timingSafeEqual(given, macOf(key, { group, peer, by, owner, term, epoch }))
  const owner = owners.find(fits)
  return owner === undefined ? undefined : { owner, term }
}

/** All that have had the group, as far as the charter remembers. */
export function ownersIn({ owner, deeds }: Draft): string[] {
  return [...new Set([owner, ...deeds.flatMap(({ from, to }) => [from, to])])]
}

function keySharedWith(peerId: string | undefined, { key }: Identity): Buffer | undefined {
  if (peerId === undefined) return key.derive('group warrant')
  const other = identityKeyIn(peerId)
  return other && key.pairwise(other, 'group warrant')
}

function macOf(key: Buffer, statement: object): Buffer {
  return hmacSha512Half(key, signingInput(WARRANT_PURPOSE, statement)).subarray(0, MAC_BYTES)
}
