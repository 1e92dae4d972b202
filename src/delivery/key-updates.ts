import { readCard } from '../contacts/card.js'
import type { Contact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import type { Runtime } from '../runtime/runtime.js'
import type { OwnCard } from '../sessions/own-card.js'
import type { Sessions } from '../sessions/sessions.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { MAX_TTL_SEC } from '../wire/limits.js'
import { encodePayload } from '../wire/payload.js'
import type { Delivery } from './delivery.js'
import type { Greeter } from './greeter.js'
import type { Outbox } from './outbox.js'

/** Between the contacts of one announcement, each of which costs a signature and perhaps a dial. */
const ANNOUNCEMENT_INTERVAL_MS = 20

/**
 * Keeps each contact's copy of our card current, and ours of theirs. An update is queued like any message, so it
 * waits for a contact that is away. One that is lost all the same is noticed at the next hello.
 */
export class KeyUpdates {
  /** The last update that was queued for each contact. */
  private readonly announced: Table<{ msgId: string; issuedAt: number }>
  private announcements = 0

  constructor(
    private readonly parts: {
      store: Store
      contacts: Contacts
      sessions: Sessions
      ownCard: OwnCard
      greeter: Greeter
      outbox: Outbox
      delivery: Delivery
      runtime: Runtime
    },
  ) {
    const { store, contacts, sessions, ownCard, greeter, delivery, runtime } = parts
    this.announced = new Table(store, 'announced-card')
    ownCard.changed.on(() => store.afterCommit(() => runtime.run(() => this.announceToAll())))
    sessions.oneTimePrekeySpent.on((contact) => this.announce(contact))
    greeter.cardHeld.on((contact, issuedAt) => this.reconcile(contact, issuedAt))
    contacts.removed.on(({ peerId }) => this.announced.delete(peerId))
    delivery.consume('key_update', ({ contact, payload }) =>
      contacts.refresh(contact, readCard(payload.card, runtime.now())),
    )
  }

  private async announceToAll(): Promise<void> {
    const { contacts, ownCard, runtime } = this.parts
    const announcement = ++this.announcements
    for await (const { peerId } of contacts.allReachable()) {
      if (announcement !== this.announcements) return
      const contact = contacts.reachable(peerId)
      if (!contact || this.announced.get(peerId)?.issuedAt === ownCard.issuedAt) continue
      this.announce(contact)
      await runtime.sleep(ANNOUNCEMENT_INTERVAL_MS)
    }
  }

  private reconcile(contact: Contact, heldIssuedAt: number): void {
    const { ownCard, outbox, runtime } = this.parts
    if (heldIssuedAt > ownCard.issuedAt && heldIssuedAt < runtime.now()) ownCard.reissue()
    if (heldIssuedAt >= ownCard.issuedAt) return
    const last = this.announced.get(contact.peerId)
    if (last?.issuedAt !== ownCard.issuedAt || !outbox.pending(last.msgId)) this.announce(contact)
  }

  private announce({ peerId, card }: Contact): void {
    const { ownCard, outbox, delivery } = this.parts
    if (!card.prekeyBundle) return
    const last = this.announced.get(peerId)
    if (last) outbox.fail(last.msgId, new MaepError('ERR_CANCELLED', 'A newer card replaced it.'))
    const plaintext = encodePayload({ kind: 'key_update', card: ownCard.for(peerId) })
    const { msgId } = delivery.send({ to: peerId, kind: 'key_update', lane: 'control', ttlSec: MAX_TTL_SEC, plaintext })
    this.announced.put(peerId, { msgId, issuedAt: ownCard.issuedAt })
  }
}
