import type { Letter } from '../delivery/mail.js'
import { expiryOf, isPending, type Outgoing } from '../delivery/outgoing.js'
import type { Plan } from '../store/schedule.js'
import { MaepError } from '../wire/errors.js'
import { DEFAULT_MESSAGE_TTL_SEC, SECOND } from '../wire/limits.js'
import { encodePayload } from '../wire/payload.js'
import { peersOf, seatOf } from './charter.js'
import { hasEnded, hasKeys, type Group } from './group.js'
import { MAX_MESSAGE_BYTES, patienceMs } from './limits.js'
import type { Machinery } from './machinery.js'
import type { PacketOf } from './packets.js'
import { encodePacket, messageIn, packetIn } from './post.js'
import type { Copy, Sent } from './receipts.js'

/** A member that holds a message answers when it can. It is only sent again in case the member has lost it. */
const HELD_PATIENCE = 6
const WAITS = {
  keys: 'This node waits for the keys of the current epoch.',
  held: 'The member has it, and has not opened it yet.',
  again: 'The member cannot read the epoch that it was sent in.',
  spent: 'The member has no key for it, because one of the two was restored from a backup.',
  unknown: 'The member does not know the group yet.',
}

/** What MLS signs beside the content, so that no other id can be given to it. */
export function labelOf(msgId: string, n: number): string {
  return `${msgId} ${n}`
}

/**
 * Encrypts a message once, and queues that ciphertext for each member. The content stays until each has said that it
 * is in its inbox, so a member that turns out not to have the keys gets it again in a later epoch.
 */
export class Sender {
  /** By group, the messages that wait for this node's own keys. The schedule would get to them too, but later. */
  private readonly awaitingKeys = new Map<string, Set<string>>()
  private readonly planRetry: Plan

  constructor(private readonly parts: Machinery) {
    const { schedule, outbox, receipts, turns, runtime } = parts
    this.planRetry = schedule.task('retry group message', (msgId) => {
      const sent = receipts.get(msgId)
      if (!sent || this.dueFor(sent).length === 0) return
      // The retry is not part of this transaction, so a crash must find another plan.
      this.planRetry(msgId, runtime.now() + patienceMs(HELD_PATIENCE))
      runtime.run(() => turns.take(sent.group, () => this.retry(sent, this.dueFor(sent))))
    })
    outbox.finished.on((entry) => entry.lane === 'group' && this.onEnvelopeFinished(entry))
  }

  async send(group: Group, letter: Letter): Promise<Sent> {
    const { receipts, tally, mls, identity, runtime } = this.parts
    const { body, topic, ttlSec = DEFAULT_MESSAGE_TTL_SEC, idempotencyKey } = letter
    const content = encodePayload({ kind: 'event', topic, body })
    if (content.length > MAX_MESSAGE_BYTES) {
      throw new MaepError(
        'ERR_PAYLOAD_TOO_LARGE',
        `The payload is ${content.length} bytes and the limit in a group is ${MAX_MESSAGE_BYTES}. Send it in parts.`,
      )
    }
    const earlier = idempotencyKey === undefined ? undefined : receipts.earlier(group.id, idempotencyKey, content)
    if (earlier) return earlier
    receipts.assertRoom(group.id, content.length)

    const { id, name: groupName, epoch } = group.charter
    const members = peersOf(group.charter).filter((peerId) => peerId !== identity.peerId)
    const [msgId, n] = [runtime.newId(), tally.highest(group.id, identity.peerId) + 1]
    const sealed = hasKeys(group) ? await mls.seal(group.id, id, content, labelOf(msgId, n)) : undefined
    const draft = { msgId, group: group.id, groupName, epoch, members, n, createdAt: runtime.now(), ttlSec }
    const sent = receipts.add(draft, content, idempotencyKey)
    tally.note(group.id, identity.peerId, n)
    this.dispatch(group, sent, members, sealed)
    return sent
  }

  /** Sends what has waited for this node to get its keys, or fails it if the node never will. */
  async flush(group: Group): Promise<void> {
    const { receipts } = this.parts
    const waiting = this.awaitingKeys.get(group.id)
    if (!waiting || !(hasKeys(group) || hasEnded(group))) return
    this.awaitingKeys.delete(group.id)
    for (const sent of [...waiting].flatMap((msgId) => receipts.get(msgId) ?? [])) {
      const queued = sent.members.filter((peerId) => receipts.copyOf(sent.msgId, peerId)?.state === 'queued')
      await this.retry(sent, queued)
    }
  }

