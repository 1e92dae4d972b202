import type { Plan } from '../store/schedule.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { DAY, MAX_TTL_SEC, SECOND } from '../wire/limits.js'
import { peersOf, positionOf, seatOf } from './charter.js'
import { hasEnded, stateOf, type Group } from './group.js'
import { cardFrom } from './introductions.js'
import { COMMITS_KEPT, LINGER_MS } from './limits.js'
import type { Charter, Introduction, PacketOf, Position } from './packets.js'
import type { GroupParts } from './parts.js'

/** How long an invitation waits for its answer, and a leave for the owner. */
const UNANSWERED_MS = MAX_TTL_SEC * SECOND
/** How long an old welcome cannot bring a group back. Its envelope is long dead by then. */
const TOMBSTONE_MS = 90 * DAY

export interface Tombstone {
  readonly at: Position
  readonly since: string
}

/** The groups that this node is in, and all that follows from a change to one: whom it knows, and what it announces. */
export class Register {
  private readonly groups: Table<Group>
  private readonly index: Table<readonly string[]>
  private readonly tombstones: Table<Tombstone>
  /** By the epoch that each one leaves. */
  private readonly commits: Table<PacketOf<'commit'>>
  private readonly commitIndex: Table<readonly string[]>
  /** The number of the latest message of each member's, this node included. */
  private readonly counts: Table<number>
  private readonly planRelease: Plan
  private readonly planEnd: Plan
  private readonly forgetTombstone: Plan

  /** `onDue` is told of a group whose `until` may have come. */
  constructor(
    private readonly parts: GroupParts,
    onDue: (id: string) => void,
  ) {
    const { store, schedule } = parts
    this.groups = new Table(store, 'group', { sealed: true, cache: 256 })
    this.index = new Table(store, 'group-index', { cache: 1 })
    this.tombstones = new Table(store, 'group-tombstone')
    this.commits = new Table(store, 'group-commit', { sealed: true })
    this.commitIndex = new Table(store, 'group-commits')
    this.counts = new Table(store, 'group-count', { cache: 1024 })
    this.planEnd = schedule.task('end group', onDue)
    this.forgetTombstone = schedule.retention(this.tombstones)
    this.planRelease = schedule.task('release member', (key) => {
      const [id, peerId] = key.split('/') as [string, string]
      const group = this.get(id)
      if (!group || !seatOf(group.charter, peerId)) this.release(id, peerId)
    })
  }

  get(id: string): Group | undefined {
    return this.groups.get(id)
  }

  all(): Group[] {
    return (this.index.get('') ?? []).flatMap((id) => this.get(id) ?? [])
  }

  /** By id, or by a name that only one has. A group that has ended gives way to one that has not. */
  resolve(text: string): Group {
    const wanted = text.trim().normalize()
    const named = this.get(wanted) ? [] : this.all().filter(({ charter }) => charter.name.normalize() === wanted)
    const current = named.filter((group) => !hasEnded(group))
    if (current.length > 1)
      throw new MaepError(
        'ERR_INVALID_PARAMS',
        `${current.length} groups have that name. Give the id from "maepd group list".`,
      )
    const group = this.get(wanted) ?? current[0] ?? named.at(-1)
    if (group) return group
    throw new MaepError(
      'ERR_NOT_FOUND',
      `This node is in no group called ${JSON.stringify(text)}. See "maepd group list".`,
    )
  }

  tombstoneOf(id: string): Tombstone | undefined {
    return this.tombstones.get(id)
  }

  /** For changes of which nothing follows. */
  update(id: string, change: (group: Group) => Partial<Group>): Group {
    const group = this.get(id) as Group
    const updated = { ...group, ...change(group) }
    this.groups.put(id, updated)
    return updated
  }

