import type { AnyContact } from '../contacts/contact.js'
import { speaksOnlyV1 } from '../contacts/versions.js'
import { hmacSha512Half } from '../crypto/primitives.js'
import { KEY_BYTES } from '../crypto/sizes.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { DEFAULT_MESSAGE_TTL_SEC } from '../wire/limits.js'
import { encodePayload } from '../wire/payload.js'
import { writePush } from '../wire/push.js'
import type { Delivery } from './delivery.js'
import type { Inbox } from './inbox.js'
import type { NativeMail } from './native-mail.js'
import type { Outbox } from './outbox.js'
import { expiryOf, type Outgoing } from './outgoing.js'

export interface Letter {
  body: unknown
  topic?: string
  ttlSec?: number
  /** Sending again with the same key gives the first message instead of a second. */
  idempotencyKey?: string
}

/** A short stand-in for text that may be private, or long, where a row's key or a comparison needs one. */
export function tagOf(text: string | Buffer): string {
  return hmacSha512Half(Buffer.alloc(KEY_BYTES), Buffer.from(text)).toString('base64url', 0, 18)
}

/** One-way messages: from an application into the outbox, and from contacts into the inbox. */
export class Mail {
  private readonly idempotent: Table<{ content: string; msgId: string }>
  private readonly forget: Plan

  constructor(
    private readonly parts: {
      store: Store
      schedule: Schedule
      delivery: Delivery
      outbox: Outbox
      inbox: Inbox
      nativeMail: NativeMail
      runtime: Runtime
    },
    private readonly retentionMs: number,
  ) {
    this.idempotent = new Table(parts.store, 'idempotency', { sealed: true })
    this.forget = parts.schedule.task('forget idempotency', (entry) => {
      const [key, msgId] = entry.split(' ') as [string, string]
      if (this.idempotent.get(key)?.msgId === msgId) this.idempotent.delete(key)
    })
    parts.delivery.consume('event', ({ contact, msgId, via, plaintext, remember }) => {
      parts.inbox.add({ msgId, from: contact.peerId, via, security: 'ratchet', plaintext })
      remember()
    })
  }

  /** The message is accepted once the store has committed. */
  send(contact: AnyContact, { body, topic, ttlSec = DEFAULT_MESSAGE_TTL_SEC, idempotencyKey }: Letter): Outgoing {
    const { delivery, outbox } = this.parts
    const plaintext = encodePayload({ kind: 'event', topic, body })
    if (speaksOnlyV1(contact)) this.assertPushable(contact, topic, body)
    const draft = { to: contact.peerId, kind: 'event', lane: 'mail', ttlSec, plaintext } as const
    if (idempotencyKey === undefined) return delivery.send(draft)

    const key = `${contact.peerId}/${tagOf(idempotencyKey)}`
    const content = tagOf(plaintext)
    const earlier = this.idempotent.get(key)
    // A key lasts as long as its message's receipt.
    const receipt = earlier && outbox.get(earlier.msgId)
    if (receipt && earlier.content === content) return receipt
    if (receipt) {
      throw new MaepError(
        'ERR_IDEMPOTENCY_CONFLICT',
        `That idempotency key belongs to message ${receipt.msgId}, which has other content. Use a new key.`,
      )
    }
    const entry = delivery.send(draft)
    this.idempotent.put(key, { content, msgId: entry.msgId })
    this.forget(`${key} ${entry.msgId}`, expiryOf(entry) + this.retentionMs)
    return entry
  }

  /** What v1 cannot carry is refused now, and not when the peer is next there. */
  private assertPushable(contact: AnyContact, topic: string | undefined, body: unknown): void {
    const { nativeMail, runtime } = this.parts
    nativeMail.wayTo(contact)
    const id = runtime.newId()
    try {
      writePush({ msgId: id, createdAt: runtime.now(), topic, body }, id)
    } catch (thrown) {
      const { symbol, details } = MaepError.from(thrown)
      throw new MaepError(symbol, `${contact.name} speaks only MAEP v1, which cannot carry this message. ${details}`)
    }
  }
}
