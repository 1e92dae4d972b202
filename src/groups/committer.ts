import { RateLimit } from '../runtime/rate-limit.js'
import { toBase64url } from '../wire/base64url.js'
import { nextAgenda, type Agenda } from './agenda.js'
import { merge, nextCharter, peersOf, seatOf, type Change, type Draft } from './charter.js'
import { unionOf } from './deeds.js'
import { charterOfCommit, type HandOver } from './drafting.js'
import { hasKeys, type Group } from './group.js'
import { COMMITS_FOR_OTHERS, MAX_MEMBERS } from './limits.js'
import type { Machinery } from './machinery.js'
import type { Membership } from './membership.js'
import { Unacceptable } from './mls/mls.js'
import type { Charter } from './packets.js'
import { fitsEnvelope, packetIn } from './post.js'
import { openSince } from './tenure.js'

const EPOCH_ID_BYTES = 12
const NOTHING: Agenda = { entrants: [], removed: new Map(), vacated: [], settled: [], rejected: [] }

/** The owner's part. A new epoch and every packet that tells of it share one transaction, so there is only one. */
export class Committer {
  private readonly rateForOthers: RateLimit

  constructor(private readonly parts: Machinery & { membership: Membership }) {
    this.rateForOthers = new RateLimit(parts.runtime, COMMITS_FOR_OTHERS)
  }

  /** Makes one commit, if there is a reason for one and it is time. Gives whether it has. */
  async attend(group: Group): Promise<boolean> {
    const { mls, identity, runtime } = this.parts
    const { forgotten } = group
    if (forgotten) return this.reunite({ ...group, forgotten: undefined }, forgotten).then(() => true)
    if (!hasKeys(group)) return this.refound(group, group.charter).then(() => true)
    // It is put in a charter, or this node would be provisional again if it were restored.
    const hasBecomeFinal = group.charter.provisional !== openSince(group, runtime.now())
    const isOwnWish = hasBecomeFinal || group.pending.some(({ by }) => by === identity.peerId)
    if (!isOwnWish && (group.pending.length === 0 || !this.rateForOthers.take(group.id))) return false
    const agenda = await nextAgenda(group, this.parts)
    const rest = this.reject(group, agenda.rejected)
    if (rest.pending.length === 0 && !hasBecomeFinal) return true
    try {
      await this.commit(rest, agenda)
    } catch (error) {
      if (!(error instanceof Unacceptable)) throw error
      // An earlier owner can have spoilt the tree. If a new tree fares no better, the proposals are at fault.
      if (mls.leaves(group.id).length > 1 || hasBecomeFinal) await this.refound(rest, rest.charter)
      else
        this.reject(
          rest,
          rest.pending.map((pending) => [pending, 'No commit can be made of it.']),
        )
    }
    return true
  }

  async handOver(group: Group, handOver: HandOver): Promise<Group> {
    try {
      return await this.commit(hasKeys(group) ? group : await this.refound(group, group.charter), NOTHING, handOver)
    } catch (error) {
      if (!(error instanceof Unacceptable)) throw error
      const current = this.parts.register.get(group.id) as Group
      return this.commit(await this.refound(current, current.charter), NOTHING, handOver)
    }
  }

  async giveWay(group: Group, handOver: HandOver): Promise<void> {
    const { heir } = handOver
    if (!seatOf(group.charter, heir) && group.charter.members.length === MAX_MEMBERS) return
    await this.handOver(group, handOver)
    this.parts.audit.alert('group.ceded', heir, `${group.id}: it had two owners, and this node has given way.`)
  }

  /** Joins the line of a rival that has given way with this node's own, in a term that the members of both will take. */
  async absorb(group: Group, rival: Charter, { withChanges }: { withChanges: boolean }): Promise<void> {
    const { identity } = this.parts
    const { charter } = group
    const joined = withChanges ? this.merged(charter, rival) : charter
    await this.refound(group, { ...joined, deeds: unionOf(charter, rival) }, { heir: identity.peerId, after: rival })
  }

  /** For a node that was handed a group which it had just left, and so has no keys. The heir begins anew. */
  passOn(group: Group): void {
    const { register, tally, membership, post, identity, runtime } = this.parts
    const { peerId: self } = identity
    const others = peersOf(group.charter).filter((peerId) => peerId !== self)
    const giver = group.charter.deeds.at(-1)?.from
    const heir = others.find((peerId) => peerId !== giver) ?? others[0]
    if (heir === undefined) return void register.update(group.id, () => ({ pending: [] }))
    const change = { heir, removed: new Map([[self, tally.highest(group.id, self)]]) }
    const before = { ...group.charter, provisional: group.charter.provisional ?? group.charter.term + 1 }
    const charter = nextCharter(before, toBase64url(runtime.random(EPOCH_ID_BYTES)), change, identity)
    membership.advance(group, charter)
    post.sendToAll(others, packetIn(charter, { type: 'charter', charter }))
  }