  save(changed: Group): Group {
    const { store, audit, contacts, identity, runtime, happened } = this.parts
    const { id, charter, state } = changed
    const before = this.get(id)
    const group = { ...changed, until: this.deadlineOf(changed, before) }
    this.groups.put(id, group)
    if (!before) this.index.put('', [...(this.index.get('') ?? []), id])
    if (group.until !== undefined && group.until !== before?.until) this.planEnd(id, group.until)

    const [were, are] = [new Set(before && peersOf(before.charter)), new Set(peersOf(charter))]
    const added = [...are].filter((peerId) => !were.has(peerId))
    const removed = [...were].filter((peerId) => !are.has(peerId))
    for (const peerId of added) if (peerId !== identity.peerId) contacts.members.enrol(peerId, id)
    for (const peerId of removed) this.planRelease(`${id}/${peerId}`, runtime.now() + LINGER_MS)

    if (state !== before?.state) audit.record(`group.${state === 'member' ? 'joined' : state}`, group.invitedBy, id)
    if (before?.charter.id === charter.id && stateOf(before) === stateOf(group)) return group
    const { name, epoch, owner } = charter
    const event = { type: 'group' as const, group: id, name, state: stateOf(group), epoch, owner, added, removed }
    store.afterCommit(() => happened.emit(event))
    return group
  }

  forget({ id, charter, since }: Group): void {
    this.groups.delete(id)
    this.index.put('', this.index.get('')?.filter((other) => other !== id) ?? [])
    for (const left of this.commitIndex.get(id) ?? []) this.commits.delete(`${id}/${left}`)
    this.commitIndex.delete(id)
    for (const peerId of new Set([...peersOf(charter), this.parts.identity.peerId])) this.release(id, peerId)
    this.tombstones.put(id, { at: positionOf(charter), since })
    this.forgetTombstone(id, this.parts.runtime.now() + TOMBSTONE_MS)
  }

  /** Gives those that were not known. Only the owner's word replaces an earlier introduction. */
  introduce({ charter }: Group, introductions: readonly Introduction[], from: string): string[] {
    const { contacts, runtime } = this.parts
    return introductions.flatMap((introduction) => {
      const { peer } = introduction
      const isKnown = !this.isStranger(peer)
      if (!seatOf(charter, peer) || contacts.get(peer) || (isKnown && from !== charter.owner)) return []
      const card = cardFrom(introduction, runtime.now())
      if (card) contacts.introduce(card)
      return card && !isKnown ? peer : []
    })
  }

  /** Whether the peer is a member, or has lately been taken for one. */
  concerns(id: string, peerId: string): boolean {
    return this.parts.contacts.members.groupsOf(peerId).includes(id)
  }

  /** Members to which this node knows no way. */
  strangersIn({ charter }: Group): string[] {
    return peersOf(charter).filter((peerId) => this.isStranger(peerId))
  }

  /** Keeps a commit for members that miss it. */
  logCommit(packet: PacketOf<'commit'>): void {
    const { group, charter } = packet
    const left = charter.past[0]?.id as string
    const kept = [left, ...(this.commitIndex.get(group) ?? []).filter((other) => other !== left)]
    for (const old of kept.splice(COMMITS_KEPT)) this.commits.delete(`${group}/${old}`)
    this.commitIndex.put(group, kept)
    this.commits.put(`${group}/${left}`, { ...packet, at: positionOf(charter), welcome: undefined })
  }

  commitAfter(group: string, epochId: string): PacketOf<'commit'> | undefined {
    return this.commits.get(`${group}/${epochId}`)
  }

  countOf(group: string, peerId: string): number {
    return this.counts.get(`${group}/${peerId}`) ?? 0
  }

  noteCount(group: string, peerId: string, count: number): void {
    if (count > this.countOf(group, peerId)) this.counts.put(`${group}/${peerId}`, count)
  }

  private isStranger(peerId: string): boolean {
    const { contacts, identity } = this.parts
    return peerId !== identity.peerId && !contacts.get(peerId) && !contacts.members.get(peerId)
  }

  private release(id: string, peerId: string): void {
    this.counts.delete(`${id}/${peerId}`)
    this.parts.contacts.releaseMember(peerId, id)
  }

  /** A group that is over stays a while, for the messages and receipts that are still on their way. */
  private deadlineOf({ state, charter }: Group, before: Group | undefined): number | undefined {
    const { identity, runtime } = this.parts
    if (state === 'member') return undefined
    const deadline = runtime.now() + (seatOf(charter, identity.peerId) ? UNANSWERED_MS : LINGER_MS)
    return state === before?.state ? Math.min(before.until ?? deadline, deadline) : deadline
  }
}
