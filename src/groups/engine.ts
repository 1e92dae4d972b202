import { NODE_ID_PREFIX } from '../contacts/peer-id.js'
import { speaksOnlyV1 } from '../contacts/versions.js'
import { knowsNoGroups } from '../delivery/lane.js'
import type { Letter } from '../delivery/mail.js'
import { RateLimit } from '../runtime/rate-limit.js'
import { MaepError } from '../wire/errors.js'
import { MINUTE } from '../wire/limits.js'
import { firstCharter, seatOf, type Seat } from './charter.js'
import { CommitLog } from './commit-log.js'
import { Committer } from './committer.js'
import { hasEnded, hasKeys, newGroupId, type Group } from './group.js'
import type { Parcel } from './intake.js'
import { introductionOf } from './introductions.js'
import { MAX_GROUPS, MAX_MEMBERS, MAX_PROPOSALS } from './limits.js'
import type { Machinery } from './machinery.js'
import { Membership } from './membership.js'
import { Mls } from './mls/mls.js'
import type { Packet, PacketOf } from './packets.js'
import type { GroupParts } from './parts.js'
import { Post } from './post.js'
import { Proposals } from './proposals.js'
import { Receipts, type Sent } from './receipts.js'
import { Register } from './register.js'
import { Roster } from './roster.js'
import { Sender } from './sender.js'
import { Steward, type StewardParts } from './steward.js'
import { Tally } from './tally.js'
import { giversIn } from './tenure.js'
import { Turns } from './turns.js'
import { Warrants } from './warrants.js'

/** A peer that keeps sending bad packets must not push the other alerts out of the log. */
const ALARMS_PER_PEER = { burst: 16, refillMs: MINUTE }

/** What an operator can do with groups. Each change has been staged when its promise resolves, and is not on disk yet. */
export class Engine {
  readonly register: Register
  readonly receipts: Receipts
  private readonly parts: StewardParts
  private readonly steward: Steward

  constructor(base: GroupParts) {
    const alarmRate = new RateLimit(base.runtime, ALARMS_PER_PEER)
    const wake = (id: string): void => this.wake(id)
    const tally = new Tally(base.store)
    const warrants = new Warrants(base.store)
    const roster = new Roster({ ...base, tally, warrants })
    const commits = new CommitLog(base.store)
    this.register = new Register({ ...base, roster, commits }, wake)
    this.receipts = new Receipts(base)
    const machinery: Machinery = {
      ...base,
      register: this.register,
      roster,
      commits,
      tally,
      warrants,
      receipts: this.receipts,
      mls: new Mls(base),
      post: new Post(base),
      turns: new Turns(),
      wake,
      alarm: (from, group, details, action) =>
        void (
          alarmRate.take(base.contacts.reachable(from) ? from : 'strangers') &&
          base.audit.alert(action ?? 'group.refused', from, `${group}: ${details}`)
        ),
    }
    const membership = new Membership(machinery)
    this.parts = {
      ...machinery,
      membership,
      committer: new Committer({ ...machinery, membership }),
      proposals: new Proposals(machinery),
      sender: new Sender(machinery),
    }
    this.steward = new Steward(this.parts)
  }

  /** Picks up what the disk holds. */
  async resume(): Promise<void> {
    const ids = new Set(this.register.all().map(({ id }) => id))
    for await (const id of this.parts.intake.groups()) ids.add(id)
    for (const id of ids) this.wake(id)
    this.steward.reportToOwners()
  }

  wake(id: string): void {
    this.steward.wake(id)
  }

  /** Takes a recall that has come by the porch, and gives the answer if there is one. */
  hear(packet: PacketOf<'recall'>, parcel: Parcel): Promise<Packet | undefined> {
    return this.steward.hear(packet, parcel)
  }

  async create(name: string): Promise<Group> {
    const { mls, membership, identity, runtime } = this.parts
    const id = newGroupId(runtime.random)
    const epoch = await mls.found(id)
    if (this.register.all().length >= MAX_GROUPS)
      throw invalid(`This node has ${MAX_GROUPS} groups. One that it leaves is forgotten a week later.`)
    const charter = firstCharter(id, name, epoch.id, identity)
    const group: Group = { id, state: 'member', charter, since: epoch.id, pending: [] }
    return membership.advance(group, charter, { epoch, charter })
  }

  send(group: string, letter: Letter): Promise<Sent> {
    return this.asMember(group, (current) => this.parts.sender.send(current, letter))
  }

  /** Adding a member again invites it again, which brings back one that has lost the group. */
  add(name: string, peer: string): Promise<Group> {
    const { contacts, keyPackages, membership, proposals } = this.parts
    return this.change(name, (group) => {
      const { charter, pending } = group
      const contact = contacts.resolveActive(peer)
      const introduction = 'url' in contact || speaksOnlyV1(contact) ? undefined : introductionOf(contact.card)
      const { peerId } = contact
      if (!introduction)
        throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', `${contact.name} does not speak MAEP v2, which groups need.`)
      if (keyPackages.lacksGroups(peerId)) throw knowsNoGroups(contact.name)
      const adds = pending.flatMap(({ proposal }) => (proposal.action === 'add' ? proposal.peer.peer : []))
      const isNew = !seatOf(charter, peerId) && !adds.includes(peerId)
      if (isNew && charter.members.length + adds.length >= MAX_MEMBERS)
        throw invalid(`A group has at most ${MAX_MEMBERS} members.`)
      if (seatOf(charter, peerId)) return membership.invite(peerId, { charter, byOperator: true })
      const keyPackage = isNew ? keyPackages.take(peerId) : undefined
      proposals.make(group, {
        action: 'add',
        epoch: charter.epoch,
        peer: introduction,
        key_package: keyPackage,
      })
    })
  }

