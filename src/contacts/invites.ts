import { digest } from '../crypto/digest.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { formatTime } from '../wire/fields.js'
import { INVITE_SECRET_BYTES } from '../wire/hello.js'
import { DAY, SECOND } from '../wire/limits.js'
import type { Audit } from './audit.js'
import type { Card, Reachability } from './card.js'
import type { Contact } from './contact.js'
import type { Contacts } from './contacts.js'
import type { Identity } from './identity.js'
import { encodeInviteToken } from './invite-token.js'

export const DEFAULT_INVITE_TTL_SEC = DAY / SECOND
/** An invite is remembered this long after it expires, so that a latecomer is told why it does not work. */
const REMEMBERED_MS = 7 * DAY

interface Invite {
  /** What the peer that redeems it will be called. */
  name?: string
  expiresAt: number
  redeemedBy?: string
}

/** The invites that this node gave out. Only a hash of each secret is kept. */
export class Invites {
  /** Fires inside the transaction. */
  readonly redeemed = new Signal<[inviteId: string, peerId: string]>()
  private readonly invites: Table<Invite>
  private readonly forget: Plan

  constructor(
    private readonly parts: {
      store: Store
      schedule: Schedule
      identity: Identity
      contacts: Contacts
      audit: Audit
      runtime: Runtime
    },
  ) {
    this.invites = new Table(parts.store, 'invite', { sealed: true })
    this.forget = parts.schedule.retention(this.invites)
  }

  create(
    { addresses, routes = [] }: Reachability,
    { name, ttlSec }: { name?: string; ttlSec?: number },
  ): { token: string; expiresAt: number } {
    const { identity, contacts, audit, runtime } = this.parts
    if (addresses.length + routes.length === 0) {
      throw new MaepError(
        'ERR_LISTEN',
        'Nobody could reach this node to redeem an invite. Start it with --listen, or join an invite of theirs.',
      )
    }
    if (name !== undefined) contacts.assertNameFree(name)
    const secret = runtime.random(INVITE_SECRET_BYTES)
    const expiresAt = runtime.now() + (ttlSec ?? DEFAULT_INVITE_TTL_SEC) * SECOND
    this.invites.put(idOf(secret), { name: name?.normalize(), expiresAt })
    this.forget(idOf(secret), expiresAt + REMEMBERED_MS)
    audit.record('invite.created', undefined, name)
    const token = encodeInviteToken({
      identityKey: identity.key.publicKey,
      peerId: identity.peerId,
      secret,
      expiresAt,
      addresses,
      routes,
    })
    return { token, expiresAt }
  }

  /** Cheap, so that it can go before any work on a stranger's behalf. */
  assertKnown(secret: Buffer): Invite {
    const invite = this.invites.get(idOf(secret))
    if (!invite) throw unusable('is not known to the node that it names')
    return invite
  }

  /** Makes the card's owner a contact. It may come again only while it lacks our card: then our answer was lost. */
  redeem(secret: Buffer, card: Card, holdsOurCard: boolean): Contact {
    const { contacts, audit, runtime } = this.parts
    const inviteId = idOf(secret)
    const invite = this.assertKnown(secret)
    if (invite.redeemedBy !== undefined) {
      const contact = invite.redeemedBy === card.peerId && !holdsOurCard ? contacts.active(card.peerId) : undefined
      if (!contact || invite.expiresAt <= runtime.now()) throw unusable('has already been used')
      return contact
    }
    if (invite.expiresAt <= runtime.now()) throw unusable(`expired at ${formatTime(invite.expiresAt)}`)
    // Importing such a card would block the contact that it imitates, which is not for a guest to do.
    if (contacts.contradictedBy(card)) {
      throw new MaepError(
        'ERR_CONTACT_CONFLICTED',
        'Your card contradicts a contact of the inviter, who must remove that first.',
      )
    }
    const known = contacts.get(card.peerId)
    if (known && !contacts.active(card.peerId)) {
      throw new MaepError(
        'ERR_UNAUTHORIZED',
        'The inviter has blocked this node, and must remove it from its contacts first.',
      )
    }
    const contact = contacts.import(card, { name: contacts.freeName(card.peerId, invite.name ?? known?.name) })
    this.invites.put(inviteId, { ...invite, redeemedBy: card.peerId })
    audit.record('invite.redeemed', card.peerId, contact.name)
    this.redeemed.emit(inviteId, card.peerId)
    return contact
  }

  /** The name of whoever will come by an invite. */
  guestName(inviteId: string): string | undefined {
    return this.invites.get(inviteId)?.name
  }

  /** The ids of the invites that still wait for a peer of this name. */
  async openFor(name: string): Promise<string[]> {
    const now = this.parts.runtime.now()
    const ids = []
    for await (const [id, invite] of this.invites.entries()) {
      if (invite.name === name.normalize() && invite.redeemedBy === undefined && invite.expiresAt > now) ids.push(id)
    }
    return ids
  }
}

function idOf(secret: Buffer): string {
  return digest('maep-invite', secret).toString('hex', 0, 16)
}

function unusable(why: string): MaepError {
  return new MaepError('ERR_INVITE_INVALID', `The invite ${why}. Ask for a new one.`)
}
