import { readCard } from '../contacts/card.js'
import { blockOn, type Contacts } from '../contacts/contacts.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { OwnCard } from '../sessions/own-card.js'
import type { Store } from '../store/store.js'
import type { ContactDirectory } from './transport.js'

/** What transports may know of the contacts. */
export function contactDirectory(parts: {
  store: Store
  contacts: Contacts
  ownCard: OwnCard
  runtime: Runtime
}): ContactDirectory {
  const { store, contacts, ownCard, runtime } = parts
  const changed = new Signal()
  const cardChanged = new Signal()
  contacts.admitted.on(() => store.afterCommit(() => changed.emit()))
  contacts.blocked.on(() => store.afterCommit(() => changed.emit()))
  ownCard.changed.on(() => store.afterCommit(() => cardChanged.emit()))
  return {
    changed,
    cardChanged,
    has(peerId) {
      try {
        return contacts.active(peerId) !== undefined
      } catch {
        // The store is being reopened.
        return false
      }
    },
    async list() {
      const peerIds = []
      for await (const contact of contacts.all()) if (!blockOn(contact)) peerIds.push(contact.peerId)
      return peerIds
    },
    offerCard(value) {
      const card = readCard(value, runtime.now())
      const contact = contacts.active(card.peerId)
      if (contact && card.issuedAt > contact.card.issuedAt) contacts.refresh(contact, card)
    },
    publicCard: () => ownCard.public(),
  }
}
