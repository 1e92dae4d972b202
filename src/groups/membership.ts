import { peersOf, positionOf, seatOf } from './charter.js'
import { hasKeys, type Group, type Pending } from './group.js'
import { introductionsOf } from './introductions.js'
import type { Machinery } from './machinery.js'
import type { Epoch } from './mls/mls.js'
import type { Charter } from './packets.js'
import { fitsEnvelope, packetIn } from './post.js'
import { isMoot } from './proposals.js'
import { counted, type Tenure } from './tenure.js'
import { anchorOf, ownersIn, warrantFor } from './warrant.js'

/** Without `mls`, the node that gets it asks the owner for keys. */
interface Invitation {
  charter: Charter
  mls?: string
  /** It does not just follow from the charter, and so is good even for a node that has left the group before. */
  byOperator?: true
}

/** Moves a group's record on to a new charter or to new keys, for the owner and for those who follow it alike. */
export class Membership {
  constructor(private readonly parts: Machinery) {}

  /** The charter has been checked, and is not older than the one held. `entered` are keys that have come with it. */
  advance(group: Group, charter: Charter, entered?: { epoch: Epoch; charter: Charter }): Group {
    const { register, identity, runtime } = this.parts
    const seat = seatOf(charter, identity.peerId)
    const isNewOwner = charter.owner !== register.get(group.id)?.charter.owner
    const isDismissed = charter.id === group.charter.id ? group.isDismissed : undefined
    entered?.epoch.keep()
    const moved: Group = {
      ...group,
      charter,
      // A member that was removed and added again without ever hearing of it just stays.
      since: seat?.since.id ?? group.since,
      state: group.state === 'left' ? 'left' : seat && !isDismissed ? 'member' : 'removed',
      isDismissed,
      keys: entered ? positionOf(entered.charter) : group.keys,
      tenure: this.tenureIn(
        isNewOwner ? { since: runtime.now(), epoch: charter.epoch, followers: [] } : group.tenure,
        charter,
      ),
      forgotten: charter.owner === identity.peerId ? group.forgotten : undefined,
    }
    const saved = register.save({
      ...moved,
      pending: seat ? group.pending.filter((each) => this.isOpen(each, moved)) : [],
    })
    if (isNewOwner && charter.provisional && saved.state === 'member') this.greetHeir(saved)
    return saved
  }

  /** Tells a member where this node stands, and gives it the means to bring this node back if it is ever restored. */
  report({ charter }: Group, peerId: string, { answer }: { answer?: true } = {}): void {
    const { post, identity } = this.parts
    const warrant = warrantFor(identity.peerId, charter, identity)
    post.sendUnlessQueued(peerId, packetIn(charter, { type: 'status', warrant, answer }))
  }

  /** Whether it was this node that proposed to add that member. It needs no record, which a restore could take away. */
  sponsors(charter: Charter, peerId: string): boolean {
    const { identity } = this.parts
    const { warrant } = seatOf(charter, peerId) ?? {}
    if (warrant?.by !== identity.peerId || warrant.epoch > charter.epoch) return false
    return anchorOf(warrant, { group: charter.group, peer: peerId, owners: ownersIn(charter) }, identity) !== undefined
  }

  /** Invites those of this node's contacts that have been added at its wish. */
  inviteAdded(before: Group, { charter }: Group, welcome?: Invitation): void {
    const known = new Map(before.charter.members.map(({ peer, since }) => [peer, since.id]))
    for (const { peer, since } of charter.members) {
      const isWelcome = since.id === welcome?.charter.id
      if ((isWelcome || known.get(peer) !== since.id) && this.sponsors(charter, peer))
        this.invite(peer, isWelcome ? welcome : { charter })
    }
  }

  /** A node joins only on a contact's word, so it is the member that added it that tells it, and not the owner. */
  invite(peerId: string, { charter, mls, byOperator }: Invitation): void {
    const { contacts, post, identity } = this.parts
    if (!contacts.active(peerId)) return
    const others = new Set([charter.owner, ...peersOf(charter)])
    others.delete(peerId)
    const pages = introductionsOf(contacts, [...others])
    if (!seatOf(charter, identity.peerId)) {
      // A welcome has to come from a member, and this node may be the only one that knows the way to that peer.
      const { warrant } = seatOf(charter, peerId) ?? {}
      return void post.send(peerId, packetIn(charter, { type: 'recall', charter, warrant, peers: pages[0] ?? [] }))
    }
    const welcome = packetIn(charter, { type: 'welcome', charter, mls, peers: pages[0] ?? [], by_operator: byOperator })
    const isWhole = fitsEnvelope(welcome)
    post.send(peerId, isWhole ? welcome : { ...welcome, peers: [] })
    for (const page of pages.slice(Number(isWhole)))
      post.send(peerId, packetIn(charter, { type: 'peers', peers: page }))
  }

  private tenureIn(tenure: Tenure | undefined, charter: Charter): Tenure | undefined {
    return tenure && charter.owner === this.parts.identity.peerId && charter.provisional
      ? counted(tenure, charter)
      : undefined
  }

  /** The heir counts who follows it. It may get the charter before them or after them, so both sides speak. */
  private greetHeir(group: Group): void {
    const { owner } = group.charter
    if (owner !== this.parts.identity.peerId) this.report(group, owner)
    else for (const peerId of peersOf(group.charter)) this.report(group, peerId, { answer: true })
  }

  private isOpen({ by, proposal, forLackOfKeys }: Pending, group: Group): boolean {
    const { charter } = group
    const { peerId: self } = this.parts.identity
    // Others ask the next owner themselves.
    if (by !== self && (charter.owner !== self || !seatOf(charter, by))) return false
    return !isMoot(group, proposal) && !(forLackOfKeys && hasKeys(group))
  }
}