  /** Joins a line of epochs that an owner forgot when it was restored with the line that this node has now. */
  reunite(group: Group, forgotten: Draft): Promise<Group> {
    return this.refound(group, this.merged(group.charter, forgotten))
  }

  /** As with a proposal, a peer that this node has blocked is not added. */
  private merged(ours: Charter, theirs: Draft): Draft {
    const members = theirs.members.filter(({ peer }) => seatOf(ours, peer) ?? !this.parts.post.blockOn(peer))
    return merge(ours, { ...theirs, members })
  }

  private reject({ id, charter }: Group, rejected: Agenda['rejected']): Group {
    const { register, post, audit, identity } = this.parts
    for (const [{ by, proposal }, details] of rejected) {
      if (by === identity.peerId) audit.alert('group.rejected', by, `${id}: ${details}`)
      else post.send(by, packetIn(charter, { type: 'rejection', id: proposal.id, details }))
    }
    return register.update(id, ({ pending }) => ({
      pending: pending.filter(
        (each) => !rejected.some(([{ by, proposal }]) => by === each.by && proposal.id === each.proposal.id),
      ),
    }))
  }

  /** An owner without keys has nobody to ask for them. It begins a new MLS group, and the members ask it. */
  private async refound(group: Group, before: Draft, change: Change = {}): Promise<Group> {
    const { mls, membership, post, audit, identity, runtime } = this.parts
    const epoch = await mls.found(group.id)
    const charter = nextCharter({ ...before, provisional: openSince(group, runtime.now()) }, epoch.id, change, identity)
    const moved = membership.advance(group, charter, { epoch, charter })
    audit.alert('group.refounded', identity.peerId, `${group.id}: the owner could not go on from the latest epoch.`)
    const concerned = new Set([...peersOf(charter), ...peersOf(group.charter)])
    post.sendToAll([...concerned], packetIn(charter, { type: 'charter', charter }))
    return moved
  }

  private async commit(group: Group, agenda: Agenda, handOver?: HandOver): Promise<Group> {
    const { mls, roster, commits, membership, post, identity } = this.parts
    const { entrants, removed, vacated, settled } = agenda
    const add = entrants.flatMap(({ keyPackage }) => keyPackage ?? [])
    const epoch = await mls.commit(group.id, { add, remove: vacated })
    const { welcome } = epoch
    const peers = [...entrants, handOver].flatMap((each) => each?.introduction ?? [])
    const charter = charterOfCommit(group, epoch.id, agenda, handOver, this.parts)

    const pending = group.pending.filter((each) => !settled.includes(each))
    const moved = membership.advance({ ...group, pending }, charter, { epoch, charter })
    roster.introduce(moved, peers, identity.peerId)
    const packet = packetIn(charter, { type: 'commit', charter, mls: epoch.commit, peers })
    commits.add(packet)

    const renewed = entrants.filter(({ introduction }) => !introduction).map(({ peer }) => peer)
    const sponsors = entrants.filter(({ introduction }) => introduction).map(({ pending: { by } }) => by)
    const stayers = peersOf(group.charter).filter((peerId) => seatOf(charter, peerId))
    // A sponsor passes the welcome on, so it gets the commit even if its own leaf is replaced. In the largest group
    // there may be no room for the introductions, or for the welcome, and those who lack them ask.
    const whole = { ...packet, welcome }
    post.sendToAll([...new Set(sponsors)], [whole, { ...whole, peers: [] }].find(fitsEnvelope) ?? packet)
    const forRenewed = packetIn(charter, { type: 'welcome', charter, mls: welcome, peers })
    post.sendToAll(renewed, fitsEnvelope(forRenewed) ? forRenewed : { ...forRenewed, peers: [] })
    post.sendToAll(
      stayers.filter((peerId) => !renewed.includes(peerId) && !sponsors.includes(peerId)),
      packet,
    )
    const outsiders = handOver && !stayers.includes(handOver.heir) ? [handOver.heir] : []
    post.sendToAll([...removed.keys(), ...outsiders], packetIn(charter, { type: 'charter', charter }))
    membership.inviteAdded(group, moved, welcome === undefined ? undefined : { charter, mls: welcome })
    return moved
  }
}
