import type { Audit } from '../../contacts/audit.js'
import type { Contact } from '../../contacts/contact.js'
import type { Contacts } from '../../contacts/contacts.js'
import { speaksOnlyV1 } from '../../contacts/versions.js'
import { RateLimit } from '../../runtime/rate-limit.js'
import type { Runtime } from '../../runtime/runtime.js'
import { MaepError } from '../../wire/errors.js'
import { PROTOCOL_VERSION } from '../../wire/hello.js'
import { HOUR } from '../../wire/limits.js'

/** A downgrade is worth an alert, and not one at every stream. */
const ALERTS_PER_PEER = { burst: 2, refillMs: HOUR }

/** Who may use v1: an active contact that has never offered v2. */
export class Versions {
  private readonly alertRate: RateLimit

  constructor(private readonly parts: { contacts: Contacts; audit: Audit; runtime: Runtime }) {
    this.alertRate = new RateLimit(parts.runtime, ALERTS_PER_PEER)
  }

  allows(peerId: string): boolean {
    return speaksOnlyV1(this.parts.contacts.active(peerId))
  }

  /** For a peer that has opened a v1 stream. */
  admit(peerId: string): Contact {
    const contact = this.parts.contacts.active(peerId)
    if (!contact) throw new MaepError('ERR_UNAUTHORIZED', 'You are not a contact of this node.')
    if (speaksOnlyV1(contact)) return contact
    this.alert(peerId, 'It has offered v2 before, and was refused on v1.')
    throw v2Only()
  }

  /** Records the highest version in a v1 hello, which moves up a contact that speaks both. Gives whether it stays on v1. */
  noteOffer(peerId: string, version: number): boolean {
    const { contacts } = this.parts
    const contact = contacts.active(peerId)
    if (contact && speaksOnlyV1(contact)) contacts.noteOfferedProtocol(contact, Math.min(version, PROTOCOL_VERSION))
    return this.allows(peerId)
  }

  noteNoV2(peerId: string): void {
    if (this.parts.contacts.active(peerId) && !this.allows(peerId))
      this.alert(peerId, 'It has offered v2 before, and does not speak it now. It was not tried on v1.')
  }

  private alert(peerId: string, details: string): void {
    if (this.alertRate.take(peerId)) this.parts.audit.alert('protocol.downgrade', peerId, details)
  }
}

export function v2Only(): MaepError {
  return new MaepError('ERR_UNSUPPORTED_PROTOCOL', 'You have offered MAEP v2, so this node does not speak v1 with you.')
}
