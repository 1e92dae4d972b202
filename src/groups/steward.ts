import { RateLimit } from '../runtime/rate-limit.js'
import { Timer } from '../runtime/timer.js'
import { hasSymbol } from '../wire/errors.js'
import { MINUTE, SECOND } from '../wire/limits.js'
import { CatchUp } from './catch-up.js'
import { covers, seatOf } from './charter.js'
import type { Committer } from './committer.js'
import { Follower } from './follower.js'
import { hasEnded, type Group } from './group.js'
import type { Numbered } from './intake.js'
import type { Machinery, Verdict } from './machinery.js'
import type { Membership } from './membership.js'
import { Unacceptable } from './mls/mls.js'
import { readPacket, type GroupPacket, type PacketOf } from './packets.js'
import { packetIn } from './post.js'
import type { Proposals } from './proposals.js'
import { Reader } from './reader.js'
import type { Sender } from './sender.js'

/** Then whatever else wants the group, a send above all, gets its turn. */
const PACKETS_PER_TURN = 64
/** For each member and group. An invitation is as large as the group, and a new epoch is work for all. */
const REMEDIES = { burst: 4, refillMs: 30 * SECOND }
/** Timers stand still while a laptop sleeps. */
const MAX_SLEEP_MS = 10 * MINUTE

export interface StewardParts extends Machinery {
  membership: Membership
  committer: Committer
  proposals: Proposals
  sender: Sender
}

/** Looks after each group in the background: it reads what has come, and then does what the group's state asks for. */
export class Steward {
  private readonly reader: Reader
  private readonly follower: Follower
  private readonly catchUp: CatchUp
  private readonly remedyRate: RateLimit
  private readonly awake = new Set<string>()
  private readonly timers = new Map<string, Timer>()
  /** For each group, the state in which its held packets were last looked at. */
  private readonly reviewed = new Map<string, string>()

  constructor(private readonly parts: StewardParts) {
    this.reader = new Reader(parts)
    this.follower = new Follower(parts)
    this.catchUp = new CatchUp(parts)
    this.remedyRate = new RateLimit(parts.runtime, REMEDIES)
    parts.store.rolledBack.on(() => this.reviewed.clear())
    parts.delivery.linked.on((peerId) => parts.runtime.run(() => this.compareNotes(peerId)))
  }

  wake(id: string): void {
    const { turns, runtime } = this.parts
    if (this.awake.has(id)) return
    this.awake.add(id)
    runtime.run(() =>
      turns.take(id, async () => {
        this.awake.delete(id)
        if (!(await this.read(id)) || (await this.attend(id))) this.wake(id)
      }),
    )
  }

  /** Does the next thing that the group's state asks for. Gives whether there may be more. */
  async attend(id: string): Promise<boolean> {
    const { register, committer, proposals, sender, mls, identity, runtime } = this.parts
    const group = register.get(id)
    if (!group || (group.until ?? Infinity) <= runtime.now()) {
      if (group) register.forget(group)
      if (group) mls.keyring.destroy(id)
      this.sleep(id, Infinity)
      this.reviewed.delete(id)
      return group !== undefined
    }
    if (group.state === 'invited') return false
    const isOwner = group.charter.owner === identity.peerId
    if (isOwner && group.state === 'member' && (await committer.attend(group))) return true
    if (isOwner && group.state === 'left') committer.passOn(group)
    await sender.flush(register.get(id) as Group)
    const seat = seatOf(group.charter, identity.peerId)
    if (group.state === 'left' && !isOwner && seat?.since.id === group.since) {
      const last = register.countOf(id, identity.peerId)
      proposals.make(group, { action: 'remove', peer: identity.peerId, since: group.since, last })
    }
    const asking = this.catchUp.attend(register.get(id) as Group)
    this.sleep(id, Math.min(asking, isOwner ? Infinity : await proposals.submit(register.get(id) as Group)))
    return false
  }