  /** An heir can also remove an earlier owner that has left, which only makes the hand-over final. */
  remove(name: string, peer: string): Promise<Group> {
    return this.change(name, (group) => {
      const { id, charter, tenure } = group
      const named = this.peerIdOf(peer)
      if (tenure && !seatOf(charter, named) && giversIn(charter).includes(named))
        return void this.register.update(id, () => ({ tenure: undefined }))
      const { peer: peerId, since } = this.seatIn(group, peer)
      if (peerId === this.parts.identity.peerId) throw invalid('That is this node. Use "maepd group leave".')
      if (peerId === group.charter.owner)
        throw new MaepError('ERR_UNAUTHORIZED', 'The owner cannot be removed. It has to hand the group over first.')
      this.parts.proposals.make(group, { action: 'remove', peer: peerId, since: since.id })
    })
  }

  /** Replaces this node's keys in the group, in a new epoch. */
  rotate(name: string): Promise<Group> {
    return this.change(name, (group) => void this.parts.proposals.make(group, { action: 'renew' }))
  }

  handOver(name: string, peer: string): Promise<Group> {
    const { committer, proposals, mls, identity } = this.parts
    return this.asMember(name, async ({ id }) => {
      const group = await this.settled(id)
      if (group.charter.owner !== identity.peerId)
        throw new MaepError('ERR_UNAUTHORIZED', 'Only the owner can hand a group over.')
      const { peer: heir } = this.seatIn(group, peer)
      if (heir === identity.peerId) return group
      if (!mls.leaves(id).some((leaf) => leaf.peer === heir))
        throw invalid('That member has no keys in the group yet. Wait until it has joined, or choose another.')
      const handed = await committer.handOver(group, { heir })
      this.wake(id)
      // The next commit that adds anybody takes this node's leaf away, so it asks for a new one now.
      return proposals.make(handed, { action: 'renew' })
    })
  }

  accept(name: string): Promise<Group> {
    return this.inTurn(name, (group) => {
      if (hasEnded(group)) throw this.notIn(group)
      this.wake(group.id)
      return this.register.save({ ...group, state: 'member' })
    }).then(({ id }) => this.parts.turns.take(id, () => this.register.get(id) as Group))
  }

  /** It also declines an invitation. An owner first hands the group to a member that it can reach, if it can. */
  leave(name: string): Promise<Group> {
    const { committer, mls, keyPackages, delivery, post, identity } = this.parts
    return this.inTurn(name, async ({ id }) => {
      let group = await this.settled(id)
      if (hasEnded(group)) return group
      if (group.charter.owner === identity.peerId && hasKeys(group)) {
        const holders = mls.leaves(id).map(({ peer }) => peer)
        const merit = ({ peer }: Seat): number =>
          4 * Number(!post.blockOn(peer)) +
          2 * Number(holders.includes(peer)) +
          Number(delivery.channelTo(peer) !== undefined)
        const [heir] = group.charter.members
          .filter(({ peer }) => peer !== identity.peerId)
          .sort((a, b) => merit(b) - merit(a))
        if (heir) group = await committer.handOver(group, { heir: heir.peer })
      }
      mls.keyring.destroy(id)
      keyPackages.withdrawFrom(id)
      this.wake(id)
      const pending = group.pending.filter(({ proposal }) => proposal.action !== 'renew')
      return this.register.save({ ...group, state: 'left', keys: undefined, pending })
    })
  }

  /** The owner commits in a second turn, so that changes which were asked for together share a commit. */
  private async change(name: string, propose: (group: Group) => void): Promise<Group> {
    const { id } = await this.asMember(name, (group) => {
      if (group.pending.filter(({ by }) => by === this.parts.identity.peerId).length >= MAX_PROPOSALS)
        throw new MaepError('ERR_OUTBOX_FULL', `${MAX_PROPOSALS} proposals already wait for the owner.`)
      propose(group)
      return group
    })
    return this.parts.turns.take(id, () => this.settled(id))
  }

  private async settled(id: string): Promise<Group> {
    while (await this.steward.attend(id));
    this.wake(id)
    return this.register.resolve(id)
  }

  private asMember<Result>(name: string, work: (group: Group) => Result | Promise<Result>): Promise<Result> {
    return this.inTurn(name, (group) => {
      if (group.state !== 'member') throw this.notIn(group)
      return work(group)
    })
  }

  private async inTurn<Result>(name: string, work: (group: Group) => Result | Promise<Result>): Promise<Result> {
    const { turns, runtime } = this.parts
    const { id } = this.register.resolve(name)
    return turns.take(id, () => {
      runtime.signal.throwIfAborted()
      return work(this.register.resolve(id))
    })
  }

  private peerIdOf(peer: string): string {
    return this.parts.contacts.find(peer)?.peerId ?? peer.trim().replace(NODE_ID_PREFIX, '')
  }

  private seatIn({ charter }: Group, peer: string): Seat {
    const seat = seatOf(charter, this.peerIdOf(peer))
    if (seat) return seat
    throw new MaepError(
      'ERR_UNKNOWN_PEER',
      `${JSON.stringify(peer)} is not a member of that group. One that is not a contact is named by its peer id: see "maepd group show".`,
    )
  }

  private notIn({ state }: Group): MaepError {
    const why = {
      invited: 'This node has only been invited to that group. Run "maepd group accept" first.',
      left: 'This node has left that group. A contact in it can add it again.',
      removed: 'This node was removed from that group. A contact in it can add it again.',
    }
    return new MaepError('ERR_UNAUTHORIZED', why[state as keyof typeof why])
  }
}

function invalid(details: string): MaepError {
  return new MaepError('ERR_INVALID_PARAMS', details)
}
