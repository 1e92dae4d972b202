import type { Audit } from '../contacts/audit.js'
import { readCard, type Card } from '../contacts/card.js'
import type { Contact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import type { Invites } from '../contacts/invites.js'
import { RateLimit } from '../runtime/rate-limit.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { OwnCard } from '../sessions/own-card.js'
import type { Store } from '../store/store.js'
import { hasSymbol, MaepError } from '../wire/errors.js'
import {
  DATA_PUSH,
  decodeHello,
  encodeHello,
  GROUPS,
  negotiate,
  PROTOCOL_VERSION,
  UNSIGNED_ENVELOPES,
  type Hello,
} from '../wire/hello.js'
import { HOUR, SECOND } from '../wire/limits.js'
import type { Terms } from './channel.js'
import type { Hearing } from './porch.js'
import type { Transport } from './transport.js'

const HELLOS_PER_PEER = { burst: 128, refillMs: SECOND / 10 }
/** For each invite, whose holder can make as many identities as it likes. Checking a card costs two signatures. */
const REDEMPTIONS = { burst: 32, refillMs: SECOND }
/** A downgrade is worth an alert, and not one at every hello. */
const DOWNGRADE_ALERTS = { burst: 2, refillMs: HOUR }

export interface GreeterParts {
  store: Store
  contacts: Contacts
  invites: Invites
  ownCard: OwnCard
  audit: Audit
  runtime: Runtime
}

/** An invite that we are redeeming. */
export interface Joining {
  secret: Buffer
  card: unknown
  name?: string
}

/** The part that groups have in a hello between contacts. */
export interface KeyPackageExchange {
  /** Gives a promise if there are key packages to make first. It never rejects. */
  prepare(peerId: string): Promise<void> | undefined
  offerTo(peerId: string): string[] | undefined
  /** `keyPackages` is absent if the contact has not announced groups. */
  greeted(peerId: string, keyPackages: string[] | undefined): void
}

/** Both halves of hello (MAEP v2 §6.3), which is also where strangers are turned away and invites are redeemed. */
export class Greeter {
  /** A contact has said which edition of our card it holds. */
  readonly cardHeld = new Signal<[Contact, issuedAt: number]>()
  /** Groups are announced once this is set. */
  keyPackages?: KeyPackageExchange
  /** Gives what hears a peer that knocks, unless it is to be turned away. */
  onKnock?: (peerId: string, knock: unknown) => Hearing | undefined
  private readonly helloRate: RateLimit
  private readonly redemptionRate: RateLimit
  private readonly downgradeRate: RateLimit
  /** Invites that we are redeeming, by inviter. The inviter may dial us before we have read its answer. */
  private readonly joins = new Map<string, Promise<unknown>>()

  constructor(
    private readonly parts: GreeterParts,
    private readonly alwaysSign: boolean,
  ) {
    this.helloRate = new RateLimit(parts.runtime, HELLOS_PER_PEER)
    this.redemptionRate = new RateLimit(parts.runtime, REDEMPTIONS)
    this.downgradeRate = new RateLimit(parts.runtime, DOWNGRADE_ALERTS)
  }

  get capabilities(): string[] {
    return this.alwaysSign ? [DATA_PUSH] : [DATA_PUSH, UNSIGNED_ENVELOPES]
  }

  /** What has to be done before a hello to a contact, or to an inviter, if anything has. */
  prepare(peerId: string, joining?: Joining): Promise<void> | undefined {
    return joining || this.parts.contacts.active(peerId) ? this.keyPackages?.prepare(peerId) : undefined
  }

  /** The listener's half. It gives terms only to a contact, or to a member of a shared group. */
  async answer(
    peerId: string,
    bytes: Uint8Array,
    transport: Transport,
  ): Promise<{ reply: Buffer; terms?: Terms; hearing?: Hearing }> {
    const { store, contacts, ownCard, runtime } = this.parts
    const receivedAt = runtime.now()
    try {
      if (!this.helloRate.take(peerId)) throw new MaepError('ERR_RATE_LIMITED', 'Too many hellos.')
      const theirs = decodeHello(bytes)
      if (!theirs.inviteSecret) await this.joins.get(peerId)
      const version = this.agree(peerId, theirs)
      if (theirs.knock !== undefined) {
        const hearing = transport.endToEnd ? this.onKnock?.(peerId, theirs.knock) : undefined
        if (!hearing) throw notAContact()
        return { reply: encodeHello({ ...this.ours(), negotiatedProtocol: version }), hearing }
      }
      const contact = theirs.inviteSecret
        ? this.redeem(peerId, theirs.inviteSecret, theirs)
        : contacts.reachable(peerId)
      if (!contact) throw notAContact()
      const card = theirs.inviteSecret && ownCard.for(peerId)
      if (card) await store.committed()
      const terms = this.conclude(contact, theirs, transport, receivedAt)
      const preparing = terms.withoutGroups ? undefined : this.prepare(peerId)
      if (preparing) await preparing
      const groups = terms.withoutGroups ? undefined : this.aboutGroups(peerId)
      return { reply: encodeHello({ ...this.ours(peerId), ...groups, negotiatedProtocol: version, card }), terms }
    } catch (thrown) {
      const error = MaepError.from(thrown)
      runtime.log[hasSymbol(error, 'ERR_INTERNAL') ? 'error' : 'debug'](
        { peer_id: peerId, err: error },
        'hello refused',
      )
      return { reply: encodeHello({ ...this.ours(), error: forPeer(error) }) }
    }
  }

  /** The dialer's half. */
  greet(
    peerId: string,
    transport: Transport,
    joining?: Joining,
  ): { hello(): Buffer; accept(reply: Uint8Array): Promise<Terms> } {
    const { store, contacts, audit, runtime } = this.parts
    let sentAt = 0
    return {
      hello: () => {
        sentAt = runtime.now()
        const ours = { ...this.ours(peerId), ...this.aboutGroups(peerId) }
        if (!joining) return encodeHello(ours)
        // To the inviter, a card that we hold means that its answer has come. A member's does not.
        const heldCardIssuedAt = contacts.get(peerId)?.card.issuedAt
        return encodeHello({ ...ours, heldCardIssuedAt, inviteSecret: joining.secret, card: joining.card })
      },
      accept: async (reply) => {
        const midway = (sentAt + runtime.now()) / 2
        const theirs = decodeHello(reply)
        const version = this.agree(peerId, theirs)
        if (theirs.error) throw explainRejection(theirs.error, joining ? undefined : contacts.get(peerId))
        if ((theirs.negotiatedProtocol ?? version) !== version) {
          const details = `We negotiated v${version} and the peer v${theirs.negotiatedProtocol}.`
          audit.alert('protocol.mismatch', peerId, details)
          throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', details)
        }
        if (joining) {
          contacts.import(this.cardOf(peerId, theirs.card), { name: joining.name })
          await store.committed()
        }
        return this.conclude(this.peer(peerId), theirs, transport, midway)
      },
    }
  }

  /** The dialer's half of a knock. */
  knock(knock: unknown): { hello(): Buffer; accept(reply: Uint8Array): void } {
    return {
      hello: () => encodeHello({ ...this.ours(), knock }),
      accept(reply) {
        const { error } = decodeHello(reply)
        if (error) throw error
      },
    }
  }

  /** Throws the reason if no link to the peer may be made. */
  peer(peerId: string): Contact {
    const { contacts } = this.parts
    return contacts.reachable(peerId) ?? (contacts.resolveActive(peerId) as Contact)
  }

  /** The terms with a contact that cannot be asked, because a third party stands between us. */
  termsByCard({ card, clockOffsetMs = 0 }: Contact): Terms {
    negotiate(this.ours(), { protocolMin: card.minProtocol, protocolMax: card.maxProtocol, capabilities: [] })
    return { signed: true, clockOffsetMs }
  }

  /** Holds the inviter's hellos until `join` has settled. */
  async whileJoining<Result>(peerId: string, join: Promise<Result>): Promise<Result> {
    this.joins.set(
      peerId,
      join.catch(() => {}),
    )
    try {
      return await join
    } finally {
      this.joins.delete(peerId)
    }
  }

  /** What a hello says of groups. A listener says it only to a dialer that has. */
  private aboutGroups(peerId: string): Partial<Hello> | undefined {
    const { keyPackages } = this
    return keyPackages && { capabilities: [...this.capabilities, GROUPS], keyPackages: keyPackages.offerTo(peerId) }
  }

  private ours(peerId?: string): Hello {
    const { contacts, runtime } = this.parts
    return {
      protocolMin: PROTOCOL_VERSION,
      protocolMax: PROTOCOL_VERSION,
      capabilities: this.capabilities,
      time: runtime.now(),
      heldCardIssuedAt:
        peerId === undefined ? undefined : (contacts.get(peerId) ?? contacts.members.get(peerId))?.card.issuedAt,
    }
  }

  private agree(peerId: string, theirs: Hello): number {
    const { contacts, runtime } = this.parts
    const contact = contacts.active(peerId)
    const isDowngrade = theirs.protocolMax < (contact?.offeredProtocol ?? 0)
    if (contact && (!isDowngrade || this.downgradeRate.take(peerId)))
      runtime.run(() => contacts.noteOfferedProtocol(contact, theirs.protocolMax))
    return negotiate(this.ours(), theirs)
  }

  private redeem(peerId: string, secret: Buffer, { card, heldCardIssuedAt }: Hello): Contact {
    this.parts.invites.assertKnown(secret)
    if (!this.redemptionRate.take(secret.toString('hex')))
      throw new MaepError('ERR_RATE_LIMITED', 'That invite has been tried too often. Try again.')
    return this.parts.invites.redeem(secret, this.cardOf(peerId, card), heldCardIssuedAt !== undefined)
  }

  private cardOf(peerId: string, value: unknown): Card {
    const card = readCard(value, this.parts.runtime.now())
    if (card.peerId !== peerId)
      throw new MaepError('ERR_PEER_ID_MISMATCH', 'The card is not that of the peer that sent it.')
    return card
  }

  private conclude(contact: Contact, theirs: Hello, transport: Transport, ourTime: number): Terms {
    const { heldCardIssuedAt, capabilities, time } = theirs
    if (heldCardIssuedAt !== undefined) this.parts.runtime.run(() => this.cardHeld.emit(contact, heldCardIssuedAt))
    const mayOmitSignature =
      transport.endToEnd === true && !this.alwaysSign && capabilities.includes(UNSIGNED_ENVELOPES)
    const clockOffsetMs = Math.round((time ?? ourTime) - ourTime)
    this.parts.runtime.run(() => this.parts.contacts.noteClockOffset(contact.peerId, clockOffsetMs))
    const withoutGroups = !capabilities.includes(GROUPS)
    const keyPackages = withoutGroups ? undefined : (theirs.keyPackages ?? [])
    if (!contact.memberOnly) this.parts.runtime.run(() => this.keyPackages?.greeted(contact.peerId, keyPackages))
    return { signed: !mayOmitSignature, clockOffsetMs, withoutGroups }
  }
}

export function notAContact(): MaepError {
  return new MaepError('ERR_UNAUTHORIZED', 'You are not a contact of this node.')
}

/** Our own troubles name our files, which are no business of a peer. */
export function forPeer(error: MaepError): MaepError {
  const isLocal = ['ERR_STORAGE', 'ERR_STORE_FORMAT', 'ERR_CLOSED', 'ERR_INTERNAL'].includes(error.symbol)
  return isLocal ? new MaepError('ERR_RATE_LIMITED', 'The recipient cannot store anything just now.') : error
}

function explainRejection(error: MaepError, contact: Contact | undefined): MaepError {
  if (!contact || error.symbol !== 'ERR_UNAUTHORIZED') return new MaepError(error.symbol, error.details)
  return new MaepError(
    'ERR_UNAUTHORIZED',
    `${contact.name} does not have this node as a contact. Have it import your card, or pair with "maepd invite", and send again.`,
  )
}
