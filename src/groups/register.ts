import { RateLimit } from '../runtime/rate-limit.js'
import type { Plan } from '../store/schedule.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { HOUR, MAX_TTL_SEC, SECOND } from '../wire/limits.js'
import { peersOf, positionOf, seatOf } from './charter.js'
import type { CommitLog } from './commit-log.js'
import { hasEnded, stateOf, type Group } from './group.js'
import { LINGER_MS } from './limits.js'
import type { GroupParts } from './parts.js'
import type { Roster } from './roster.js'
import { Tombstones } from './tombstones.js'

/** How long an invitation waits for its answer, and a leave for the owner. */
const UNANSWERED_MS = MAX_TTL_SEC * SECOND
/** An owner that puts this node in and out must not push what the operator did out of the audit log. */
const RECORDS_PER_INVITER = { burst: 128, refillMs: HOUR }

/** The record of each group that this node is in, from its first saving until it is forgotten. */
export class Register {
  readonly tombstones: Tombstones
  private readonly groups: Table<Group>
  private readonly index: Table<readonly string[]>
  private readonly recordRate: RateLimit
  private readonly planEnd: Plan

  /** `onDue` is told of a group whose `until` may have come. */
  constructor(
    private readonly parts: GroupParts & { roster: Roster; commits: CommitLog },
    onDue: (id: string) => void,
  ) {
    const { store, schedule } = parts
    this.groups = new Table(store, 'group', { sealed: true, cache: 256 })
    this.index = new Table(store, 'group-index', { cache: 1 })
    this.tombstones = new Tombstones(parts)
    this.recordRate = new RateLimit(parts.runtime, RECORDS_PER_INVITER)
    this.planEnd = schedule.task('end group', onDue)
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

  /** The latest epoch in which this node knows that it was in that group. Only a later warrant brings it back. */
  lastSeatedIn(id: string): number {
    const [group, gone] = [this.get(id), this.tombstones.of(id)]
    if (group) return group.lastSeated ?? group.charter.epoch
    if (gone) return gone.lastSeated ?? gone.at.epoch
    return this.tombstones.areIncomplete ? Infinity : -1
  }

  /** For changes of which nothing follows. */
  update(id: string, change: (group: Group) => Partial<Group>): Group {
    const group = this.get(id) as Group
    const updated = { ...group, ...change(group) }
    this.groups.put(id, updated)
    return updated
  }

  save(changed: Group): Group {
    const { store, audit, roster, identity, happened } = this.parts
    const { id, charter, state } = changed
    const before = this.get(id)
    const earlier = (before ?? this.tombstones.of(id))?.lastSeated ?? 0
    const lastSeated = Math.max(earlier, seatOf(charter, identity.peerId) ? charter.epoch : 0)
    const group = { ...changed, lastSeated, until: this.deadlineOf(changed, before) }
    this.groups.put(id, group)
    if (!before) this.index.put('', [...(this.index.get('') ?? []), id])
    if (group.until !== undefined && group.until !== before?.until) this.planEnd(id, group.until)

    const [were, are] = [new Set(before && peersOf(before.charter)), new Set(peersOf(charter))]
    const added = [...are].filter((peerId) => !were.has(peerId))
    const removed = [...were].filter((peerId) => !are.has(peerId))
    roster.change(charter, added, removed)

    if (state !== before?.state && (state === 'left' || this.recordRate.take(group.invitedBy ?? id)))
      audit.record(`group.${state === 'member' ? 'joined' : state}`, group.invitedBy, id)
    if (before?.charter.id === charter.id && stateOf(before) === stateOf(group)) return group
    const { name, epoch, owner } = charter
    const event = { type: 'group' as const, group: id, name, state: stateOf(group), epoch, owner, added, removed }
    store.afterCommit(() => happened.emit(event))
    return group
  }

  forget({ id, charter, since, lastSeated }: Group): void {
    this.groups.delete(id)
    this.index.put('', this.index.get('')?.filter((other) => other !== id) ?? [])
    this.parts.commits.forget(id)
    this.parts.roster.forget(charter)
    this.tombstones.raise(id, { at: positionOf(charter), since, lastSeated })
  }

  /** A group that is over stays a while, for the messages and receipts that are still on their way. */
  private deadlineOf({ state, charter }: Group, before: Group | undefined): number | undefined {
    const { identity, runtime } = this.parts
    if (state === 'member') return undefined
    const deadline = runtime.now() + (seatOf(charter, identity.peerId) ? UNANSWERED_MS : LINGER_MS)
    return state === before?.state ? Math.min(before.until ?? deadline, deadline) : deadline
  }
}
