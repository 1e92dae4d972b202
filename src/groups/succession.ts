import { RateLimit } from '../runtime/rate-limit.js'
import { HOUR, MINUTE, SECOND } from '../wire/limits.js'
import { descendsFrom, hasSeen, merge, seatOf, signerOf } from './charter.js'
import type { Committer } from './committer.js'
import { branchesTo, hasDeed, isHeirOf } from './deeds.js'
import type { Group } from './group.js'
import { cardFrom, introductionsOf, ownIntroduction } from './introductions.js'
import { MAX_LEAD } from './limits.js'
import type { Machinery, Reply, Verdict } from './machinery.js'
import type { Charter, Introduction, PacketOf, Position } from './packets.js'
import { packetIn } from './post.js'
import type { RollCall } from './roll-call.js'
import { counted, giversIn, hasMajority, openSince } from './tenure.js'

/** Each reason to stand firm adds to the wait before an owner gives way, so that the other is first as a rule. */
const FIRMNESS_STEP_MS = 30 * SECOND
/** A dissent is repeated more often than this while its cause lasts. */
const DISPUTE_LAPSES_MS = 15 * MINUTE
/** A dispute that only an operator can end must not push the other alerts out of the log. */
const ALARMS_PER_GROUP = { burst: 2, refillMs: HOUR }
/** Each gives every member new keys, and an earlier owner that is a member can make as many offers as it likes. */
const OFFERS_PER_GROUP = { burst: 4, refillMs: 10 * MINUTE }

/**
 * Makes one owner of two. A node that is shown a rival's charter dissents. An owner whose own members dissent gives
 * way, unless its hand-over is final, and the other joins the two lines in a later term than either.
 */
export class Succession {
  private readonly alarmRate: RateLimit
  private readonly offerRate: RateLimit
  private readonly disputes = new Map<string, { since: number; lastHeard: number }>()

  constructor(private readonly parts: Machinery & { committer: Committer; rollCall: RollCall }) {
    this.alarmRate = new RateLimit(parts.runtime, ALARMS_PER_GROUP)
    this.offerRate = new RateLimit(parts.runtime, OFFERS_PER_GROUP)
  }

  /** Counts a member that is at that position towards the owner's majority. */
  notice({ id, charter, tenure }: Group, from: string, at: Position): void {
    if (!tenure?.followers || at.term !== charter.term || !descendsFrom(charter, at)) return
    const updated = counted(tenure, charter, from)
    if (updated !== tenure) this.parts.register.update(id, () => ({ tenure: updated }))
  }

  /** A member that has been taken off its line of epochs by a hand-over shows that line to the heir. */
  afterMove({ charter: left }: Group, moved: Group): Group {
    const { register, post, identity } = this.parts
    const { id, charter } = moved
    if (left.term >= charter.term || hasSeen(charter, left)) return moved
    post.sendUnlessQueued(charter.owner, packetIn(left, { type: 'charter', charter: left }))
    return this.takesIn(moved, left, identity.peerId) ? (register.get(id) as Group) : moved
  }

  /**
   * An owner that was restored can hand over before it has learnt what it forgot, removals included. The heir takes
   * that in if a member has followed it, or the giver says that it had `forgotten` it. Otherwise it is a commit that
   * the giver made after the hand-over.
   */
  takesIn(group: Group, line: Charter, shownBy: string, says: { forgotten?: boolean } = {}): boolean {
    const { register, identity, runtime } = this.parts
    const { id, state, charter, forgotten } = group
    const signer = signerOf(line)
    const isOwn = signer === identity.peerId
    const isWitnessed =
      line.term + 1 >= (openSince(group, runtime.now()) ?? Infinity) &&
      giversIn(charter).includes(signer) &&
      (shownBy !== signer || says.forgotten === true) &&
      seatOf(charter, shownBy) !== undefined
    const isDue =
      state === 'member' &&
      charter.owner === identity.peerId &&
      line.term < charter.term &&
      !hasSeen(charter, line) &&
      (isOwn ? shownBy === signer : isWitnessed) &&
      isWithinReach(line, charter)
    if (isDue && !(forgotten && hasSeen(forgotten, line)))
      register.update(id, () => ({ forgotten: forgotten && !hasSeen(line, forgotten) ? merge(forgotten, line) : line }))
    return isDue
  }

  async onRival(group: Group, rival: Charter, from: string, reply: Reply, peers: Introduction[] = []): Promise<void> {
    const { identity, post, rollCall, alarm } = this.parts
    const { id, charter } = group
    const { peerId: self } = identity
    if (rival.owner === self) return this.onOffer(group, rival, from, reply)
    // The rival's owner has given way to ours, which will tell us.
    if (rival.owner === charter.owner) return
    if (this.alarmRate.take(id))
      alarm(
        from,
        id,
        `The group has two owners, ${charter.owner} and ${rival.owner}, because an earlier one handed it over twice. Unless both hand-overs are final, one gives way within minutes. Otherwise one should, with "maepd group transfer".`,
      )
    if (seatOf(rival, self)) reply(this.dissentFor(charter))
    if (charter.owner === self) return rollCall.missed(id, from)
    if (group.state !== 'member') return
    // It may have gone over to the rival.
    post.sendUnlessQueued(charter.owner, packetIn(charter, { type: 'status' }))
    // This node may be the only one that is on both lines. Any other would be passing on a stranger's word.
    if (branchesTo(rival.owner, rival, charter, [self], charter.provisional ?? Infinity))
      post.sendUnlessQueued(charter.owner, this.dissentFor(rival, peers))
  }

