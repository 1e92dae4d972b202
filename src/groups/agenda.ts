import type { KeyPackage } from 'ts-mls'
import { seatOf } from './charter.js'
import type { Group, Pending } from './group.js'
import { MAX_ADDS_PER_COMMIT, MAX_MEMBERS } from './limits.js'
import type { Machinery } from './machinery.js'
import type { Leaf } from './mls/tree.js'
import type { Introduction } from './packets.js'

/** A peer that is to get keys: a new member, or one whose leaf is replaced. */
export interface Entrant {
  readonly pending: Pending
  readonly peer: string
  /** Only a new member has one. */
  readonly introduction?: Introduction
  /** A new member without one is added all the same, and asks for its keys when it hears of the group. */
  readonly keyPackage?: KeyPackage
}

/** What one commit does. */
export interface Agenda {
  readonly entrants: readonly Entrant[]
  /** Each with the number of its last message. */
  readonly removed: ReadonlyMap<string, number>
  readonly vacated: readonly Leaf[]
  /** The proposals that it answers. */
  readonly settled: readonly Pending[]
  readonly rejected: readonly [Pending, details: string][]
}

/** Chooses, from the proposals that wait at the owner, as many as can share a commit. */
export async function nextAgenda(group: Group, { mls, tally, identity }: Machinery): Promise<Agenda> {
  const { id, charter } = group
  const removed = new Map<string, number>()
  const settled: Pending[] = []
  const rejected: [Pending, string][] = []
  let entrants: Entrant[] = []
  let rotation: Pending | undefined

  for (const pending of group.pending) {
    const { by, proposal } = pending
    if (removed.has(by)) continue
    if (proposal.action === 'remove') {
      const { peer } = proposal
      if (peer === charter.owner)
        rejected.push([pending, 'The owner cannot be removed. It has to hand the group over.'])
      // It has to be a member still when it invites those that it has added.
      else if (!entrants.some((entrant) => entrant.pending.by === peer)) {
        removed.set(peer, Math.max(tally.highest(id, peer), by === peer ? (proposal.last ?? 0) : 0))
        settled.push(pending)
      }
      continue
    }
    if (proposal.action === 'renew' && by === identity.peerId) {
      rotation = pending
      continue
    }
    const introduction = proposal.action === 'add' ? proposal.peer : undefined
    const peer = introduction?.peer ?? by
    if (entrants.length === MAX_ADDS_PER_COMMIT || entrants.some((entrant) => entrant.peer === peer)) continue
    const size = charter.members.length - removed.size + entrants.filter((entrant) => entrant.introduction).length
    const encoded = proposal.key_package
    const keyPackage = encoded === undefined ? undefined : await mls.checkKeyPackage(id, encoded, peer)
    if (introduction && size >= MAX_MEMBERS) rejected.push([pending, `A group has at most ${MAX_MEMBERS} members.`])
    else if (!introduction && !keyPackage) rejected.push([pending, 'Its key package is not valid, or is used.'])
    else if (entrants.some((entrant) => sharesKey(entrant.keyPackage, keyPackage))) continue
    else entrants.push({ pending, peer, introduction, keyPackage })
  }

  const keyed = entrants.filter(({ keyPackage }) => keyPackage)
  // The nodes above an earlier owner have keys that no commit of this one replaces, and under them nobody could join.
  const isInTheWay = ({ peer, hasCommitted }: Leaf): boolean =>
    keyed.length > 0 && hasCommitted && peer !== identity.peerId
  const vacated = mls
    .leaves(id)
    .filter(
      (leaf) =>
        removed.has(leaf.peer) ||
        !seatOf(charter, leaf.peer) ||
        keyed.some(({ peer }) => peer === leaf.peer) ||
        isInTheWay(leaf),
    )
  if (vacated.length === 0) {
    // A commit that only adds has no path. The one that does nothing has one, and makes room for the next.
    const keyPackages = keyed.map(({ keyPackage }) => keyPackage as KeyPackage)
    const left = keyed.slice(rotation ? 0 : mls.roomFor(id, keyPackages))
    entrants = entrants.filter((entrant) => !left.includes(entrant))
  }
  settled.push(...entrants.map(({ pending }) => pending), ...(rotation ? [rotation] : []))
  return { entrants, removed, vacated, settled, rejected }
}

/** The library compares a new leaf with the tree as it was, and not with the others of its commit. */
function sharesKey(first: KeyPackage | undefined, second: KeyPackage | undefined): boolean {
  if (!first || !second) return false
  const keys = ['hpkePublicKey', 'signaturePublicKey'] as const
  return keys.some((key) => Buffer.compare(first.leafNode[key], second.leafNode[key]) === 0)
}
