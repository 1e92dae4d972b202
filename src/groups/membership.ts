import { peersOf, positionOf, seatOf } from './charter.js'
import { hasKeys, type Group, type Pending } from './group.js'
import { introductionsOf } from './introductions.js'
import type { Machinery } from './machinery.js'
import type { Epoch } from './mls/mls.js'
import type { Charter } from './packets.js'
import { packetIn } from './post.js'
import { isMoot } from './proposals.js'

const VOUCHER_BYTES = 12

/** Without `mls`, the node that gets it asks the owner for keys. */
interface Invitation {
  charter: Charter
  mls?: string
}

/** Moves a group's record on to a new charter or to new keys, for the owner and for those who follow it alike. */
export class Membership {
  constructor(private readonly parts: Machinery) {}

  /** The charter has been checked, and is not older than the one held. `entered` are keys that have come with it. */
  advance(group: Group, charter: Charter, entered?: { epoch: Epoch; charter: Charter }): Group {
    const { register, identity } = this.parts
    const seat = seatOf(charter, identity.peerId)
    entered?.epoch.keep()
    const moved: Group = {
      ...group,
      charter,
      // A member that was removed and added again without ever hearing of it just stays.
      since: seat?.since.id ?? group.since,
      state: group.state === 'left' ? 'left' : seat ? 'member' : 'removed',
      keys: entered ? positionOf(entered.charter) : group.keys,
    }
    return register.save({ ...moved, pending: seat ? group.pending.filter((each) => this.isOpen(each, moved)) : [] })
  }

  /** Only this node can make it, and it needs no record of having done so, which a restore could take away. */
  voucherFor(group: string, peerId: string): string {
    return this.parts.identity.key.derive(`group voucher ${group} ${peerId}`).toString('base64url', 0, VOUCHER_BYTES)
  }

  /** Whether it was this node that proposed to add that member. */
  sponsors(charter: Charter, peerId: string): boolean {
    return seatOf(charter, peerId)?.voucher === this.voucherFor(charter.group, peerId)
  }

  /** Invites those of this node's contacts that have been added at its wish. */
  inviteAdded(before: Group, { charter }: Group, welcome?: Required<Invitation>): void {
    const known = new Map(before.charter.members.map(({ peer, since }) => [peer, since.id]))
    for (const { peer, since } of charter.members) {
      const isWelcome = since.id === welcome?.charter.id
      if ((isWelcome || known.get(peer) !== since.id) && this.sponsors(charter, peer))
        this.invite(peer, isWelcome ? welcome : { charter })
    }
  }

  /** A node joins only on a contact's word, so it is the member that added it that tells it, and not the owner. */
  invite(peerId: string, { charter, mls }: Invitation): void {
    const { contacts, post, identity } = this.parts
    if (!contacts.active(peerId) || !seatOf(charter, identity.peerId)) return
    const others = new Set([charter.owner, ...peersOf(charter)])
    others.delete(peerId)
    const [peers = [], ...more] = introductionsOf(contacts, [...others])
    post.send(peerId, packetIn(charter, { type: 'welcome', charter, mls, peers }))
    for (const page of more) post.send(peerId, packetIn(charter, { type: 'peers', peers: page }))
  }

  private isOpen({ by, proposal, forLackOfKeys }: Pending, group: Group): boolean {
    const { charter } = group
    const { peerId: self } = this.parts.identity
    // Others ask the next owner themselves.
    if (by !== self && (charter.owner !== self || !seatOf(charter, by))) return false
    return !isMoot(group, proposal) && !(forLackOfKeys && hasKeys(group))
  }
}
