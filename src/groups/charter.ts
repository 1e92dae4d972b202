// A charter is the owner's signed word on one epoch: who is in the group, who owns it, and which epochs came before.
// MLS says who holds keys. The charter says who is entitled to them, and can be checked by a member that has none.
import { peerIdFromString } from '@libp2p/peer-id'
import type { Identity } from '../contacts/identity.js'
import { ed25519Verify } from '../crypto/primitives.js'
import { asBuffer, toBase64url } from '../wire/base64url.js'
import { signingInput } from '../wire/jcs.js'
import { MAX_MEMBERS } from './limits.js'
import { MAX_DEEDS, MAX_DEPARTED, MAX_PAST, type Charter, type Deed, type Mark, type Position } from './packets.js'

const CHARTER_PURPOSE = 'maep-group-charter-v1'
const DEED_PURPOSE = 'maep-group-deed-v1'

export type Seat = Charter['members'][number]
export type Departure = Charter['departed'][number]
export type Draft = Omit<Charter, 'sig'>

export interface Change {
  added?: readonly { peer: string; voucher: string }[]
  /** Each with the number of its last message that is still to be accepted. */
  removed?: ReadonlyMap<string, number>
  heir?: string
}

/** How a charter that has come stands to the one that is held. */
export type Standing =
  | 'known'
  | 'newer'
  /** By the same owner, on another line of epochs: it was restored from a backup. Only it can join the two. */
  | 'diverged'
  /** An earlier owner has handed the group over twice. It may have been restored, or may want it back: nobody can tell. */
  | 'rival'
  | 'unentitled'

export function identityKeyIn(peerId: string): Buffer | undefined {
  try {
    const peer = peerIdFromString(peerId)
    return peer.type === 'Ed25519' ? asBuffer(peer.publicKey.raw) : undefined
  } catch {
    return undefined
  }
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
  const { added = [], removed = new Map<string, number>(), heir } = change
  const { group, name } = before
  const epoch = before.epoch + 1
  const term = before.term + Number(heir !== undefined)
  const deeds = [...before.deeds]
  if (heir !== undefined) {
    const deed = { term, epoch, id, from: identity.peerId, to: heir }
    deeds.push({ ...deed, sig: toBase64url(identity.key.sign(signingInput(DEED_PURPOSE, { ...deed, group }))) })
  }
  const members = [
    ...before.members.filter(({ peer }) => !removed.has(peer)),
    ...added.map(({ peer, voucher }) => ({ peer, since: { epoch, id }, voucher })),
  ]
  const departed = [
    ...[...removed].map(([peer, last]) => ({ peer, epoch, last })),
    ...before.departed.filter(({ peer }) => !added.some((seat) => seat.peer === peer)),
  ].slice(0, MAX_DEPARTED)
  const past = [{ epoch: before.epoch, id: before.id }, ...before.past].slice(0, MAX_PAST)
  const owner = heir ?? before.owner
  return sign(
    { group, name, term, epoch, id, owner, members, past, departed, deeds: deeds.slice(-MAX_DEEDS) },
    identity,
  )
}

/** What two lines of one owner's epochs come to together. A removal on either line stands, and so does an add. */
export function merge(ours: Draft, theirs: Draft): Draft {
  const survivors = (line: Draft, other: Draft): Seat[] =>
    line.members.filter(({ peer, since }) => seatOf(other, peer) ?? !hasSeen(other, since))
  const members = uniqueBy('peer', [...survivors(ours, theirs), ...survivors(theirs, ours)]).slice(0, MAX_MEMBERS)
  const departed = uniqueBy('peer', [...ours.departed, ...theirs.departed])
    .filter(({ peer }) => !members.some((seat) => seat.peer === peer))
    .sort(newestFirst)
  const [later, earlier] = ours.epoch >= theirs.epoch ? [ours, theirs] : [theirs, ours]
  const past = uniqueBy('id', [{ epoch: earlier.epoch, id: earlier.id }, ...ours.past, ...theirs.past])
  return { ...later, members, departed, past: past.sort(newestFirst) }
}

/** Whether it holds together and bears the signature that it should. That says nothing of the signer's right. */
export function isSound(charter: Charter): boolean {
  const { term, epoch, id, owner, deeds, members, past } = charter
  const deedsLeadToOwner = deeds.every(
    (deed, at) => deed.term === term - (deeds.length - 1 - at) && deed.to === (deeds[at + 1]?.from ?? owner),
  )
  return (
    deedsLeadToOwner &&
    deeds.length === Math.min(term, MAX_DEEDS) &&
    past.every((mark) => mark.epoch < epoch && mark.id !== id) &&
    seatOf(charter, owner) !== undefined &&
    new Set(peersOf(charter)).size === members.length &&
    isSignedBy(signerOf(charter), signingInput(CHARTER_PURPOSE, charter, ['sig']), charter.sig)
  )
}

export function standingOf(charter: Charter, held: Charter, shownBy: string): Standing {
  if (charter.group !== held.group || charter.name !== held.name || !isSound(charter)) return 'unentitled'
  if (charter.term < held.term) return 'known'
  // The owner may give the group to anybody, so its word on who has it now needs no deeds.
  if (!inherits(charter, held)) {
    if (shownBy === held.owner) return 'newer'
    return hasRivalDeed(charter, held) ? 'rival' : 'unentitled'
  }
  if (covers(held, charter)) return 'known'
  if (charter.term > held.term) return 'newer'
  if (signerOf(charter) !== charter.owner) return 'unentitled'
  return charter.epoch > held.epoch && hasSeen(charter, held) ? 'newer' : 'diverged'
}

/** Whether signed deeds lead from the owner that is known to the one that the charter names. */
function inherits(charter: Charter, held: Charter): boolean {
  if (charter.term === held.term) {
    const [ours, theirs] = [held, charter].map(({ deeds }) => JSON.stringify(deeds.at(-1)))
    return charter.owner === held.owner && ours === theirs
  }
  const deeds = charter.deeds.filter(({ term }) => term > held.term)
  return (
    deeds[0]?.term === held.term + 1 && deeds[0].from === held.owner && deeds.every((deed) => isGenuine(deed, held))
  )
}

function hasRivalDeed({ deeds }: Charter, held: Charter): boolean {
  const rival = deeds.find(({ term, from, sig }) =>
    held.deeds.some((ours) => ours.term === term && ours.from === from && ours.sig !== sig),
  )
  return rival !== undefined && isGenuine(rival, held)
}

function isGenuine({ sig, ...deed }: Deed, { group }: Charter): boolean {
  return isSignedBy(deed.from, signingInput(DEED_PURPOSE, { ...deed, group }), sig)
}

/** An epoch from before all that the charter remembers is taken to be one of its own. */
function hasSeen(charter: Draft, mark: Mark): boolean {
  return descendsFrom(charter, mark) || mark.epoch <= (charter.past[MAX_PAST - 1]?.epoch ?? -1)
}

function sign(draft: Draft, { key }: Identity): Charter {
  return { ...draft, sig: toBase64url(key.sign(signingInput(CHARTER_PURPOSE, draft))) }
}

function isSignedBy(peerId: string, signed: Buffer, sig: string): boolean {
  const key = identityKeyIn(peerId)
  return key !== undefined && ed25519Verify(key, signed, Buffer.from(sig, 'base64url'))
}

function uniqueBy<Item>(key: keyof Item, items: Item[]): Item[] {
  return items.filter((item, at) => items.findIndex((other) => other[key] === item[key]) === at)
}

function newestFirst(first: { epoch: number }, second: { epoch: number }): number {
  return second.epoch - first.epoch
}
