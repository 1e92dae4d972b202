import { isRoute, readCard } from '../contacts/card.js'
import { identityKeyOf, type Contact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { OwnCard } from '../sessions/own-card.js'
import type { Store } from '../store/store.js'
import type { ContactDirectory, Destination } from './transport.js'

/** What transports may know of the contacts. */
export function contactDirectory(parts: {
  destinationOf(contact: Contact): Destination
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
  contacts.moved.on(() => store.afterCommit(() => changed.emit()))
  ownCard.changed.on(() => store.afterCommit(() => cardChanged.emit()))
  return {
    changed,
    cardChanged,
    has(peerId) {
      try {
        return contacts.reachable(peerId) !== undefined
      } catch {
        // The store is being reopened.
        return false
      }
    },
    async list() {
      const peerIds = []
      for await (const contact of contacts.allReachable()) peerIds.push(contact.peerId)
      return peerIds
    },
    get(peerId) {
      const contact = contacts.reachable(peerId)
      return contact && parts.destinationOf(contact)
    },
    offerCard(value) {
      const card = readCard(value, runtime.now())
      const contact = contacts.reachable(card.peerId)
      if (contact && card.issuedAt > contact.card.issuedAt) contacts.refresh(contact, card)
    },
    publicCard: () => ownCard.public(),
  }
}

/** The `routes` setting: for a contact's name or peer id, multiaddrs and URLs to try before those on its card. */
export type ExtraRoutes = Readonly<Record<string, readonly string[]>>

export function destinationOf(contact: Contact, extraRoutes: ExtraRoutes): Destination {
  const { peerId, name, card } = contact
  const extra = [name, peerId].flatMap((key) => (Object.hasOwn(extraRoutes, key) ? (extraRoutes[key] ?? []) : []))
  const addresses = extra
    .filter((way) => !isRoute(way))
    .map((way) => `${way.replace(`/p2p/${peerId}`, '')}/p2p/${peerId}`)
  return {
    peerId,
    identityKey: identityKeyOf(contact),
    addresses: [...addresses, ...card.addresses],
    mailboxes: card.mailboxes,
    routes: [...extra.filter(isRoute), ...(card.routes ?? [])],
  }
}
