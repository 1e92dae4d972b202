import type { Identity } from '../contacts/identity.js'
import { covers, departureOf, seatOf } from './charter.js'
import type { Group, Pending } from './group.js'
import { cardFrom, introductionOf } from './introductions.js'
import { MAX_LEAD, MAX_PROPOSALS, MAX_PROPOSALS_IN_ALL, patienceMs } from './limits.js'
import type { Machinery, Verdict } from './machinery.js'
import { Unacceptable } from './mls/mls.js'
import type { Charter, PacketOf, Proposal } from './packets.js'
import { packetIn } from './post.js'
import { warrantFor } from './warrant.js'

/** The owner answers what it has acknowledged. A proposal is only repeated in case the owner has lost it. */
const OWNER_PATIENCE = 5

type Wish<Of = Proposal> = Of extends Proposal ? Omit<Of, 'id'> : never

/**
 * Changes that wait for a commit. They are kept until a charter shows them made, and name no epoch, so one outlives
 * other commits, a hand-over and an owner that is away or restored.
 */
export class Proposals {
  constructor(private readonly parts: Machinery) {}

  /** Adds one of this node's own, unless the same is already waiting. */
  make(group: Group, wish: Wish, options: Pick<Pending, 'forLackOfKeys'> = {}): Group {
    const { identity, runtime } = this.parts
    return this.keep(group, { by: identity.peerId, proposal: { ...wish, id: runtime.newId() }, ...options })
  }

  onProposal(group: Group, { proposal, at }: PacketOf<'proposal'>, from: string): Verdict {
    const { roster, identity, post } = this.parts
    const { charter } = group
    const isOwner = charter.owner === identity.peerId && group.state === 'member'
    if (!covers(charter, at) && !(isOwner && seatOf(charter, from))) return 'hold'
    if (!seatOf(charter, from) && !departureOf(charter, from) && !roster.concerns(group.id, from))
      throw new Unacceptable('It is not a member.')
    if (!isOwner || !seatOf(charter, from) || isMoot(group, proposal)) {
      post.sendUnlessQueued(from, packetIn(charter, { type: 'status' }))
      return 'done'
    }
    const checked = this.checked(proposal)
    const details = checked ? this.objectionTo(checked, from, group) : 'The card of that peer is not valid.'
    if (details) post.send(from, packetIn(charter, { type: 'rejection', id: proposal.id, details }))
    else if (checked) this.keep(group, { by: from, proposal: checked })
    return 'done'
  }

  onRejection(group: Group, { id, details }: PacketOf<'rejection'>, from: string): Verdict {
    const { register } = this.parts
    const pending = group.pending.filter(({ proposal }) => proposal.id !== id)
    if (from !== group.charter.owner || pending.length === group.pending.length) return 'done'
    register.update(group.id, () => ({ pending }))
    this.parts.alarm(from, group.id, details, 'group.rejected')
    return 'done'
  }

  /** Sends the owner what it has not been sent, or may have lost. Gives when to look again. */
  async submit(group: Group): Promise<number> {
    const { register, mls, keyPackages, post, outbox, identity, runtime } = this.parts
    const { id, charter } = group
    let next = Infinity
    for (const pending of group.pending) {
      const last = pending.sent?.term === charter.term ? pending.sent : undefined
      const patience = patienceMs(OWNER_PATIENCE + (last?.tries ?? 0))
      const waited = Math.abs(runtime.now() - (last?.at ?? -Infinity))
      if (waited < patience || (last?.msgId !== undefined && outbox.pending(last.msgId))) {
        next = Math.min(next, runtime.now() + (waited < patience ? patience - waited : patience))
        continue
      }
      // A new one each time, because the welcome that used the last may have been lost.
      const own = pending.proposal.action === 'renew' ? await mls.keyPackage() : undefined
      if (own) keyPackages.propose(own, id)
      const proposal = own
        ? { ...pending.proposal, key_package: own.encoded }
        : warranted(pending.proposal, charter, identity)
      const msgId = post.send(charter.owner, packetIn(charter, { type: 'proposal', proposal }))
      const sent = { term: charter.term, msgId, at: runtime.now(), tries: last ? last.tries + 1 : 0 }
      register.update(id, (current) => ({
        pending: current.pending.map((each) => (each.proposal.id === proposal.id ? { ...each, sent } : each)),
      }))
      next = Math.min(next, runtime.now() + patience)
    }
    return next
  }

  private keep(group: Group, fresh: Pending): Group {
    const same = group.pending.find(({ by, proposal }) => by === fresh.by && aimOf(proposal) === aimOf(fresh.proposal))
    // A member's newer key package replaces its older, and a rotation that was asked for is not dropped with a lack of keys.
    const replaces = same && (fresh.by !== this.parts.identity.peerId || (same.forLackOfKeys && !fresh.forLackOfKeys))
    if (same && !replaces) return group
    return this.parts.register.update(group.id, ({ pending }) => ({
      pending: [...pending.filter((each) => each !== same), fresh],
    }))
  }

  private objectionTo(proposal: Proposal, by: string, { charter, pending }: Group): string | undefined {
    if (proposal.action === 'add' && this.parts.post.blockOn(proposal.peer.peer))
      return 'The owner has blocked that peer.'
    if (proposal.action === 'add' && (proposal.warrant?.by !== by || proposal.warrant.epoch - charter.epoch > MAX_LEAD))
      return 'It has no warrant by its maker.'
    const isAboutItself = proposal.action === 'renew' || (proposal.action === 'remove' && proposal.peer === by)
    if (isAboutItself) return undefined
    const isFull =
      pending.length >= MAX_PROPOSALS_IN_ALL || pending.filter((each) => each.by === by).length >= MAX_PROPOSALS
    return isFull ? 'Too many proposals wait. Make it again later.' : undefined
  }

  /** An introduction is passed on to every member, so it has to be valid and of the usual size. */
  private checked(proposal: Proposal): Proposal | undefined {
    if (proposal.action !== 'add') return proposal
    const card = cardFrom(proposal.peer, this.parts.runtime.now())
    const peer = card && introductionOf(card)
    return peer && { ...proposal, peer }
  }
}

/**
 * An add of this node's own is tied to the owner that is to commit it. Its epoch stays, so that all the warrants of one
 * add are spent together.
 */
export function warranted(proposal: Proposal, charter: Charter, identity: Identity): Proposal {
  if (proposal.action !== 'add') return proposal
  return { ...proposal, warrant: warrantFor(proposal.peer.peer, charter, identity, proposal.epoch) }
}

/** Whether the charter has already settled it. An add that comes after a removal which its maker had not seen is. */
export function isMoot({ charter }: Group, proposal: Proposal): boolean {
  if (proposal.action === 'remove') return seatOf(charter, proposal.peer)?.since.id !== proposal.since
  if (proposal.action === 'renew') return false
  const { peer } = proposal.peer
  return seatOf(charter, peer) !== undefined || (departureOf(charter, peer)?.epoch ?? 0) > proposal.epoch
}

function aimOf(proposal: Proposal): string {
  if (proposal.action === 'renew') return proposal.action
  return `${proposal.action} ${proposal.action === 'add' ? proposal.peer.peer : proposal.peer}`
}