  /** Gives whether it has read all. */
  private async read(id: string): Promise<boolean> {
    const { intake, post } = this.parts
    for (let count = 0; count < PACKETS_PER_TURN; count++) {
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

  /** Gives held packets another try whenever the group has moved. */
  private async review(id: string): Promise<void> {
    const { register, intake, runtime } = this.parts
    for (;;) {
      const { state, charter, keys } = register.get(id) ?? {}
      const now = `${state} ${charter?.id} ${keys?.id}`
      if (this.reviewed.get(id) === now) return
      this.reviewed.set(id, now)
      for (const seq of intake.heldIn(id)) {
        const parcel = intake.at(id, seq) as Numbered
        const isDead = parcel.deadline < runtime.now()
        if (isDead || (await this.handle(packetOf(parcel), parcel)) === 'done') intake.remove(id, parcel)
      }
    }
  }

  /** Only a failure of the store leaves a packet where it is, so no packet can hold up a group. */
  private async handle(packet: GroupPacket, parcel: Numbered): Promise<Verdict> {
    const { register, post, runtime } = this.parts
    const { from } = parcel
    runtime.signal.throwIfAborted()
    try {
      if ('charter' in packet && packet.charter.group !== packet.group) throw new Unacceptable('It names two groups.')
      const verdict = await this.dispatch(register.get(packet.group), packet, parcel)
      const group = register.get(packet.group)
      if (group && packet.at && group.state !== 'invited') this.catchUp.notice(group, from, packet.at)
      // The member that added this node answers that with a welcome. A message has a receipt of its own.
      const isLost = !group || (hasEnded(group) && packet.at && !covers(group.charter, packet.at))
      if (isLost && packet.type !== 'message' && packet.type !== 'receipt' && packet.type !== 'welcome')
        post.receipt(from, { group: packet.group }, 'unknown')
      return verdict
    } catch (error) {
      if (hasSymbol(error, 'ERR_STORAGE') || hasSymbol(error, 'ERR_CLOSED')) throw error
      if (error instanceof Unacceptable)
        this.parts.alarm(from, packet.group, `A ${packet.type} was refused. ${error.message}`)
      else runtime.log.error({ err: error, peer_id: from, group: packet.group }, 'a group packet could not be handled')
      return 'done'
    }
  }

  private dispatch(group: Group | undefined, packet: GroupPacket, parcel: Numbered): Verdict | Promise<Verdict> {
    const { proposals } = this.parts
    const { from } = parcel
    if (packet.type === 'message') return this.reader.onMessage(group, packet, parcel)
    if (packet.type === 'welcome') return this.follower.onWelcome(group, packet, parcel)
    if (packet.type === 'receipt') return this.onReceipt(group, packet, from)
    if (!group) return 'done'
    if (group.state === 'invited')
      return packet.type === 'commit' || packet.type === 'charter' || packet.type === 'peers' ? 'hold' : 'done'
    switch (packet.type) {
      case 'commit':
        return this.follower.onCommit(group, packet, parcel)
      case 'charter':
        return this.follower.onCharter(group, packet, parcel)
      case 'peers':
        return this.catchUp.onPeers(group, packet, from)
      case 'ask':
        return this.catchUp.onAsk(group, packet, from)
      case 'proposal':
        return proposals.onProposal(group, packet, from)
      case 'rejection':
        return proposals.onRejection(group, packet, from)
      case 'status':
        return this.onStatus(group, packet, from)
    }
  }

  private onReceipt(group: Group | undefined, packet: PacketOf<'receipt'>, from: string): Verdict {
    const { sender, membership, proposals } = this.parts
    const needsNewEpoch = sender.onReceipt(from, packet)
    if (group?.state !== 'member' || !(needsNewEpoch || packet.outcome === 'unknown')) return 'done'
    if (!this.remedyRate.take(`${group.id} ${from}`)) return 'done'
    if (needsNewEpoch) proposals.make(group, { action: 'renew' })
    else if (membership.sponsors(group.charter, from)) membership.invite(from, group)
    return 'done'
  }

  /** A peer that is behind, or that does not know that it was removed, is told so. */
  private onStatus({ charter }: Group, { at }: PacketOf<'status'>, from: string): Verdict {
    const { register, post } = this.parts
    const isBehind = at.id !== charter.id && covers(charter, at)
    if (isBehind && register.concerns(charter.group, from))
      post.sendUnlessQueued(from, packetIn(charter, { type: 'status' }))
    return 'done'
  }

  /** Two members that meet say where they stand, which is how a restored one finds out. */
  private compareNotes(peerId: string): void {
    const { register, contacts, post, store } = this.parts
    if (store.failure) return
    for (const group of contacts.members.groupsOf(peerId).flatMap((id) => register.get(id) ?? [])) {
      if (group.state === 'member' && seatOf(group.charter, peerId))
        post.sendUnlessQueued(peerId, packetIn(group.charter, { type: 'status' }))
    }
  }

  private sleep(id: string, until: number): void {
    const { runtime } = this.parts
    const timer = this.timers.get(id) ?? new Timer(runtime, () => this.wake(id))
    timer.clear()
    this.timers.delete(id)
    if (until === Infinity) return
    timer.set(Math.max(0, Math.min(MAX_SLEEP_MS, until - runtime.now())))
    this.timers.set(id, timer)
  }
}

/** It was checked when it came. */
function packetOf({ plaintext }: Numbered): GroupPacket {
  return readPacket(JSON.parse(plaintext.toString())) as GroupPacket
}
