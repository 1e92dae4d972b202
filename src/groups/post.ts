import { blockOn } from '../contacts/contact.js'
import { tagOf } from '../delivery/mail.js'
import { Recent } from '../runtime/recent.js'
import { fits, Quota } from '../store/quota.js'
import type { MaepError } from '../wire/errors.js'
import { MAX_IDS_PER_ANSWER, MAX_PLAINTEXT_BYTES, SECOND } from '../wire/limits.js'
import { encodePayload } from '../wire/payload.js'
import { positionOf } from './charter.js'
import { LINGER_MS, QUEUED_PER_PEER } from './limits.js'
import type { Charter, GroupPacket, Outcome, Packet, PacketOf, Position } from './packets.js'
import type { NodeParts } from './parts.js'

const PACKET_TTL_SEC = LINGER_MS / SECOND
/** Of the standing packets that were last queued for each peer and group. */
const REMEMBERED = 4096
/** A status is how a peer learns that it has missed something, so there is room for it when there is none for the rest. */
const ROOM_FOR_STATUS = { count: 2 * QUEUED_PER_PEER.count, bytes: 2 * QUEUED_PER_PEER.bytes }

/** A packet without what its group's charter supplies. */
export type Content<Of = GroupPacket> = Of extends GroupPacket ? Omit<Of, 'group' | 'at'> : never

export function packetIn<Given extends Content>(
  charter: Charter,
  content: Given,
): Given & { group: string; at: Position } {
  return { ...content, group: charter.group, at: positionOf(charter) }
}

export function encodePacket(packet: Packet): Buffer {
  return encodePayload({ kind: 'group', packet })
}

export function fitsEnvelope(packet: Packet): boolean {
  return Buffer.byteLength(JSON.stringify(packet)) <= MAX_PLAINTEXT_BYTES
}

/** The id of the message of which an envelope has a copy, if it has one. */
export function messageIn(envelope: string): string | undefined {
  const [msgId, suffix] = envelope.split('_')
  return suffix === undefined ? undefined : msgId
}

/** Puts packets in the outbox, from where they travel like any message. */
export class Post {
  private readonly lastQueued = new Recent<{ msgId: string; content: string }>(REMEMBERED)
  private readonly receipts = new Map<string, { to: string; packet: PacketOf<'receipt'> }>()
  private readonly queued: Quota

  constructor(private readonly parts: NodeParts) {
    this.queued = new Quota(parts.store, 'group-queued', QUEUED_PER_PEER)
    parts.outbox.finished.on(({ lane, msgId, to, bytes }) => {
      if (lane === 'group' && messageIn(msgId) === undefined) this.queued.release(to, bytes)
    })
    parts.store.rolledBack.on(() => this.receipts.clear())
  }

  /** Why nothing may go to a member: it is a contact that has been revoked, or is in conflict. */
  blockOn(peerId: string): MaepError | undefined {
    const contact = this.parts.contacts.get(peerId)
    return contact && blockOn(contact)
  }

  /** Gives the envelope's id, if there is one. A peer that asks and takes no answer must not fill the disk. */
  send(to: string, packet: Packet, plaintext = encodePacket(packet)): string | undefined {
    const { delivery, identity, contacts } = this.parts
    if (to === identity.peerId || this.blockOn(to)) return undefined
    if (!contacts.get(to) && contacts.members.groupsOf(to).length === 0) return undefined
    const room = packet.type === 'status' ? ROOM_FOR_STATUS : QUEUED_PER_PEER
    if (!fits(this.queued.of(to), plaintext.length, room)) return undefined
    this.queued.add(to, plaintext.length)
    return delivery.send({ to, kind: 'group', lane: 'group', ttlSec: PACKET_TTL_SEC, plaintext }).msgId
  }

  /** It leads back to the message, and is new even after a rollback. */
  newEnvelopeFor(msgId: string): string {
    return `${msgId}_${this.parts.runtime.random(8).toString('hex')}`
  }

  /** The caller has seen that the member is not blocked, and that its queue has room. */
  sendCopy(to: string, envelope: string, plaintext: Buffer, ttlSec: number): void {
    this.parts.delivery.send({ to, kind: 'group', lane: 'group', ttlSec, plaintext, msgId: envelope })
  }

  sendToAll(peerIds: readonly string[], packet: Packet): void {
    const plaintext = encodePacket(packet)
    for (const to of peerIds) this.send(to, packet, plaintext)
  }

  /** For what says where this node stands, of which a peer that is away needs no pile. */
  sendUnlessQueued(
    to: string,
    packet: PacketOf<'status' | 'ask' | 'charter' | 'recall' | 'dissent' | 'dismissal'>,
  ): void {
    const key = `${packet.type} ${packet.group} ${to}`
    const content = tagOf(JSON.stringify(packet))
    const last = this.lastQueued.get(key)
    if (last?.content === content && this.parts.outbox.pending(last.msgId)) return
    const msgId = this.send(to, packet)
    if (msgId) this.lastQueued.set(key, { msgId, content })
  }

  /** Receipts of one kind share a packet, in the commit that makes them true. */
  receipt(
    to: string,
    about: { group: string; charter?: Charter },
    outcome: Outcome,
    id?: string,
    details?: string,
  ): void {
    const { group, charter } = about
    const key = `${to} ${group} ${outcome} ${details}`
    if (this.receipts.size === 0) this.parts.store.beforeCommit(() => this.flush())
    const ids = this.receipts.get(key)?.packet.ids ?? []
    if (id !== undefined) ids.push(id)
    const at = charter && positionOf(charter)
    this.receipts.set(key, { to, packet: { type: 'receipt', group, at, outcome, ids, details } })
    if (ids.length === MAX_IDS_PER_ANSWER) this.flush()
  }

  private flush(): void {
    const receipts = [...this.receipts.values()]
    this.receipts.clear()
    for (const { to, packet } of receipts) this.send(to, packet)
  }
}
