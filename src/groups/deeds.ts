// A deed is an owner's signed word that another has the group from a later term on. A charter's deeds are one chain,
// until an owner that was restored signs a second: then they are the two chains, and the deed that joins them.
import type { Identity } from '../contacts/identity.js'
import { toBase64url } from '../wire/base64url.js'
import { signingInput } from '../wire/jcs.js'
import { MAX_DEEDS, type Deed } from './packets.js'
import { isSignedBy } from './signatures.js'

const DEED_PURPOSE = 'maep-group-deed-v1'

/** A peer that has had the group in that term. */
export interface Holder {
  readonly owner: string
  readonly term: number
}

/** The hand-overs of a group, oldest first. */
export interface Lineage {
  readonly group: string
  readonly deeds: readonly Deed[]
}

export function signDeed(group: string, terms: Omit<Deed, 'from' | 'sig'>, { peerId, key }: Identity): Deed {
  const deed = { ...terms, from: peerId }
  return { ...deed, sig: toBase64url(key.sign(signingInput(DEED_PURPOSE, { ...deed, group }))) }
}

/** Whether that peer is the holder, or genuine deeds of later terms lead from the holder to it. */
export function isHeirOf({ owner, term }: Holder, peerId: string, { group, deeds }: Lineage): boolean {
  const heirs = new Set([owner])
  for (const deed of deeds) {
    if (heirs.has(peerId)) break
    if (deed.term > term && heirs.has(deed.from) && !heirs.has(deed.to) && isGenuine(deed, group)) heirs.add(deed.to)
  }
  return heirs.has(peerId)
}

/** Whether one of `givers` has signed a deed that we do not have, for that term or later, which leads to that peer. */
export function branchesTo(
  peerId: string,
  theirs: Lineage,
  ours: Lineage,
  givers: readonly string[],
  firstTerm: number,
): boolean {
  const heirs = new Set<string>()
  for (const deed of theirs.deeds) {
    const isEntitled = heirs.has(deed.from) || (givers.includes(deed.from) && !hasDeed(ours, deed))
    if (isEntitled && deed.term >= firstTerm && isGenuine(deed, ours.group)) heirs.add(deed.to)
  }
  return heirs.has(peerId)
}

export function hasDeed({ deeds }: Lineage, { term, id, from, to }: Deed): boolean {
  return deeds.some((deed) => deed.term === term && deed.id === id && deed.from === from && deed.to === to)
}

/** Ours, and the genuine ones of theirs. */
export function unionOf(ours: Lineage, theirs: Lineage): Deed[] {
  const others = theirs.deeds.filter((deed) => !hasDeed(ours, deed) && isGenuine(deed, ours.group))
  return [...others, ...ours.deeds].sort((first, second) => first.term - second.term).slice(-MAX_DEEDS)
}

function isGenuine({ sig, ...deed }: Deed, group: string): boolean {
  return isSignedBy(deed.from, signingInput(DEED_PURPOSE, { ...deed, group }), sig)
}
