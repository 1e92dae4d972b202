// Which MAEP a contact is spoken to in. It only ever moves up, because v1 has no end-to-end session.
import { PROTOCOL_VERSION } from '../wire/hello.js'
import type { Card } from './card.js'
import type { AnyContact } from './contact.js'

/** Such a card has no prekeys. Its owner may have offered v2 since, in a hello. */
export function isV1Card(card: Card): boolean {
  return card.maxProtocol < PROTOCOL_VERSION
}

/** Whether it is a MAEP contact that has never offered v2, on a card or in a hello. */
export function speaksOnlyV1(contact: AnyContact | undefined): boolean {
  if (!contact || 'url' in contact) return false
  return isV1Card(contact.card) && (contact.offeredProtocol ?? 0) < PROTOCOL_VERSION
}