  /** Gives whether the member lacks a key of this very epoch, which only a new epoch mends. */
  onReceipt(from: string, { group, outcome, ids, details, at }: PacketOf<'receipt'>): boolean {
    const { receipts, register, outbox } = this.parts
    let waits = false
    for (const sent of ids.flatMap((msgId) => receipts.get(msgId) ?? [])) {
      const copy = sent.group === group ? receipts.copyOf(sent.msgId, from) : undefined
      if (!copy || copy.state === 'delivered' || copy.state === 'failed') continue
      // A late word corrects `expired`, which only meant "no word".
      if (outcome === 'delivered') receipts.set(sent, from, { state: 'delivered', tries: copy.tries })
      else if (outcome === 'refused')
        receipts.fail(sent, from, new MaepError('ERR_UNAUTHORIZED', details ?? 'It was refused.'))
      else if (isPending(copy)) {
        this.wait(sent, from, { state: 'queued', tries: copy.tries, details: WAITS[outcome] }, copy.tries - 1)
        // A member that asks again and acknowledges nothing must not have an envelope queued for each time.
        if (copy.envelope) outbox.fail(copy.envelope, new MaepError('ERR_CANCELLED', 'It will be sent anew.'))
        waits = true
      }
    }
    return waits && outcome === 'spent' && at?.id === register.get(group)?.charter.id
  }

  private dueFor({ msgId, members }: Sent): string[] {
    const { receipts, runtime } = this.parts
    if (!receipts.contentOf(msgId)) return []
    return members.filter((peerId) => (receipts.copyOf(msgId, peerId)?.due ?? Infinity) <= runtime.now())
  }

  private async retry(sent: Sent, members: readonly string[]): Promise<void> {
    const { receipts, register, mls } = this.parts
    const { msgId, n, epoch } = sent
    const group = register.get(sent.group)
    const entitled = members.filter((peerId) => {
      const since = group && !hasEnded(group) ? seatOf(group.charter, peerId)?.since.epoch : undefined
      if (since !== undefined && since <= epoch) return true
      const who = group && !hasEnded(group) ? 'The member' : 'This node'
      // One that holds it may still come to open it.
      const copy = receipts.copyOf(msgId, peerId)
      if (copy?.state === 'stored') receipts.set(sent, peerId, { ...copy, due: undefined })
      else receipts.fail(sent, peerId, new MaepError('ERR_UNAUTHORIZED', `${who} is no longer in the group.`))
      return false
    })
    const content = receipts.contentOf(msgId)
    if (!group || !content || entitled.length === 0) return
    const sealed = hasKeys(group) ? await mls.seal(group.id, group.charter.id, content, labelOf(msgId, n)) : undefined
    const pending = entitled.filter((peerId) => isPending(receipts.copyOf(msgId, peerId) as Copy))
    this.dispatch(group, sent, pending, sealed)
  }

  /** One transaction has the turned ratchet and every copy. */
  private dispatch(group: Group, sent: Sent, members: readonly string[], sealed?: { mls: string; keep(): void }): void {
    const { receipts, post, delivery, runtime } = this.parts
    const { msgId: id, n } = sent
    const ttlSec = Math.max(1, Math.ceil((expiryOf(sent) - runtime.now()) / SECOND))
    const packet = sealed && encodePacket(packetIn(group.charter, { type: 'message', id, n, mls: sealed.mls }))
    sealed?.keep()
    if (!packet) this.awaitingKeys.set(group.id, (this.awaitingKeys.get(group.id) ?? new Set<string>()).add(id))
    for (const peerId of members) {
      const tries = (receipts.copyOf(id, peerId)?.tries ?? 0) + 1
      const obstacle =
        post.blockOn(peerId) ?? (delivery.hasRoom(peerId, 'group', packet?.length ?? 0) ? undefined : full())
      if (obstacle) receipts.fail(sent, peerId, obstacle)
      else if (!packet) this.wait(sent, peerId, { state: 'queued', tries, details: WAITS.keys }, tries)
      else {
        const envelope = post.newEnvelopeFor(id)
        receipts.set(sent, peerId, { state: 'sent', envelope, tries })
        post.sendCopy(peerId, envelope, packet, ttlSec)
      }
    }
  }

  private onEnvelopeFinished({ msgId: envelope, to, state, error }: Outgoing): void {
    const { receipts } = this.parts
    const msgId = messageIn(envelope)
    const sent = msgId === undefined ? undefined : receipts.get(msgId)
    const copy = sent && receipts.copyOf(sent.msgId, to)
    if (!sent || copy?.envelope !== envelope) return
    const { tries } = copy
    if (state === 'delivered')
      this.wait(sent, to, { state: 'stored', tries, details: WAITS.held }, HELD_PATIENCE + tries - 1)
    else receipts.fail(sent, to, MaepError.fromJSON(error))
  }

  private wait(sent: Sent, peerId: string, copy: Copy, patience: number): void {
    const due = this.parts.runtime.now() + patienceMs(patience)
    this.parts.receipts.set(sent, peerId, { ...copy, due })
    this.planRetry(sent.msgId, due)
  }
}

function full(): MaepError {
  return new MaepError(
    'ERR_OUTBOX_FULL',
    'Too much already waits for this member. Raise the outbox limits, or remove it.',
  )
}
