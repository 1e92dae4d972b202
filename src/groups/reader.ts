import { DEDUPE_SLACK_MS } from '../delivery/receiver.js'
import type { Plan } from '../store/schedule.js'
import { Table } from '../store/table.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { decodePayload } from '../wire/payload.js'
import { covers, departureOf, hasSeen, seatOf } from './charter.js'
import { hasEnded, hasKeys, type Group } from './group.js'
import type { Parcel } from './intake.js'
import { MAX_PARTING_MESSAGES } from './limits.js'
import type { Machinery, Verdict } from './machinery.js'
import { Unacceptable } from './mls/mls.js'
import type { Outcome, PacketOf } from './packets.js'
import { labelOf } from './sender.js'

type Answer = [Outcome, details?: string]

/** Opens messages. The turned ratchet, the dedupe record, the inbox row and the receipt share one transaction. */
export class Reader {
  private readonly seen: Table<1>
  private readonly forgetSeen: Plan

  constructor(private readonly parts: Machinery) {
    this.seen = new Table(parts.store, 'group-seen')
    this.forgetSeen = parts.schedule.retention(this.seen)
  }

  async onMessage(group: Group | undefined, packet: PacketOf<'message'>, parcel: Parcel): Promise<Verdict> {
    const answer = await this.read(group, packet, parcel)
    if (!answer) return 'hold'
    const [outcome, details] = answer
    const charter = group && this.parts.roster.concerns(group.id, parcel.from) ? group.charter : undefined
    this.parts.post.receipt(parcel.from, { group: packet.group, charter }, outcome, packet.id, details)
    return 'done'
  }

  /** Gives no answer for a message that has to wait. */
  private async read(
    group: Group | undefined,
    packet: PacketOf<'message'>,
    parcel: Parcel,
  ): Promise<Answer | undefined> {
    const { id, n, at } = packet
    const { from } = parcel
    if (this.seen.get(`${from}/${id}`)) return ['delivered']
    if (!group) return ['unknown']
    const { charter, state } = group
    if (!covers(charter, at) && hasEnded(group)) return ['unknown']
    if (state === 'left') return ['refused', 'The member has left the group.']
    if (!covers(charter, at) || state === 'invited') return undefined
    if (!seatOf(charter, from) && !this.isParting(group, from, n)) {
      // It may be a member on a line of epochs that is yet to be joined with this one.
      if (hasSeen(charter, at) || state !== 'member') return ['refused', 'The sender is not in the group.']
      return [this.parts.roster.concerns(group.id, from) ? 'again' : 'unknown']
    }
    if (this.parts.mls.keyring.has(group.id, at.id)) return this.open(group, packet, parcel)
    if (state === 'removed') return ['refused', 'The member was removed before it could read that.']
    return hasKeys(group) ? ['again'] : undefined
  }

  /** What a member wrote before it went is still due to those who were away. It gets each of those numbers once. */
  private isParting({ id, charter }: Group, from: string, n: number): boolean {
    const { roster, tally } = this.parts
    const last = departureOf(charter, from)?.last ?? 0
    const isInRange = n > Math.max(0, last - MAX_PARTING_MESSAGES) && n <= last
    return isInRange && roster.concerns(id, from) && !tally.has(id, from, n)
  }

  private async open(group: Group, packet: PacketOf<'message'>, parcel: Parcel): Promise<Answer> {
    const { mls, inbox, tally } = this.parts
    const { id: msgId, n, at } = packet
    const { from, via, deadline } = parcel
    let opened
    try {
      opened = await mls.open(group.id, at.id, packet.mls, { sender: from, label: labelOf(msgId, n) })
      assertIsMessage(opened.plaintext)
    } catch (error) {
      if (!(error instanceof Unacceptable)) throw error
      if (error.isSpentKey) return ['spent']
      this.parts.alarm(from, group.id, `A message does not open: ${error.message}`)
      return ['refused', 'It does not open as a message of its sender.']
    }
    opened.keep()
    this.seen.put(`${from}/${msgId}`, 1)
    this.forgetSeen(`${from}/${msgId}`, deadline + DEDUPE_SLACK_MS)
    tally.note(group.id, from, n)
    const { plaintext } = opened
    inbox.add({ msgId, from, via, security: 'mls', group: { id: group.id, name: group.charter.name }, plaintext })
    return ['delivered']
  }
}

/** A row that cannot be decoded would keep the whole inbox from being listed. */
function assertIsMessage(plaintext: Buffer): void {
  try {
    decodePayload('event', plaintext)
  } catch (error) {
    throw error instanceof MaepError ? new Unacceptable(messageOf(error)) : error
  }
}
