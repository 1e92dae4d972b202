import { SECOND } from '../wire/limits.js'
import type { CatchUp } from './catch-up.js'
import { descendsFrom, leadsTo, peersOf, seatOf, signerOf } from './charter.js'
import type { Committer } from './committer.js'
import { hasEnded, type Group } from './group.js'
import type { Parcel } from './intake.js'
import { LINGER_MS } from './limits.js'
import type { Machinery, Reply, Verdict } from './machinery.js'
import type { Membership } from './membership.js'
import { Unacceptable, type Epoch } from './mls/mls.js'
import type { Charter, Introduction, PacketOf } from './packets.js'
import { packetIn } from './post.js'
import { standingOf } from './standing.js'
import { isDueTo, isSeatedAsHeir, isYetToBeTakenIn, type Succession } from './succession.js'

/** By then a new member has been turned away a few times, and its next try may be far off. */
const LATE_MS = 5 * SECOND

/** Keys, and the charter of their epoch. */
export interface Entered {
  epoch: Epoch
  charter: Charter
}

/** How a charter has come. */
interface Showing {
  reply: Reply
  /** Its sender holds it now. A commit or a welcome may have waited since its sender went over to another line. */
  isHeld?: boolean
  peers?: Introduction[]
  forgotten?: boolean
}

/** Takes in the owner's word, whoever brings it: charters and commits. A bad one changes nothing. */
export class Follower {
  constructor(
    private readonly parts: Machinery & {
      membership: Membership
      committer: Committer
      catchUp: CatchUp
      succession: Succession
    },
  ) {}

  async onCharter(
    group: Group,
    { charter, forgotten }: PacketOf<'charter'>,
    from: string,
    reply: Reply,
  ): Promise<Verdict> {
    const latest = await this.consider(group, charter, from, { reply, forgotten, isHeld: !forgotten })
    if (latest && latest !== group.charter) this.advance(group, latest)
    return 'done'
  }

  async onCommit(group: Group, packet: PacketOf<'commit'>, { from, deadline }: Parcel, reply: Reply): Promise<Verdict> {
    const { roster, commits, mls, membership, succession, delivery, identity, runtime } = this.parts
    const { charter, welcome } = packet
    const { keys } = group
    const latest = await this.consider(group, charter, from, { reply })
    if (!latest || !leadsTo(charter, latest)) return 'done'
    const isNext = keys !== undefined && keys.id === charter.past[0]?.id && signerOf(charter) !== identity.peerId
    let epoch: Epoch | undefined
    if (isNext) {
      epoch = await mls.follow(group.id, packet.mls, signerOf(charter))
      if (epoch) assertBelongs(epoch, charter)
    }
    const moved = succession.afterMove(group, membership.advance(group, latest, epoch && { epoch, charter }))
    // One that takes this node's leaf away cannot be checked here, and is passed on only if its maker brought it.
    if (epoch || (isNext && from === signerOf(charter))) commits.add(packet)
    const met = roster.concerns(group.id, from) ? roster.introduce(moved, packet.peers, from) : []
    const isWelcome = welcome !== undefined && from === signerOf(charter)
    membership.inviteAdded(group, moved, isWelcome ? { charter, mls: welcome } : undefined)
    if (from !== signerOf(charter) || !descendsFrom(latest, group.charter)) this.tellDropped(group, moved)
    const isLate = from !== charter.owner || runtime.now() - (deadline - LINGER_MS) > LATE_MS
    if (isLate) for (const peerId of met) delivery.greet(peerId)
    return moved.state === 'member' && !isNext && isAhead(charter, latest, moved) ? 'hold' : 'done'
  }

  advance(group: Group, latest: Charter, entered?: Entered): Group {
    const { membership, succession } = this.parts
    const moved = succession.afterMove(group, membership.advance(group, latest, entered))
    membership.inviteAdded(group, moved)
    this.tellDropped(group, moved)
    return moved
  }

  /** Gives the later of that charter and the one held, or nothing if the packet has nothing more for this node. */
  async consider(
    group: Group,
    charter: Charter,
    from: string,
    { reply, peers, forgotten, isHeld }: Showing,
  ): Promise<Charter | undefined> {
    const { identity, roster, post, committer, catchUp, succession } = this.parts
    const held = group.charter
    const tell = (peerId: string): void => post.sendUnlessQueued(peerId, packetIn(held, { type: 'status' }))
    const seat = seatOf(charter, identity.peerId)
    // One that has gone follows the group only while its own membership is in it. A new one takes a welcome.
    const isConcerned = seat ? seat.since.id === group.since : seatOf(held, identity.peerId)
    const followed =
      group.state === 'member' || isConcerned || isSeatedAsHeir(charter, identity.peerId) ? charter : undefined
    switch (standingOf(charter, held, isHeld ? from : undefined, identity.peerId)) {
      case 'unentitled':
        catchUp.noticeRival(group, from, charter)
        throw new Unacceptable('Its charter does not bear the signature of the owner.')
      case 'rival':
        catchUp.noticeRival(group, from, charter)
        // It was the last to leave its own line, so there is nothing to dispute.
        if (group.state === 'left' && held.owner === identity.peerId) return followed
        // One that has gone takes the group only to pass it on.
        if (hasEnded(group) && from === held.owner && isDueTo(identity.peerId, charter, held, from)) return followed
        await succession.onRival(group, charter, from, reply, peers)
        return undefined
      case 'known':
        // An owner that was restored to before it handed the group over.
        if (!descendsFrom(held, charter) && roster.concerns(group.id, from)) tell(from)
        if (isYetToBeTakenIn(charter, group, identity.peerId))
          post.sendUnlessQueued(held.owner, packetIn(charter, { type: 'charter', charter, forgotten: true }))
        return succession.takesIn(group, charter, from, { forgotten }) ? undefined : held
      case 'diverged':
        if (held.owner !== identity.peerId) {
          catchUp.noticeRival(group, from, charter)
          tell(held.owner)
          // It may be the line that the owner forgot, whose members it does not know and turns away.
          if (from !== held.owner) post.sendUnlessQueued(held.owner, packetIn(charter, { type: 'charter', charter }))
        } else if (group.state === 'member') await committer.reunite(group, charter)
        return undefined
      case 'newer':
        if (!followed) catchUp.noticeRival(group, from, charter)
        return followed
    }
  }

  /** This node was behind, so those that it took for members until now may be too. */
  private tellDropped(before: Group, { charter, state }: Group): void {
    if (state !== 'member' && descendsFrom(charter, before.charter)) return
    for (const peerId of peersOf(before.charter))
      if (!seatOf(charter, peerId)) this.parts.post.sendUnlessQueued(peerId, packetIn(charter, { type: 'status' }))
  }
}

/** Whether the keys of that charter, which leads to the latest, are better than those that the node has. */
export function isAhead({ term, epoch }: Charter, latest: Charter, { keys }: Group): boolean {
  // Keys of a line that has been given up say nothing of how far this one is.
  if (!keys || !descendsFrom(latest, keys)) return true
  return term > keys.term || (term === keys.term && epoch > keys.epoch)
}

/** Nobody may hold the keys of an epoch whom its charter does not name. */
export function assertBelongs({ id, holders }: Epoch, charter: Charter): void {
  if (id !== charter.id) throw new Unacceptable('It leads to another epoch than its charter names.')
  if (new Set(holders).size < holders.length || !holders.every((peerId) => seatOf(charter, peerId)))
    throw new Unacceptable('It gives keys to somebody who is not a member.')
}
