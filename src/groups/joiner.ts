import { covers, isSound, leadsTo, peersOf, seatOf, signerOf } from './charter.js'
import { isHeirOf, type Holder } from './deeds.js'
import { dismissalOf } from './dismissals.js'
import { assertBelongs, isAhead, type Entered, type Follower } from './follower.js'
import { hasEnded, isGroupId, type Group } from './group.js'
import { MAX_GROUPS, MAX_GROUPS_PER_INVITER } from './limits.js'
import type { Machinery, Reply, Verdict } from './machinery.js'
import type { Membership } from './membership.js'
import { Unacceptable } from './mls/mls.js'
import type { Charter, Introduction, PacketOf, Warrant } from './packets.js'
import { standingOf } from './standing.js'
import { isSeatedAsHeir, isYetToBeTakenIn } from './succession.js'
import { anchorOf, ownersIn } from './warrant.js'

/** Brings this node into a group: by a contact's welcome, or by a recall from anybody who has a warrant for it. */
export class Joiner {
  constructor(private readonly parts: Machinery & { membership: Membership; follower: Follower }) {}

  async onWelcome(group: Group | undefined, packet: PacketOf<'welcome'>, from: string, reply: Reply): Promise<Verdict> {
    const { register, roster, contacts, membership, follower, settings } = this.parts
    const { charter, peers } = packet
    const seat = seatOf(charter, this.parts.identity.peerId)
    if (!seat || !seatOf(charter, from)) throw new Unacceptable('Its charter does not have both of us as members.')
    if (!group || this.isNewMembership(group, charter)) {
      if (!contacts.active(from)) throw new Unacceptable('Only a contact can add this node to a group.')
      const fresh = this.recordFor(group, charter, from, from)
      // The contact only passes on what the charter says, and an owner can put an old warrant in a new charter.
      const hasLeft = group ? group.state === 'left' : register.tombstones.of(charter.group) !== undefined
      const isWanted =
        packet.by_operator ?? (this.anchorOf(seat.warrant, charter) && !this.isSpent(seat.warrant, charter))
      if (hasLeft && !isWanted) return this.decline(fresh, peers, from)
      if (settings.approval) {
        roster.introduce(register.save({ ...fresh, state: 'invited' }), peers, from)
        return 'hold'
      }
      this.arrive(membership.advance(fresh, charter, await this.enter(packet, from)), peers, from, { isFirst: true })
      return 'done'
    }
    if (group.state === 'invited') return 'hold'

    const latest = await follower.consider(group, charter, from, { reply })
    if (!latest || !leadsTo(charter, latest)) return 'done'
    const isOfUse = group.state !== 'left' && isAhead(charter, latest, group)
    const entered = isOfUse ? await this.enter(packet, from) : undefined
    if (!isOfUse && latest === group.charter) return 'done'
    // Whatever asked for new keys has got them.
    const pending = group.pending.filter(({ proposal }) => !entered || proposal.action !== 'renew')
    this.arrive(follower.advance({ ...group, pending }, latest, entered), peers, from, { isFirst: !group.keys })
    return 'done'
  }

  /** Its sender may be a stranger, and is let in only if the charter that this node then holds has it as a member. */
  async onRecall(group: Group | undefined, packet: PacketOf<'recall'>, from: string, reply: Reply): Promise<Verdict> {
    const { register, roster, follower, delivery, identity } = this.parts
    const { peerId: self } = identity
    const { charter, peers } = packet
    if (!group || (this.isNewMembership(group, charter) && !isSeatedAsHeir(charter, self)))
      this.comeBack(group, packet, from)
    else if (group.state !== 'invited') {
      const latest = await follower.consider(group, charter, from, { reply, peers, isHeld: true })
      if (latest && latest !== group.charter) follower.advance(group, latest)
      else if (latest && !seatOf(latest, from) && !isYetToBeTakenIn(charter, group, self)) {
        const dismissal = dismissalOf(from, charter, latest, self)
        if (dismissal) reply(dismissal)
      }
    }
    const current = register.get(charter.group)
    if (!current || !seatOf(current.charter, from)) return 'done'
    for (const peerId of new Set([...roster.introduce(current, peers, from), from])) delivery.greet(peerId)
    return 'done'
  }

  private isNewMembership(group: Group, charter: Charter): boolean {
    const seat = seatOf(charter, this.parts.identity.peerId)
    return group.state !== 'member' && !!seat && seat.since.id !== group.since && !covers(group.charter, charter)
  }

