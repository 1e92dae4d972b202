import { RateLimit } from '../runtime/rate-limit.js'
import { hasSymbol } from '../wire/errors.js'
import { MIB, SECOND } from '../wire/limits.js'
import type { CatchUp } from './catch-up.js'
import { covers } from './charter.js'
import type { Committer } from './committer.js'
import { onDismissal } from './dismissals.js'
import { Follower } from './follower.js'
import { hasEnded, type Group } from './group.js'
import type { Numbered, Parcel } from './intake.js'
import { Joiner } from './joiner.js'
import type { Machinery, Reply, Verdict } from './machinery.js'
import type { Membership } from './membership.js'
import { Unacceptable } from './mls/mls.js'
import { readPacket, type GroupPacket, type PacketOf } from './packets.js'
import { packetIn } from './post.js'
import type { Proposals } from './proposals.js'
import { Reader } from './reader.js'
import type { RollCall } from './roll-call.js'
import type { Sender } from './sender.js'
import type { Succession } from './succession.js'

/** Then whatever else wants the group, a send above all, gets its turn. */
const PACKETS_PER_TURN = 64
/** For each member and group. An invitation is as large as the group, and a new epoch is work for all. */
const REMEDIES = { burst: 4, refillMs: 30 * SECOND }
/** Then the event loop gets a turn. Most packets await nothing that would give it one. */
const WORK_WITHOUT_PAUSE = { count: 64, bytes: MIB }

export interface ClerkParts extends Machinery {
  membership: Membership
  committer: Committer
  proposals: Proposals
  sender: Sender
  catchUp: CatchUp
  rollCall: RollCall
  succession: Succession
}

/** Takes each packet out of the intake and gives it to the part that it is for. It works in the group's turn. */
export class Clerk {
  private readonly reader: Reader
  private readonly follower: Follower
  private readonly joiner: Joiner
  private readonly remedyRate: RateLimit
  /** For each group, the state in which its held packets were last looked at. */
  private readonly reviewed = new Map<string, string>()
  private worked = { count: 0, bytes: 0 }

  constructor(private readonly parts: ClerkParts) {
    this.reader = new Reader(parts)
    this.follower = new Follower(parts)
    this.joiner = new Joiner({ ...parts, follower: this.follower })
    this.remedyRate = new RateLimit(parts.runtime, REMEDIES)
    parts.store.rolledBack.on(() => this.reviewed.clear())
  }

  /** Gives whether it has read all. */
  async read(id: string): Promise<boolean> {
    const { intake, post } = this.parts
    for (let count = 0; count < PACKETS_PER_TURN; count++) {
      await this.pause()
      await this.review(id)
      const parcel = intake.oldest(id)
      if (!parcel) return true
      const packet = packetOf(parcel)
      const verdict = await this.handle(packet, parcel)
      if (verdict === 'hold' && intake.hold(id, parcel)) continue
      // Its sender still has a message, and anything else can be asked for again.
      if (verdict === 'hold' && packet.type === 'message') post.receipt(parcel.from, { group: id }, 'again', packet.id)
      intake.remove(id, parcel)
    }
    return false
  }

  forget(id: string): void {
    this.reviewed.delete(id)
  }

  /** Gives held packets another try whenever the group has moved. */
  private async review(id: string): Promise<void> {
    const { register, intake, runtime } = this.parts
    for (;;) {
      const { state, charter, keys } = register.get(id) ?? {}
      const now = `${state} ${charter?.id} ${keys?.id}`
      if (this.reviewed.get(id) === now) return
      this.reviewed.set(id, now)
      for (const seq of intake.heldIn(id)) {
        await this.pause()
        const parcel = intake.at(id, seq)
        if (!parcel) continue
        const isDead = parcel.deadline < runtime.now()
        if (isDead || (await this.handle(packetOf(parcel), parcel)) === 'done') intake.remove(id, parcel)
      }
    }
  }

  /** Only a failure of the store leaves a packet where it is, so no packet can hold up a group. */
  async handle(packet: GroupPacket, parcel: Parcel, reply?: Reply): Promise<Verdict> {
    const { register, post, runtime } = this.parts
    const { from } = parcel
    runtime.signal.throwIfAborted()
    this.worked.count++
    this.worked.bytes += parcel.plaintext.length
    // It may have been revoked while its packet waited.
    if (post.blockOn(from)) return 'done'
    try {
      if ('charter' in packet && packet.charter.group !== packet.group) throw new Unacceptable('It names two groups.')
      const byPost: Reply = (answer) => post.sendUnlessQueued(from, answer)
      const verdict = await this.dispatch(register.get(packet.group), packet, parcel, reply ?? byPost)
      if (packet.type !== 'recall' && packet.type !== 'dissent' && packet.type !== 'dismissal')
        this.notice(packet, from)
      return verdict
    } catch (error) {
      if (hasSymbol(error, 'ERR_STORAGE') || hasSymbol(error, 'ERR_CLOSED')) throw error
      if (error instanceof Unacceptable)
        this.parts.alarm(from, packet.group, `A ${packet.type} was refused. ${error.message}`)
      else runtime.log.error({ err: error, peer_id: from, group: packet.group }, 'a group packet could not be handled')
      return 'done'
    }
  }

