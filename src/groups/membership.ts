import { peersOf, positionOf, seatOf } from './charter.js'
import { hasKeys, type Group, type Pending } from './group.js'
import { introductionsOf } from './introductions.js'
import type { Machinery } from './machinery.js'
import type { Epoch } from './mls/mls.js'
import type { Charter } from './packets.js'
import { packetIn } from './post.js'
import { isMoot } from './proposals.js'

/** Moves a group's record on to a new charter or to new keys, for the owner and for those who follow it alike. */
export class Membership {
  constructor(private readonly parts: Machinery) {}

  /** The charter has been checked, and is not older than the one held. `entered` are keys that have come with it. */
  advance(group: Group, charter: Charter, entered?: { epoch: Epoch; charter: Charter }): Group {
    const { register, identity } = this.parts
    const isIn = seatOf(charter, identity.peerId)?.since.id === group.since
    entered?.epoch.keep()
    const moved: Group = {
      ...group,
      charter,
      state: group.state === 'left' ? 'left' : isIn ? 'member' : 'removed',
      keys: entered ? { ...positionOf(entered.charter), owner: entered.charter.owner } : group.keys,
    }
    const pending = isIn ? group.pending.filter((each) => this.isOpen(each, moved)) : []
    const isAsked = (peerId: string): boolean =>
      pending.some(({ proposal }) => proposal.action === 'add' && proposal.peer.peer === peerId)
    const sponsored = group.sponsored.filter((peerId) => seatOf(charter, peerId) ?? isAsked(peerId))
    return register.save({ ...moved, pending, sponsored })
  }

  /** Invites those of this node's contacts that a charter has added at its wish. `welcome` is the commit's. */
  inviteAdded(before: Group, charter: Charter, welcome?: string): void {
    for (const { peer, since } of charter.members) {
      const isNews = !seatOf(before.charter, peer) || (welcome !== undefined && since.id === charter.id)
      if (isNews) this.invite(before, charter, peer, since.id === charter.id ? welcome : undefined)
    }
  }

  /** A node joins only on a contact's word, so it is the member that added it that tells it, and never the owner. */
  invite(group: Group, charter: Charter, peerId: string, mls?: string): void {
    const { contacts, post } = this.parts
    if (!group.sponsored.includes(peerId) || !contacts.active(peerId) || !seatOf(charter, peerId)) return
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
