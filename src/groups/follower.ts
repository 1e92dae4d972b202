import { SECOND } from '../wire/limits.js'
import { covers, descendsFrom, isSound, leadsTo, peersOf, seatOf, signerOf, standingOf } from './charter.js'
import type { Committer } from './committer.js'
import { hasEnded, isGroupId, type Group } from './group.js'
import type { Parcel } from './intake.js'
import { LINGER_MS, MAX_GROUPS, MAX_GROUPS_PER_INVITER } from './limits.js'
import type { Machinery, Verdict } from './machinery.js'
import type { Membership } from './membership.js'
import { Unacceptable, type Epoch } from './mls/mls.js'
import type { Charter, PacketOf } from './packets.js'
import { packetIn } from './post.js'

/** By then a new member has been turned away a few times, and its next try may be far off. */
const LATE_MS = 5 * SECOND

/** Takes in the owner's word, whoever brings it: charters, commits and welcomes. A bad one changes nothing. */
export class Follower {
  constructor(private readonly parts: Machinery & { membership: Membership; committer: Committer }) {}

  async onCharter(group: Group, { charter }: PacketOf<'charter'>, { from }: Parcel): Promise<Verdict> {
    const latest = await this.consider(group, charter, from)
    if (latest && latest !== group.charter) this.advance(group, latest)
    return 'done'
  }

  async onCommit(group: Group, packet: PacketOf<'commit'>, { from, deadline }: Parcel): Promise<Verdict> {
    const { roster, commits, mls, membership, delivery, identity, runtime } = this.parts
    const { charter, welcome } = packet
    const { keys } = group
    const latest = await this.consider(group, charter, from)
    if (!latest || !leadsTo(charter, latest)) return 'done'
    const isNext = keys !== undefined && keys.id === charter.past[0]?.id && signerOf(charter) !== identity.peerId
    let epoch: Epoch | undefined
    if (isNext) {
      epoch = await mls.follow(group.id, packet.mls, signerOf(charter))
      if (epoch) assertBelongs(epoch, charter)
    }
    const moved = membership.advance(group, latest, epoch && { epoch, charter })
    // One that takes this node's leaf away cannot be checked here, and is passed on only if its maker brought it.
    if (epoch || (isNext && from === signerOf(charter))) commits.add(packet)
    const met = roster.concerns(group.id, from) ? roster.introduce(moved, packet.peers, from) : []
    const isWelcome = welcome !== undefined && from === signerOf(charter)
    membership.inviteAdded(group, moved, isWelcome ? { charter, mls: welcome } : undefined)
    if (from !== signerOf(charter)) this.tellDropped(group, moved)
    const isLate = from !== charter.owner || runtime.now() - (deadline - LINGER_MS) > LATE_MS
    if (isLate) for (const peerId of met) delivery.greet(peerId)
    return moved.state === 'member' && !isNext && isAhead(charter, moved) ? 'hold' : 'done'
  }

  async onWelcome(group: Group | undefined, packet: PacketOf<'welcome'>, { from }: Parcel): Promise<Verdict> {
    const { charter } = packet
    const seat = seatOf(charter, this.parts.identity.peerId)
    if (!seat || !seatOf(charter, from)) throw new Unacceptable('Its charter does not have both of us as members.')
    if (!group || (group.state !== 'member' && seat.since.id !== group.since && !covers(group.charter, charter)))
      return this.beInvited(group, packet, from, seat.since.id)
    if (group.state === 'invited') return 'hold'

    const latest = await this.consider(group, charter, from)
    if (!latest || !leadsTo(charter, latest)) return 'done'
    const isOfUse = group.state !== 'left' && isAhead(charter, group)
    const entered = isOfUse ? await this.enter(packet, from) : undefined
    if (!isOfUse && latest === group.charter) return 'done'
    // Whatever asked for new keys has got them.
    const pending = group.pending.filter(({ proposal }) => !entered || proposal.action !== 'renew')
    this.arrive(this.advance({ ...group, pending }, latest, entered), packet, from, { isFirst: !group.keys })
    return 'done'
  }

