import { canonicalJson } from '../wire/jcs.js'
import { covers, hasSeen, isSound, signerOf } from './charter.js'
import { branchesTo, hasDeed, isHeirOf } from './deeds.js'
import type { Charter } from './packets.js'

/** How a charter that has come stands to the one that is held. */
export type Standing =
  | 'known'
  | 'newer'
  /** By the same owner, on another line of epochs: it was restored from a backup. Only it can join the two. */
  | 'diverged'
  /** An earlier owner has handed the group over twice. It may have been restored, or may want it back: nobody can tell. */
  | 'rival'
  | 'unentitled'

export function standingOf(charter: Charter, held: Charter, shownBy: string | undefined, self: string): Standing {
  if (charter.group !== held.group || charter.name !== held.name || !isSound(charter)) return 'unentitled'
  const signer = signerOf(charter)
  if (isSameTerm(charter, held)) {
    if (covers(held, charter)) return 'known'
    if (signer !== charter.owner) return 'unentitled'
    return charter.epoch > held.epoch && hasSeen(charter, held) ? 'newer' : 'diverged'
  }
  if (charter.term > held.term && isHeirOf(held, signer, charter)) return 'newer'
  if (charter.term < held.term && precedes(charter, held)) return 'known'
  // The owner may give the group to anybody, so its word needs no deeds. Two that each name the other must not swap.
  if (shownBy === held.owner) return charter.owner === self ? 'rival' : 'newer'
  const givers = held.deeds.map(({ from }) => from)
  const isBySecondHand = givers.includes(signer) && signer !== charter.owner
  const isRival = branchesTo(isBySecondHand ? charter.owner : signer, charter, held, givers, 1)
  return isRival ? 'rival' : charter.term < held.term ? 'known' : 'unentitled'
}

function isSameTerm(charter: Charter, held: Charter): boolean {
  const [ours, theirs] = [held, charter].map(({ deeds }) => canonicalJson(deeds.slice(-1)))
  return charter.term === held.term && charter.owner === held.owner && ours === theirs
}

/** Whether whoever holds that charter of an earlier term would take ours. */
function precedes(charter: Charter, held: Charter): boolean {
  const deed = charter.deeds.at(-1)
  if (!deed || deed.term < (held.deeds[0]?.term ?? 0)) return true
  return hasDeed(held, deed) || isHeirOf(charter, signerOf(held), held)
}