  /** Acts on where the sender says that it stands. */
  private notice(packet: Exclude<GroupPacket, { type: 'dissent' | 'dismissal' }>, from: string): void {
    const { register, catchUp, rollCall, succession, post } = this.parts
    const { type, at } = packet
    const group = register.get(packet.group)
    if (group && at && group.state !== 'invited') {
      catchUp.notice(group, from, at)
      succession.notice(group, from, at)
      if (type !== 'receipt' || packet.outcome !== 'unknown') rollCall.notice(group, from, at)
    }
    // That is answered with a welcome or a recall. A message has a receipt of its own.
    const isLost = !group || (hasEnded(group) && at && !covers(group.charter, at))
    if (isLost && type !== 'message' && type !== 'receipt' && type !== 'welcome')
      post.receipt(from, { group: packet.group }, 'unknown')
  }

  private dispatch(
    group: Group | undefined,
    packet: GroupPacket,
    parcel: Parcel,
    reply: Reply,
  ): Verdict | Promise<Verdict> {
    const { proposals, succession } = this.parts
    const { from } = parcel
    if (packet.type === 'message') return this.reader.onMessage(group, packet, parcel)
    if (packet.type === 'welcome') return this.joiner.onWelcome(group, packet, from, reply)
    if (packet.type === 'recall') return this.joiner.onRecall(group, packet, from, reply)
    if (packet.type === 'receipt') return this.onReceipt(group, packet, from)
    if (!group) return 'done'
    if (group.state === 'invited')
      return packet.type === 'commit' || packet.type === 'charter' || packet.type === 'peers' ? 'hold' : 'done'
    switch (packet.type) {
      case 'commit':
        return this.follower.onCommit(group, packet, parcel, reply)
      case 'charter':
        return this.follower.onCharter(group, packet, from, reply)
      case 'dismissal':
        return onDismissal(group, packet, from, this.parts)
      case 'dissent':
        return succession.onDissent(group, packet, from)
      case 'peers':
        return this.parts.catchUp.onPeers(group, packet, from)
      case 'ask':
        return this.parts.catchUp.onAsk(group, packet, from)
      case 'proposal':
        return proposals.onProposal(group, packet, from)
      case 'rejection':
        return proposals.onRejection(group, packet, from)
      case 'status':
        return this.onStatus(group, packet, from)
    }
  }

  private onReceipt(group: Group | undefined, packet: PacketOf<'receipt'>, from: string): Verdict {
    const { sender, membership, proposals, rollCall } = this.parts
    const needsNewEpoch = sender.onReceipt(from, packet)
    if (packet.outcome === 'unknown') rollCall.missed(packet.group, from)
    if (group?.state !== 'member' || !(needsNewEpoch || packet.outcome === 'unknown')) return 'done'
    if (!this.remedyRate.take(`${group.id} ${from}`)) return 'done'
    if (needsNewEpoch) proposals.make(group, { action: 'renew' })
    else if (membership.sponsors(group.charter, from)) membership.invite(from, group)
    return 'done'
  }

  /** A peer that is behind, or that does not know that it was removed, is told so. */
  private onStatus(group: Group, { at, warrant, answer }: PacketOf<'status'>, from: string): Verdict {
    const { roster, warrants, membership, post } = this.parts
    const { id, charter, state } = group
    const isBehind = at.id !== charter.id && covers(charter, at)
    if (warrant) warrants.note(charter, from, at, warrant)
    if (!roster.concerns(id, from)) post.receipt(from, { group: id }, 'unknown')
    else if (answer && from === charter.owner && state === 'member') membership.report(group, from)
    else if (isBehind) post.sendUnlessQueued(from, packetIn(charter, { type: 'status' }))
    return 'done'
  }

  /** Only between two packets, because it ends the transaction. */
  private async pause(): Promise<void> {
    if (this.worked.count < WORK_WITHOUT_PAUSE.count && this.worked.bytes < WORK_WITHOUT_PAUSE.bytes) return
    await new Promise<void>((resolve) => this.parts.runtime.clock.soon(resolve))
    this.worked = { count: 0, bytes: 0 }
  }
}

/** It was checked when it came. */
function packetOf({ plaintext }: Numbered): GroupPacket {
  return readPacket(JSON.parse(plaintext.toString())) as GroupPacket
}