  /** An honest member can have a warrant that is spent, or by a contact that has gone, so a bad one is no alarm. */
  private comeBack(old: Group | undefined, { charter, warrant, peers }: PacketOf<'recall'>, from: string): void {
    const { register, roster, membership, settings, identity } = this.parts
    const anchor = this.anchorOf(warrant, charter)
    if (!warrant || !anchor || !seatOf(charter, identity.peerId)) return
    const isSpent = this.isSpent(warrant, charter)
    // A spent one counts only with the word of the owner that this node knows, which could as well have kept it in.
    if (isSpent && !(old && standingOf(charter, old.charter, from, identity.peerId) === 'newer')) return
    if (!isHeirOf(anchor, signerOf(charter), charter))
      throw new Unacceptable('Its charter does not bear the signature of the owner.')
    const fresh = this.recordFor(old, charter, from, warrant.by)
    if (isSpent && old?.state === 'left') return void this.decline(fresh, peers, from)
    // A warrant of this node's own shows that its operator has said yes before.
    if (settings.approval && warrant.by) roster.introduce(register.save({ ...fresh, state: 'invited' }), peers, from)
    else this.arrive(membership.advance(fresh, charter), peers, from, { isFirst: true })
  }

  /** The owner to which a warrant is tied, if it is this node's or a contact's. */
  private anchorOf(warrant: Warrant | undefined, charter: Charter): Holder | undefined {
    const { contacts, identity } = this.parts
    const { group, epoch } = charter
    if (!warrant || warrant.epoch > epoch) return undefined
    const anchor = anchorOf(warrant, { group, peer: identity.peerId, owners: ownersIn(charter) }, identity)
    return warrant.by === undefined || contacts.active(warrant.by) ? anchor : undefined
  }

  private isSpent(warrant: Warrant | undefined, { group }: Charter): boolean {
    return !warrant || warrant.epoch <= this.parts.register.lastSeatedIn(group)
  }

  /** The add may only have crossed with this node's leave, on another line of epochs. It leaves that seat too. */
  private decline(fresh: Group, peers: Introduction[], from: string): Verdict {
    const { register, roster } = this.parts
    roster.introduce(register.save({ ...fresh, state: 'left' }), peers, from)
    return 'done'
  }

  /** The record of a new membership, if this node may begin one. */
  private recordFor(old: Group | undefined, charter: Charter, from: string, invitedBy: string | undefined): Group {
    const { register, identity } = this.parts
    const { group: id } = charter
    const since = seatOf(charter, identity.peerId)?.since.id as string
    if (!isGroupId(id)) throw new Unacceptable('Its id is not that of a group.')
    // While the group is remembered, nobody can put one of their own in its place.
    const standing = old && standingOf(charter, old.charter, from, identity.peerId)
    const isOtherLine = standing === 'diverged' || standing === 'rival'
    const isEntitled = old ? standing === 'newer' || (isOtherLine && hasEnded(old)) : isSound(charter)
    if (!isEntitled) throw new Unacceptable('Its charter does not bear the signature of the owner.')
    const gone = old ? undefined : register.tombstones.of(id)
    if (gone && (gone.since === since || (charter.term <= gone.at.term && charter.epoch <= gone.at.epoch)))
      throw new Unacceptable('It is a welcome to a membership that has ended.')
    const others = register.all().filter((other) => other.id !== id)
    const fromInviter = others.filter((other) => invitedBy !== undefined && other.invitedBy === invitedBy)
    if (others.length >= MAX_GROUPS || fromInviter.length >= MAX_GROUPS_PER_INVITER)
      throw new Unacceptable('This node is in too many groups.')
    return { id, state: 'member', charter, since, invitedBy, pending: [] }
  }

  private arrive(group: Group, peers: Introduction[], from: string, { isFirst }: { isFirst: boolean }): void {
    const { roster, membership } = this.parts
    const { charter } = group
    roster.introduce(group, peers, from)
    // What the owner sent later may have come first, when there was no such group here.
    // And a member that this node once added may have lost the group while nobody could invite it again.
    const told = peersOf(charter).filter((peerId) => peerId === charter.owner || membership.sponsors(charter, peerId))
    if (isFirst) for (const peerId of told) membership.report(group, peerId)
  }

  /** Gives no keys if the welcome has none, or is for a key package that is spent. The node then asks for its own. */
  private async enter(packet: PacketOf<'welcome'>, from: string): Promise<Entered | undefined> {
    const { mls, keyPackages, contacts, post, runtime } = this.parts
    const { charter, group } = packet
    const own = packet.mls === undefined ? undefined : keyPackages.find(mls.refsIn(packet.mls), [from, group])
    const epoch = own && (await mls.join(group, packet.mls as string, own))
    if (epoch) assertBelongs(epoch, charter)
    if (own) keyPackages.spend(own)
    if (own?.holder !== group && contacts.active(from)) {
      runtime.run(async () => {
        await keyPackages.prepare(from)
        post.send(from, { type: 'keys', key_packages: keyPackages.offerTo(from) ?? [] })
      })
    }
    return epoch && { epoch, charter }
  }
}
