import type { Plan } from '../store/schedule.js'
import { Table } from '../store/table.js'
import { peersOf, seatOf } from './charter.js'
import type { Group } from './group.js'
import { cardFrom } from './introductions.js'
import { LINGER_MS, MAX_FORMER_MEMBERS } from './limits.js'
import type { Charter, Introduction } from './packets.js'
import type { NodeParts } from './parts.js'
import type { Tally } from './tally.js'
import type { Warrants } from './warrants.js'

interface Former {
  readonly peer: string
  readonly until: number
  /** The id of the first charter in which this node saw it gone. */
  readonly farewell: string
}

/** Whom this node knows because of its groups: their members, and for a while those who were. */
export class Roster {
  /** Newest first. */
  private readonly formers: Table<readonly Former[]>
  private readonly farewells: Table<Charter>
  private readonly planRelease: Plan

  constructor(private readonly parts: NodeParts & { tally: Tally; warrants: Warrants }) {
    const { store, schedule, runtime } = parts
    this.formers = new Table(store, 'group-former')
    this.farewells = new Table(store, 'group-farewell', { sealed: true })
    this.planRelease = schedule.task('release members', (id) =>
      this.keepFormers(
        id,
        this.formersOf(id).filter(({ until }) => until > runtime.now()),
      ),
    )
  }

  /** Follows a group to a new charter. */
  change(charter: Charter, added: readonly string[], removed: readonly string[]): void {
    const { contacts, identity, runtime } = this.parts
    const { group: id } = charter
    if (added.length + removed.length === 0) return
    for (const peerId of added) if (peerId !== identity.peerId) contacts.members.enrol(peerId, id)
    const until = runtime.now() + LINGER_MS
    const gone = removed
      .filter((peer) => peer !== identity.peerId)
      .map((peer) => ({ peer, until, farewell: charter.id }))
    const stillGone = this.formersOf(id).filter(({ peer }) => !added.includes(peer))
    this.keepFormers(id, [...gone, ...stillGone].slice(0, MAX_FORMER_MEMBERS), added)
    if (gone.length === 0) return
    this.farewells.put(`${id}/${charter.id}`, charter)
    this.planRelease(id, until)
  }

  forget(charter: Charter): void {
    this.keepFormers(charter.group, [])
    for (const peerId of new Set([...peersOf(charter), this.parts.identity.peerId])) this.release(charter.group, peerId)
  }

  /** Whether the peer is a member, or has lately been taken for one. */
  concerns(id: string, peerId: string): boolean {
    return this.parts.contacts.members.groupsOf(peerId).includes(id)
  }

  formersIn(id: string): string[] {
    return this.formersOf(id).map(({ peer }) => peer)
  }

  /** The charter that shows a former member that it is one. What the group has done since is not for it to know. */
  farewellTo(id: string, peerId: string): Charter | undefined {
    const former = this.formersOf(id).find(({ peer }) => peer === peerId)
    return former && this.farewells.get(`${id}/${former.farewell}`)
  }

  /** Gives those that were not known. Only the owner's word replaces an earlier introduction. */
  introduce({ charter, state }: Group, introductions: readonly Introduction[], from: string): string[] {
    const { contacts, identity, runtime } = this.parts
    // A node that has not said yes, or has said no, lets in only the owner, which has to hear its answer.
    const onlyOwner = state === 'invited' || (state === 'left' && charter.owner !== identity.peerId)
    return introductions.flatMap((introduction) => {
      const { peer } = introduction
      const isKnown = !this.isStranger(peer)
      if (onlyOwner && peer !== charter.owner) return []
      if (!seatOf(charter, peer) || contacts.get(peer) || (isKnown && from !== charter.owner)) return []
      const card = cardFrom(introduction, runtime.now())
      if (card) contacts.introduce(card)
      return card && !isKnown ? peer : []
    })
  }

  /** Members to which this node knows no way. */
  strangersIn({ charter }: Group): string[] {
    return peersOf(charter).filter((peerId) => this.isStranger(peerId))
  }

  private isStranger(peerId: string): boolean {
    const { contacts, identity } = this.parts
    return peerId !== identity.peerId && !contacts.get(peerId) && !contacts.members.get(peerId)
  }

  private formersOf(id: string): readonly Former[] {
    return this.formers.get(id) ?? []
  }

  /** Releases the others, but for those that are back. */
  private keepFormers(id: string, kept: readonly Former[], returned: readonly string[] = []): void {
    const peers = new Set([...kept.map(({ peer }) => peer), ...returned])
    const farewells = new Set(kept.map(({ farewell }) => farewell))
    for (const { peer, farewell } of this.formersOf(id)) {
      if (!peers.has(peer)) this.release(id, peer)
      if (!farewells.has(farewell)) this.farewells.delete(`${id}/${farewell}`)
    }
    if (kept.length > 0) this.formers.put(id, kept)
    else this.formers.delete(id)
  }

  private release(id: string, peerId: string): void {
    this.parts.tally.forget(id, peerId)
    this.parts.warrants.forget(id, peerId)
    this.parts.contacts.releaseMember(peerId, id)
  }
}
