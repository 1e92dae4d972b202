import { toBase64url } from '../wire/base64url.js'
import { nextAgenda, type Agenda } from './agenda.js'
import { merge, nextCharter, peersOf, seatOf, type Draft } from './charter.js'
import { hasKeys, type Group } from './group.js'
import type { Machinery } from './machinery.js'
import type { Membership } from './membership.js'
import type { Charter } from './packets.js'
import { packetIn } from './post.js'

const EPOCH_ID_BYTES = 12
const NOTHING: Agenda = { entrants: [], removed: new Map(), vacated: [], settled: [], rejected: [] }

/** The owner's part. A new epoch and every packet that tells of it share one transaction, so there is only one. */
export class Committer {
  constructor(private readonly parts: Machinery & { membership: Membership }) {}

  /** Makes one commit, if there is a reason for one. Gives whether there was. */
  async attend(group: Group): Promise<boolean> {
    const { register, post, audit, identity } = this.parts
    if (!hasKeys(group)) return this.refound(group, group.charter).then(() => true)
    if (group.pending.length === 0) return false
    const agenda = await nextAgenda(group, this.parts)
    for (const [{ by, proposal }, details] of agenda.rejected) {
      if (by === identity.peerId) audit.alert('group.rejected', by, `${group.id}: ${details}`)
      else post.send(by, packetIn(group.charter, { type: 'rejection', id: proposal.id, details }))
    }
    const rest = register.update(group.id, ({ pending }) => ({
      pending: pending.filter((each) => !agenda.rejected.some(([rejected]) => rejected === each)),
    }))
    if (rest.pending.length > 0) await this.commit(rest, agenda)
    return true
  }

  handOver(group: Group, heir: string): Promise<Group> {
    return this.commit(group, NOTHING, heir)
  }

  /** For a node that was handed a group which it had just left, and so has no keys. The heir begins anew. */
  passOn(group: Group): void {
    const { register, membership, post, identity, runtime } = this.parts
    const { peerId: self } = identity
    const others = peersOf(group.charter).filter((peerId) => peerId !== self)
    const giver = group.charter.deeds.at(-1)?.from
    const heir = others.find((peerId) => peerId !== giver) ?? others[0]
    if (heir === undefined) return void register.update(group.id, () => ({ pending: [] }))
    const change = { heir, removed: new Map([[self, register.countOf(group.id, self)]]) }
    const charter = nextCharter(group.charter, toBase64url(runtime.random(EPOCH_ID_BYTES)), change, identity)
    membership.advance(group, charter)
    post.sendToAll(others, packetIn(charter, { type: 'charter', charter }))
  }

  /** Joins a line of epochs that this node made, and forgot when it was restored, with the line that it has now. */
  reunite(group: Group, forgotten: Charter): Promise<void> {
    return this.refound(group, merge(group.charter, forgotten))
  }

  /** An owner without keys has nobody to ask for them. It begins a new MLS group, and the members ask it. */
  private async refound(group: Group, before: Draft): Promise<void> {
    const { mls, membership, post, audit, identity } = this.parts
    const epoch = await mls.found(group.id)
    const charter = nextCharter(before, epoch.id, {}, identity)
    membership.advance(group, charter, { epoch, charter })
    audit.alert('group.refounded', identity.peerId, `${group.id}: the owner lacked the keys of the latest epoch.`)
    const concerned = new Set([...peersOf(charter), ...peersOf(group.charter)])
    post.sendToAll([...concerned], packetIn(charter, { type: 'charter', charter }))
  }

  private async commit(group: Group, agenda: Agenda, heir?: string): Promise<Group> {
    const { mls, register, membership, post, identity } = this.parts
    const { entrants, removed, vacated, settled } = agenda
    const add = entrants.flatMap(({ keyPackage }) => keyPackage ?? [])
    const epoch = await mls.commit(group.id, { add, remove: vacated })
    const { welcome } = epoch
    const peers = entrants.flatMap(({ introduction }) => introduction ?? [])
    const added = entrants.flatMap(({ peer, pending: { proposal } }) =>
      proposal.action === 'add' ? { peer, voucher: proposal.voucher } : [],
    )
    const charter = nextCharter(group.charter, epoch.id, { added, removed, heir }, identity)

    const pending = group.pending.filter((each) => !settled.includes(each))
    const moved = membership.advance({ ...group, pending }, charter, { epoch, charter })
    register.introduce(moved, peers, identity.peerId)
    const packet = packetIn(charter, { type: 'commit', charter, mls: epoch.commit, peers })
    register.logCommit(packet)

    const renewed = entrants.filter(({ introduction }) => !introduction).map(({ peer }) => peer)
    const sponsors = entrants.filter(({ introduction }) => introduction).map(({ pending: { by } }) => by)
    const stayers = peersOf(group.charter).filter((peerId) => seatOf(charter, peerId))
    // A sponsor passes the welcome on, so it gets the commit even if its own leaf is replaced.
    post.sendToAll([...new Set(sponsors)], { ...packet, welcome })
    post.sendToAll(renewed, packetIn(charter, { type: 'welcome', charter, mls: welcome, peers }))
    post.sendToAll(
      stayers.filter((peerId) => !renewed.includes(peerId) && !sponsors.includes(peerId)),
      packet,
    )
    post.sendToAll([...removed.keys()], packetIn(charter, { type: 'charter', charter }))
    membership.inviteAdded(group, moved, welcome === undefined ? undefined : { charter, mls: welcome })
    return moved
  }
}
