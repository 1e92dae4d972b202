// A charter is the owner's signed word on one epoch: who is in the group, who owns it, and which epochs came before.
// MLS says who holds keys. The charter says who is entitled to them, and can be checked by a member that has none.
import type { Identity } from '../contacts/identity.js'
import { toBase64url } from '../wire/base64url.js'
import { signingInput } from '../wire/jcs.js'
import { signDeed } from './deeds.js'
import { MAX_MEMBERS } from './limits.js'
import { MAX_DEEDS, MAX_DEPARTED, MAX_PAST, type Charter, type Mark, type Position } from './packets.js'
import { isSignedBy } from './signatures.js'

const CHARTER_PURPOSE = 'maep-group-charter-v1'

export type Seat = Charter['members'][number]
export type Departure = Charter['departed'][number]
export type Draft = Omit<Charter, 'sig'>

export interface Change {
  added?: readonly Omit<Seat, 'since'>[]
  /** Each with the number of its last message that is still to be accepted. */
  removed?: ReadonlyMap<string, number>
  heir?: string
  /** A rival's position, which the hand-over has to be later than. */
  after?: Position
}

export function positionOf({ term, epoch, id }: Position): Position {
  return { term, epoch, id }
}

export function seatOf(charter: Draft, peerId: string): Seat | undefined {
  return charter.members.find(({ peer }) => peer === peerId)
}

export function departureOf(charter: Draft, peerId: string): Departure | undefined {
  return charter.departed.find(({ peer }) => peer === peerId)
}

export function peersOf(charter: Draft): string[] {
  return charter.members.map(({ peer }) => peer)
}

/** Whether that epoch is the charter's own, or one that it names as having led to it. */
export function descendsFrom(charter: Draft, { id }: Mark): boolean {
  return charter.id === id || charter.past.some((mark) => mark.id === id)
}

/** Whether a sound charter is the latest or one before it, signed by the owner of its time. */
export function leadsTo(charter: Charter, latest: Charter): boolean {
  const { id, epoch } = charter
  const signer = latest.deeds.find((deed) => deed.epoch >= epoch)?.from ?? latest.owner
  return [latest, ...latest.past].some((mark) => mark.id === id && mark.epoch === epoch) && signerOf(charter) === signer
}

/** Whether a node with this charter has nothing to learn from a node at that position. */
export function covers(charter: Draft, position: Position): boolean {
  return position.term === charter.term ? hasSeen(charter, position) : position.term < charter.term
}

/** The charter that hands a group over is still signed by the owner that gives it. */
export function signerOf(charter: Draft): string {
  const deed = charter.deeds.at(-1)
  return deed?.id === charter.id && deed.epoch === charter.epoch ? deed.from : charter.owner
}

export function firstCharter(group: string, name: string, id: string, identity: Identity): Charter {
  const { peerId: owner } = identity
  const members = [{ peer: owner, since: { epoch: 0, id } }]
  return sign({ group, name, term: 0, epoch: 0, id, owner, members, past: [], departed: [], deeds: [] }, identity)
}

export function nextCharter(before: Draft, id: string, change: Change, identity: Identity): Charter {
  const { added = [], removed = new Map<string, number>(), heir, after = before } = change
  const { group, name, provisional } = before
  // A warrant is good only with a later charter, and its maker may have been on a line that was given up.
  const epoch = Math.max(before.epoch, after.epoch, ...added.map(({ warrant }) => warrant?.epoch ?? 0)) + 1
  const term = heir === undefined ? before.term : Math.max(before.term, after.term) + 1
  const deeds = [
    ...before.deeds,
    ...(heir === undefined ? [] : [signDeed(group, { term, epoch, id, to: heir }, identity)]),
  ]
  const members = [
    ...before.members.filter(({ peer }) => !removed.has(peer)),
    ...added.map((seat) => ({ ...seat, since: { epoch, id } })),
  ]
  const departed = [
    ...[...removed].map(([peer, last]) => ({ peer, epoch, last })),
    ...before.departed.filter(({ peer }) => !added.some((seat) => seat.peer === peer)),
  ].slice(0, MAX_DEPARTED)
  const past = [{ epoch: before.epoch, id: before.id }, ...before.past].slice(0, MAX_PAST)
  const owner = heir ?? before.owner
  return sign(
    { group, name, term, epoch, id, owner, members, past, departed, deeds: deeds.slice(-MAX_DEEDS), provisional },
    identity,
  )
}

/** What two lines of epochs come to together. An add on either line stands, and so does any removal but our owner's. */
export function merge(ours: Draft, theirs: Draft): Draft {
  const survivors = (line: Draft, other: Draft): Seat[] =>
    line.members.filter(({ peer, since }) => peer === ours.owner || (seatOf(other, peer) ?? !hasSeen(other, since)))
  const members = uniqueBy('peer', [...survivors(ours, theirs), ...survivors(theirs, ours)])
    .slice(0, MAX_MEMBERS)
    .map((seat) => {
      const other = seatOf(theirs, seat.peer) ?? seat
      // A seat that the other line has seen and replaced has ended. Of two adds, the earlier is due all that was sent.
      const isReplaced = other.since.id !== seat.since.id && hasSeen(theirs, seat.since)
      return !hasSeen(ours, other.since) && (isReplaced || other.since.epoch < seat.since.epoch) ? other : seat
    })
  const departed = uniqueBy('peer', [...ours.departed, ...theirs.departed])
    .filter(({ peer }) => !members.some((seat) => seat.peer === peer))
    .sort(newestFirst)
    .slice(0, MAX_DEPARTED)
  const [later, earlier] = ours.epoch >= theirs.epoch ? [ours, theirs] : [theirs, ours]
  const past = uniqueBy('id', [{ epoch: earlier.epoch, id: earlier.id }, ...ours.past, ...theirs.past])
  return {
    ...ours,
    epoch: later.epoch,
    id: later.id,
    members,
    departed,
    past: past.sort(newestFirst).slice(0, MAX_PAST),
  }
}

/** Whether it holds together and bears the signature that it should. That says nothing of the signer's right. */
export function isSound(charter: Charter): boolean {
  const { term, epoch, id, owner, deeds, members, departed, past } = charter
  const last = deeds.at(-1)
  return (
    (last ? last.term === term && last.to === owner : term === 0) &&
    deeds.every((deed, at) => deed.term >= (deeds[at - 1]?.term ?? 1)) &&
    [...deeds, ...departed, ...members.map(({ since }) => since)].every((each) => each.epoch <= epoch) &&
    past.every((mark) => mark.epoch < epoch && mark.id !== id) &&
    seatOf(charter, owner) !== undefined &&
    new Set(peersOf(charter)).size === members.length &&
    isSignedBy(signerOf(charter), signingInput(CHARTER_PURPOSE, charter, ['sig']), charter.sig)
  )
}

/** An epoch from before all that the charter remembers is taken to be one of its own. */
export function hasSeen(charter: Draft, mark: Mark): boolean {
  return descendsFrom(charter, mark) || mark.epoch <= (charter.past[MAX_PAST - 1]?.epoch ?? -1)
}

function sign(draft: Draft, { key }: Identity): Charter {
  return { ...draft, sig: toBase64url(key.sign(signingInput(CHARTER_PURPOSE, draft))) }
}

function uniqueBy<Item>(key: keyof Item, items: Item[]): Item[] {
  return items.filter((item, at) => items.findIndex((other) => other[key] === item[key]) === at)
}

function newestFirst(first: { epoch: number }, second: { epoch: number }): number {
  return second.epoch - first.epoch
}