  async onDissent(group: Group, dissent: PacketOf<'dissent'>, from: string): Promise<Verdict> {
    const { identity, committer, rollCall, contacts, post, runtime } = this.parts
    const { id, charter } = group
    const { line, deeds, peers, warrant } = dissent
    const deed = deeds.at(-1)
    if (group.state !== 'member' || charter.owner !== identity.peerId || !seatOf(charter, from)) return 'done'
    if (!deed || deed.to === charter.owner || hasDeed(charter, deed) || isHeirOf(charter, deed.to, dissent))
      return 'done'
    const { to: heir } = deed
    const introduction = peers.find((each) => each.peer === heir && cardFrom(each, runtime.now()))
    const mayGiveWay =
      branchesTo(heir, dissent, charter, giversIn(charter), openSince(group, runtime.now()) ?? Infinity) &&
      [...deeds, warrant ?? line].every(({ term, epoch }) => term <= line.term && epoch <= line.epoch) &&
      isWithinReach(line, charter) &&
      !post.blockOn(heir) &&
      (introduction ?? contacts.reachable(heir)) !== undefined
    // The member dissents again each time that it is shown our charter.
    rollCall.missed(id, from, { isUrgent: mayGiveWay })
    if (mayGiveWay && this.hasWaited(group, heir)) {
      this.disputes.delete(id)
      await committer.giveWay(group, { heir, rival: dissent, introduction, warrant })
    }
    return 'done'
  }

  forget(id: string): void {
    this.disputes.delete(id)
  }

  /** The other line names this node as its owner. */
  private async onOffer(group: Group, rival: Charter, from: string, reply: Reply): Promise<void> {
    const { identity, committer } = this.parts
    const { charter, state } = group
    const { peerId: self } = identity
    const isOwnLine = signerOf(rival) === self && seatOf(rival, from) !== undefined
    if (!seatOf(charter, from) && !isOwnLine) return reply({ type: 'dismissal', group: charter.group, of: rival.id })
    if (!isDueTo(self, rival, charter, from) || state !== 'member')
      return reply(packetIn(charter, { type: 'charter', charter }))
    // A member may add and remove others in any case. Anybody else's changes could be those of a former owner.
    if (isWithinReach(rival, charter) && this.offerRate.take(group.id))
      await committer.absorb(group, rival, { withChanges: seatOf(charter, signerOf(rival)) !== undefined })
  }

  /** It tells no more than who has the group on that line, since the other may be a former owner's. */
  private dissentFor(line: Charter, offered: Introduction[] = []): PacketOf<'dissent'> {
    const { group, term, epoch, id, owner, deeds } = line
    const known = owner === this.parts.identity.peerId ? ownIntroduction(this.parts) : undefined
    const peers =
      known ?? introductionsOf(this.parts.contacts, [owner])[0] ?? offered.filter(({ peer }) => peer === owner)
    const { warrant } = seatOf(line, owner) ?? {}
    return { type: 'dissent', group, line: { term, epoch, id }, deeds, peers: peers.slice(0, 1), warrant }
  }

  private hasWaited({ id, charter, tenure }: Group, heir: string): boolean {
    const now = this.parts.runtime.now()
    const last = this.disputes.get(id)
    const since = last && Math.abs(now - last.lastHeard) < DISPUTE_LAPSES_MS ? Math.min(last.since, now) : now
    this.disputes.set(id, { since, lastHeard: now })
    // A rival that is a member here loses none of its changes by giving way, and this node might.
    const firmness =
      4 * Number(hasMajority(tenure)) + 2 * Number(seatOf(charter, heir) !== undefined) + Number(charter.owner < heir)
    return now - since >= (1 + firmness) * FIRMNESS_STEP_MS
  }
}

/** Whether this node is to take a rival line that names it. Of two that name each other, only one may. */
export function isDueTo(self: string, rival: Charter, held: Charter, shownBy: string): boolean {
  if (rival.owner !== self) return false
  if (held.owner === self) return true
  return held.owner === shownBy && (rival.term === held.term ? self < shownBy : rival.term > held.term)
}

/** Whether a rival has given way to this node, and had to seat it for that. Nobody will send it a welcome. */
export function isSeatedAsHeir(charter: Charter, self: string): boolean {
  return charter.owner === self && seatOf(charter, self)?.since.id === charter.deeds.at(-1)?.id
}

/** Whether it is a line that this node made and forgot before it handed over, and that the heir would still take. */
export function isYetToBeTakenIn(line: Charter, { state, charter }: Group, self: string): boolean {
  const isOpen = line.term + 1 >= (charter.provisional ?? Infinity) && giversIn(charter).includes(self)
  return isOpen && state === 'member' && charter.owner !== self && signerOf(line) === self && !hasSeen(charter, line)
}

function isWithinReach(theirs: Position, ours: Position): boolean {
  return theirs.term - ours.term <= MAX_LEAD && theirs.epoch - ours.epoch <= MAX_LEAD
}
