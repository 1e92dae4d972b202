import { Timer } from '../runtime/timer.js'
import { MINUTE } from '../wire/limits.js'
import { CatchUp } from './catch-up.js'
import { seatOf } from './charter.js'
import { Clerk, type ClerkParts } from './clerk.js'
import type { Group } from './group.js'
import type { Parcel } from './intake.js'
import { COMMITS_FOR_OTHERS } from './limits.js'
import type { Packet, PacketOf } from './packets.js'
import { packetIn } from './post.js'
import { RollCall } from './roll-call.js'
import { Succession } from './succession.js'
import { finalAt } from './tenure.js'

/** Timers stand still while a laptop sleeps. */
const MAX_SLEEP_MS = 10 * MINUTE

export type StewardParts = Omit<ClerkParts, 'catchUp' | 'rollCall' | 'succession'>

/** Looks after each group in the background: it has what has come read, and then does what the group's state asks for. */
export class Steward {
  private readonly clerk: Clerk
  private readonly catchUp: CatchUp
  private readonly succession: Succession
  private readonly awake = new Set<string>()
  /** Peers that linked while nothing could be written. */
  private readonly unanswered = new Set<string>()
  private readonly timers = new Map<string, Timer>()

  constructor(private readonly parts: StewardParts) {
    this.catchUp = new CatchUp(parts)
    const rollCall = new RollCall(parts)
    this.succession = new Succession({ ...parts, rollCall })
    this.clerk = new Clerk({ ...parts, catchUp: this.catchUp, rollCall, succession: this.succession })
    parts.delivery.linked.on((peerId) => parts.runtime.run(() => this.compareNotes(peerId)))
    parts.store.recovered.on(() => {
      for (const peerId of [...this.unanswered]) parts.runtime.run(() => this.compareNotes(peerId))
    })
  }

  wake(id: string): void {
    const { turns, runtime } = this.parts
    if (this.awake.has(id)) return
    this.awake.add(id)
    runtime.run(() =>
      turns.take(id, async () => {
        this.awake.delete(id)
        if (!(await this.clerk.read(id)) || (await this.attend(id))) this.wake(id)
      }),
    )
  }

  hear(packet: PacketOf<'recall'>, parcel: Parcel): Promise<Packet | undefined> {
    return this.parts.turns.take(packet.group, async () => {
      let answer: Packet | undefined
      await this.clerk.handle(packet, parcel, (reply) => (answer = reply))
      this.wake(packet.group)
      return answer
    })
  }

  /** Does the next thing that the group's state asks for. Gives whether there may be more. */
  async attend(id: string): Promise<boolean> {
    const { register, tally, intake, committer, proposals, sender, identity, runtime } = this.parts
    const group = register.get(id)
    if (!group || (group.until ?? Infinity) <= runtime.now()) {
      if (group) this.forget(group)
      this.sleep(id, Infinity)
      this.clerk.forget(id)
      return group !== undefined
    }
    if (group.state === 'invited') return false
    const isOwner = group.charter.owner === identity.peerId
    if (isOwner && group.state === 'member' && (await committer.attend(group))) return true
    if (isOwner && group.state === 'left') committer.passOn(group)
    await sender.flush(register.get(id) as Group)
    const seat = seatOf(group.charter, identity.peerId)
    if (group.state === 'left' && !isOwner && seat?.since.id === group.since && !group.isDismissed) {
      const last = tally.highest(id, identity.peerId)
      proposals.make(group, { action: 'remove', peer: identity.peerId, since: group.since, last })
    }
    const asking = this.catchUp.attend(register.get(id) as Group)
    const waiting = register.get(id) as Group
    const nextCommit = waiting.pending.length > 0 ? runtime.now() + COMMITS_FOR_OTHERS.refillMs : Infinity
    const proposing = isOwner ? nextCommit : await proposals.submit(waiting)
    const finalising = waiting.tenure && waiting.state === 'member' ? finalAt(waiting.tenure) : Infinity
    this.sleep(id, Math.min(asking, proposing, finalising, intake.expire(id, runtime.now())))
    return false
  }

  private forget(group: Group): void {
    const { register, mls, keyPackages } = this.parts
    register.forget(group)
    mls.keyring.destroy(group.id)
    keyPackages.withdrawFrom(group.id)
    this.catchUp.forget(group.id)
    this.succession.forget(group.id)
  }

  /** A starting node dials its contacts only once, and one that was restored must find out even if that fails. */
  reportToOwners(): void {
    const { register, membership, store } = this.parts
    if (store.failure) return
    for (const group of register.all()) if (group.state === 'member') membership.report(group, group.charter.owner)
  }

  /** Two members that meet say where they stand, which is how a restored one finds out. So does one that has gone. */
  private compareNotes(peerId: string): void {
    const { register, roster, contacts, membership, post, store } = this.parts
    if (store.failure) return void this.unanswered.add(peerId)
    this.unanswered.delete(peerId)
    for (const group of contacts.members.groupsOf(peerId).flatMap((id) => register.get(id) ?? [])) {
      const farewell = roster.farewellTo(group.id, peerId)
      if (farewell) post.sendUnlessQueued(peerId, packetIn(farewell, { type: 'status' }))
      else if (group.state === 'member' && seatOf(group.charter, peerId)) membership.report(group, peerId)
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
