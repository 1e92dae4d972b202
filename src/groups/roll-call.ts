import { Timer } from '../runtime/timer.js'
import { MINUTE } from '../wire/limits.js'
import { descendsFrom, peersOf, seatOf, signerOf } from './charter.js'
import type { Group } from './group.js'
import { introductionsOf, ownIntroduction } from './introductions.js'
import { LINGER_MS, patienceMs } from './limits.js'
import type { Machinery } from './machinery.js'
import { packetFromPorch, type Charter, type Knock, type PacketOf, type Position } from './packets.js'
import { encodePacket, packetIn } from './post.js'
import { ownersIn } from './warrant.js'

/** As often as a peer with queued mail is dialled. */
export const ROLL_CALL_MS = 5 * MINUTE
const BETWEEN_DIALS_MS = 20
/** The first recall waits this many doublings. A new member turns everybody away until its welcome has come. */
const RECALL_PATIENCE = 3

interface Absence {
  readonly timer: Timer
  recalls: number
}

/**
 * A node that was restored cannot ask for what it does not know that it has lost, so the others look for it. The owner
 * and each member dial each other while they have no link, and one that does not know the group, or turns a member
 * away, is sent a recall: the charter, and a warrant that it belongs.
 */
export class RollCall {
  /** By group and peer. */
  private readonly absences = new Map<string, Absence>()
  /** Members that have turned this node away, and so take no envelope from it. */
  private readonly shut = new Set<string>()

  constructor(private readonly parts: Machinery) {
    const { delivery, contacts, runtime } = parts
    delivery.linked.on((peerId) => this.shut.delete(peerId))
    delivery.turnedAway.on((peerId) => {
      for (const id of contacts.members.groupsOf(peerId)) {
        this.shut.add(peerId)
        this.missed(id, peerId)
      }
    })
    const timer = new Timer(runtime, () => this.callAll().finally(() => timer.set(ROLL_CALL_MS)))
    timer.set(ROLL_CALL_MS)
  }

  /** The peer does not know the group as this node does. Each such sign earns one recall, after an ever longer wait. */
  missed(id: string, peerId: string, { isUrgent = false } = {}): void {
    const { roster, runtime } = this.parts
    if (!roster.concerns(id, peerId)) return
    const key = `${id} ${peerId}`
    const absence = this.absences.get(key) ?? { timer: new Timer(runtime, () => this.recall(id, peerId)), recalls: 0 }
    this.absences.set(key, absence)
    if (isUrgent && absence.recalls > 1) absence.timer.clear()
    if (isUrgent) absence.recalls = 0
    if (!absence.timer.pending) absence.timer.set(patienceMs(RECALL_PATIENCE + absence.recalls++))
  }

  /** The peer has said that it is at that position. */
  notice({ id, charter }: Group, peerId: string, at: Position): void {
    if (!seatOf(charter, peerId) || at.term !== charter.term || !descendsFrom(charter, at)) return
    // The packet may be from before the owner was restored, so a recall that is due to the owner still goes.
    if (peerId === charter.owner) this.absences.delete(`${id} ${peerId}`)
    else this.excuse(`${id} ${peerId}`)
  }

  private excuse(key: string): void {
    this.absences.get(key)?.timer.clear()
    this.absences.delete(key)
  }

  private async callAll(): Promise<void> {
    const { register, roster, contacts, delivery, store, runtime } = this.parts
    if (store.failure) return
    for (const key of this.absences.keys())
      if (!roster.concerns(...(key.split(' ') as [string, string]))) this.excuse(key)
    for (const peerId of this.shut) if (contacts.members.groupsOf(peerId).length === 0) this.shut.delete(peerId)
    const called = new Set<string>()
    for (const group of register.all()) {
      for (const peerId of this.calledIn(group)) {
        called.add(peerId)
        // The last recall may have come too early to be of use.
        if (this.absences.has(`${group.id} ${peerId}`) && seatOf(group.charter, peerId)) this.missed(group.id, peerId)
      }
    }
    for (const peerId of called) {
      if (delivery.channelTo(peerId) || !contacts.reachable(peerId)) continue
      delivery.lookFor(peerId)
      await runtime.sleep(BETWEEN_DIALS_MS)
    }
  }

  /** A former member may have been restored to before it went, and know nobody who can tell it. */
  private calledIn({ id, state, charter }: Group): string[] {
    const { roster, identity } = this.parts
    const isOwner = charter.owner === identity.peerId
    const formers = roster.formersIn(id).filter((peerId) => {
      const farewell = roster.farewellTo(id, peerId)
      return isOwner || (farewell && signerOf(farewell) === identity.peerId)
    })
    return state !== 'member' ? formers : [...(isOwner ? peersOf(charter) : [charter.owner]), ...formers]
  }

  private async recall(id: string, peerId: string): Promise<void> {
    const { register, roster, post, delivery, store } = this.parts
    const group = store.failure ? undefined : register.get(id)
    if (!group || group.state === 'invited') return
    const charter = seatOf(group.charter, peerId) ? group.charter : roster.farewellTo(id, peerId)
    if (!charter) return
    const packet = this.recallFor(charter, peerId)
    if (!this.shut.has(peerId)) return post.sendUnlessQueued(peerId, packet)
    const knock: Knock = { group: id, warrant: packet.warrant, owners: ownersIn(charter) }
    // As with an envelope, nothing leaves that a crash could take back.
    await store.committed()
    const answer = await delivery.knock(peerId, knock, encodePacket(packet))
    if (answer) this.take(id, peerId, Buffer.from(answer))
  }

  private recallFor(charter: Charter, peerId: string): PacketOf<'recall'> {
    const { warrants, contacts } = this.parts
    const seat = seatOf(charter, peerId)
    const [owner = []] = introductionsOf(contacts, seat ? [charter.owner] : [])
    const peers = [...ownIntroduction(this.parts), ...owner]
    return packetIn(charter, { type: 'recall', charter, warrant: seat && warrants.bestFor(charter, seat), peers })
  }

  private take(id: string, from: string, plaintext: Buffer): void {
    const { intake, wake, runtime } = this.parts
    const packet = packetFromPorch(plaintext)
    const isAnswer = packet?.type === 'dissent' || packet?.type === 'dismissal' || packet?.type === 'charter'
    if (!isAnswer || packet.group !== id) return
    intake.push(id, { from, via: 'porch', deadline: runtime.now() + LINGER_MS, plaintext })
    wake(id)
  }
}