  private async beInvited(
    old: Group | undefined,
    packet: PacketOf<'welcome'>,
    from: string,
    since: string,
  ): Promise<Verdict> {
    const { register, roster, contacts, membership, settings } = this.parts
    const { charter, peers } = packet
    const { group: id } = charter
    if (!contacts.active(from)) throw new Unacceptable('Only a contact can add this node to a group.')
    if (!isGroupId(id)) throw new Unacceptable('Its id is not that of a group.')
    // While the group is remembered, nobody can put one of their own in its place.
    const standing = old && standingOf(charter, old.charter, from)
    const isEntitled = old ? standing === 'newer' || (standing === 'diverged' && hasEnded(old)) : isSound(charter)
    if (!isEntitled) throw new Unacceptable('Its charter does not bear the signature of the owner.')
    const gone = old ? undefined : register.tombstoneOf(id)
    if (gone && (gone.since === since || (charter.term <= gone.at.term && charter.epoch <= gone.at.epoch)))
      throw new Unacceptable('It is a welcome to a membership that has ended.')
    const others = register.all().filter((other) => other.id !== id)
    if (
      others.length >= MAX_GROUPS ||
      others.filter((other) => other.invitedBy === from).length >= MAX_GROUPS_PER_INVITER
    )
      throw new Unacceptable('This node is in too many groups.')

    const group: Group = { id, state: 'member', charter, since, invitedBy: from, pending: [] }
    if (settings.approval) {
      roster.introduce(register.save({ ...group, state: 'invited' }), peers, from)
      return 'hold'
    }
    this.arrive(membership.advance(group, charter, await this.enter(packet, from)), packet, from, { isFirst: true })
    return 'done'
  }

  private arrive(group: Group, { peers }: PacketOf<'welcome'>, from: string, { isFirst }: { isFirst: boolean }): void {
    const { roster, membership, post } = this.parts
    const { charter } = group
    roster.introduce(group, peers, from)
    // What the owner sent later may have come first, when there was no such group here.
    // And a member that this node once added may have lost the group while nobody could invite it again.
    const told = peersOf(charter).filter((peerId) => peerId === charter.owner || membership.sponsors(charter, peerId))
    if (isFirst) for (const peerId of told) post.sendUnlessQueued(peerId, packetIn(charter, { type: 'status' }))
  }

  /** Gives no keys if the welcome has none, or is for a key package that is spent. The node then asks for its own. */
  private async enter(
    packet: PacketOf<'welcome'>,
    from: string,
  ): Promise<{ epoch: Epoch; charter: Charter } | undefined> {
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

  private advance(group: Group, latest: Charter, entered?: { epoch: Epoch; charter: Charter }): Group {
    const { membership } = this.parts
    const moved = membership.advance(group, latest, entered)
    membership.inviteAdded(group, moved)
    this.tellDropped(group, moved)
    return moved
  }

  /** This node was behind, so those that it took for members until now may be too. */
  private tellDropped(before: Group, { charter, state }: Group): void {
    if (state !== 'member') return
    for (const peerId of peersOf(before.charter))
      if (!seatOf(charter, peerId)) this.parts.post.sendUnlessQueued(peerId, packetIn(charter, { type: 'status' }))
  }

  /** Gives the later of that charter and the one held, or nothing if the packet has nothing more for this node. */
  private async consider(group: Group, charter: Charter, from: string): Promise<Charter | undefined> {
    const { identity, post, committer } = this.parts
    const held = group.charter
    const standing = standingOf(charter, held, from)
    const tell = (peerId: string): void => post.sendUnlessQueued(peerId, packetIn(held, { type: 'status' }))
    switch (standing) {
      case 'unentitled':
        throw new Unacceptable('Its charter does not bear the signature of the owner.')
      case 'rival':
        if (charter.owner !== identity.peerId || held.owner !== identity.peerId) {
          throw new Unacceptable(
            `The group has two owners, ${held.owner} and ${charter.owner}, because an earlier one handed it over twice. If both are honest, one should give way to the other with "maepd group transfer".`,
          )
        }
        if (charter.term === held.term) tell(from)
        else if (seatOf(held, from)) await committer.beginTerm(group)
        return undefined
      case 'known':
        // An owner that was restored to before it handed the group over.
        if (!descendsFrom(held, charter) && seatOf(held, from)) tell(from)
        return held
      case 'diverged':
        if (held.owner !== identity.peerId) {
          tell(held.owner)
          // It may be the line that the owner forgot, whose members it does not know and turns away.
          if (from !== held.owner) post.sendUnlessQueued(held.owner, packetIn(charter, { type: 'charter', charter }))
        } else if (group.state === 'member') await committer.reunite(group, charter)
        return undefined
      case 'newer': {
        if (group.state === 'member') return charter
        // One that has gone follows the group only while its own membership is in it. A new one takes a welcome.
        const seat = seatOf(charter, identity.peerId)
        return (seat ? seat.since.id === group.since : seatOf(held, identity.peerId)) ? charter : undefined
      }
    }
  }
}

function isAhead({ term, epoch }: Charter, { keys }: Group): boolean {
  return !keys || term > keys.term || (term === keys.term && epoch > keys.epoch)
}

/** Nobody may hold the keys of an epoch whom its charter does not name. */
function assertBelongs({ id, holders }: Epoch, charter: Charter): void {
  if (id !== charter.id) throw new Unacceptable('It leads to another epoch than its charter names.')
  if (new Set(holders).size < holders.length || !holders.every((peerId) => seatOf(charter, peerId)))
    throw new Unacceptable('It gives keys to somebody who is not a member.')
}
