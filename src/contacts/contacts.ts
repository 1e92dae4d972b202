import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { PROTOCOL_VERSION } from '../wire/hello.js'
import type { Audit } from './audit.js'
import type { Card } from './card.js'
import {
  blockOn,
  identityKeyOf,
  isHandle,
  isNativeId,
  schemeOf,
  type AnyContact,
  type Contact,
  type NativeContact,
  type TrustState,
} from './contact.js'
import { Members } from './members.js'
import { NameBook } from './name-book.js'
import { fingerprintOf, NODE_ID_PREFIX } from './peer-id.js'
import { isV1Card, speaksOnlyV1 } from './versions.js'

/** A smaller change in a clock offset is the network's doing, and not worth a write. */
const CLOCK_NOISE_MS = 2000

/** Whom this node knows, and how far it trusts each. Signals fire inside the transaction that caused them. */
export class Contacts {
  readonly cardAccepted = new Signal<[Contact]>()
  /** Its new card has other ways to reach it. */
  readonly moved = new Signal<[peerId: string]>()
  /** A contact that spoke only v1 has offered v2, or has followed that offer with a card. */
  readonly movedUp = new Signal<[peerId: string]>()
  /** Traffic with the peer must end now: it was revoked or removed, or is in conflict. */
  readonly blocked = new Signal<[peerId: string, reason: MaepError]>()
  readonly removed = new Signal<[Pick<AnyContact, 'peerId'>]>()
  /** Traffic with a peer may begin, or begin again. */
  readonly admitted = new Signal()
  /** The way to a member of a group has become known. */
  readonly introduced = new Signal<[peerId: string]>()
  readonly members: Members
  private readonly byPeerId: Table<Contact>
  private readonly nativeById: Table<NativeContact & { secret?: string }>
  private readonly names: NameBook
  private readonly byHandle: Table<string>
  private readonly byUuid: Table<string>
  private readonly total: Table<number>

  constructor(
    store: Store,
    private readonly audit: Audit,
    private readonly runtime: Runtime,
    private readonly ownPeerId: string,
  ) {
    this.members = new Members(store)
    this.byPeerId = new Table(store, 'contact', { cache: 2048 })
    this.nativeById = new Table(store, 'native-contact', { sealed: true, cache: 1024 })
    this.names = new NameBook(store, runtime.random, (id) => this.nativeById.get(id))
    this.byHandle = new Table(store, 'contact-handle', { cache: 1024 })
    this.byUuid = new Table(store, 'contact-uuid')
    this.total = new Table(store, 'contact-count', { cache: 1 })
  }

  get count(): number {
    return this.total.get('') ?? 0
  }

  /** MAEP contacts only, like `active` and `all`, so that nothing of MAEP's can come to deal with a native one. */
  get(peerId: string): Contact | undefined {
    return this.byPeerId.get(peerId)
  }

  /** The contact, unless it is unknown or blocked. */
  active(peerId: string): Contact | undefined {
    const contact = this.get(peerId)
    return contact && !blockOn(contact) ? contact : undefined
  }

  /** Like `active`, and also a member of a group that is no contact. It is for links and sessions, never for rights. */
  reachable(peerId: string): Contact | undefined {
    const contact = this.get(peerId)
    if (!contact) return this.members.get(peerId)
    return blockOn(contact) ? undefined : contact
  }

  /** Contacts first. */
  async *allReachable(): AsyncGenerator<Contact> {
    for await (const contact of this.all()) if (!blockOn(contact)) yield contact
    yield* this.members.all()
  }

  any(peerId: string): AnyContact | undefined {
    return isNativeId(peerId) ? this.nativeById.get(peerId) : this.get(peerId)
  }

  activeNative(id: string): NativeContact | undefined {
    const contact = this.nativeById.get(id)
    return contact && !blockOn(contact) ? contact : undefined
  }

  secretOf({ peerId }: NativeContact): Buffer | undefined {
    const secret = this.nativeById.get(peerId)?.secret
    return secret === undefined ? undefined : Buffer.from(secret, 'base64')
  }

  /** By name, peer id, node id or handle. */
  find(peer: string): AnyContact | undefined {
    const text = peer.trim()
    if (text.startsWith(NODE_ID_PREFIX)) return this.get(text.slice(NODE_ID_PREFIX.length))
    return this.any(this.names.holderOf(text) ?? text) ?? this.withHandle(text)
  }

  withHandle(url: string): NativeContact | undefined {
    const peerId = isHandle(url) ? this.byHandle.get(url) : undefined
    return peerId === undefined ? undefined : this.nativeById.get(peerId)
  }

  resolve(peer: string): AnyContact {
    const contact = this.find(peer)
    if (contact) return contact
    const cure =
      isHandle(peer) && !peer.startsWith(NODE_ID_PREFIX)
        ? 'add it with "maepd contacts add"'
        : 'pair with "maepd invite"'
    throw new MaepError(
      'ERR_UNKNOWN_PEER',
      `No contact is called ${JSON.stringify(peer)}. See "maepd contacts list", or ${cure}.`,
    )
  }

  resolveActive(peer: string): AnyContact {
    const contact = this.resolve(peer)
    const block = blockOn(contact)
    if (block) throw block
    return contact
  }

  async *all(): AsyncGenerator<Contact> {
    for await (const [, contact] of this.byPeerId.entries()) yield contact
  }

  async *natives(): AsyncGenerator<NativeContact> {
    for await (const [, contact] of this.nativeById.entries()) yield contact
  }

  assertNameFree(name: string, peerId?: string): void {
    this.names.assertFree(name, peerId)
  }

  freeName(peerId: string, name?: string): string {
    return this.names.free(peerId, name)
  }

  /** Adds or updates a contact on the operator's word. A card that contradicts a known one blocks that contact. */
  import(card: Card, options: { name?: string } = {}): Contact {
    const { peerId } = card
    if (peerId === this.ownPeerId) {
      throw new MaepError('ERR_INVALID_CONTACT_CARD', "That is this node's own card. Import it on the other node.")
    }
    const rival = this.contradictedBy(card)
    if (rival) throw this.conflict(rival, card)
    const known = this.get(peerId)
    const block = known && blockOn(known)
    if (block) throw block
    if (known) this.refuseDowngrade(known, card)
    const name = (options.name ?? known?.name ?? this.freeName(peerId)).normalize()
    this.assertNameFree(name, peerId)

    if (known && known.name !== name) this.names.release(known.name)
    if (!known) this.total.put('', this.count + 1)
    // Groups need v2, so a card from before it had that must not take a member down to v1.
    const offered = this.members.get(peerId) && { offeredProtocol: PROTOCOL_VERSION }
    if (!known) this.members.set(peerId, undefined)
    this.takeName(name, peerId)
    this.byUuid.put(card.nodeUuid, peerId)
    const base = known ?? { peerId, trust: 'tofu', card, addedAt: this.runtime.now(), ...offered }
    const contact = this.save({ ...base, name })
    this.audit.record(known ? 'contact.updated' : 'contact.added', peerId, name)
    if (!known) this.admitted.emit()
    return this.acceptCard(contact, card)
  }

  /** Adds a peer that speaks only an adapter's protocol. The adapter has checked the URL and the secret. */
  addNative(url: string, name: string, secret: Buffer | undefined): NativeContact {
    const known = this.withHandle(url)
    if (known) return known.name === name ? known : (this.rename(known, name) as NativeContact)
    this.assertNameFree(name)
    const peerId = `${schemeOf(url)}:${this.runtime.random(8).toString('hex')}`
    const contact = {
      peerId,
      name: name.normalize(),
      trust: 'tofu' as const,
      addedAt: this.runtime.now(),
      url,
      secret: secret?.toString('base64'),
    }
    this.total.put('', this.count + 1)
    this.takeName(contact.name, peerId)
    if (isHandle(url)) this.byHandle.put(url, peerId)
    this.audit.record('contact.added', peerId, contact.name)
    this.admitted.emit()
    return this.save(contact)
  }

  /** Takes another member's word for how a member of a group is reached. It never touches a contact. */
  introduce(card: Card): void {
    const { peerId } = card
    if (this.get(peerId) || this.members.groupsOf(peerId).length === 0) return
    const known = this.members.get(peerId)
    if (known && card.issuedAt <= known.card.issuedAt) return
    this.acceptCard(known ?? this.asMember(card), card)
    if (!known) this.admitted.emit()
    this.introduced.emit(peerId)
  }

  /** A peer that is no contact is forgotten with the last group that it shared. */
  releaseMember(peerId: string, group: string): void {
    if (!this.members.release(peerId, group) || this.get(peerId)) return
    this.blocked.emit(peerId, new MaepError('ERR_UNKNOWN_PEER', 'It shares no group with this node any more.'))
    this.removed.emit({ peerId })
  }

  /** Takes a card that a contact sent of itself. */
  refresh(contact: Contact, card: Card): void {
    if (card.peerId !== contact.peerId) throw new MaepError('ERR_PEER_ID_MISMATCH', "The card is not its sender's.")
    if (contact.memberOnly) return void this.acceptCard(contact, card)
    if (card.nodeUuid !== contact.card.nodeUuid) throw this.conflict(contact, card)
    this.refuseDowngrade(contact, card)
    this.acceptCard(contact, card)
  }

  /** The contact whose node uuid the card claims for another key, or the reverse. */
  contradictedBy(card: Card): Contact | undefined {
    const known = this.get(card.peerId)
    if (known) return known.card.nodeUuid === card.nodeUuid ? undefined : known
    const holder = this.byUuid.get(card.nodeUuid)
    return holder === undefined ? undefined : this.get(holder)
  }

  /** Raises an alert when a contact offers less than it once did. */
  noteOfferedProtocol(contact: Contact, version: number): void {
    const before = contact.offeredProtocol ?? 0
    if (version > before) this.save({ ...contact, offeredProtocol: version })
    if (speaksOnlyV1(contact) && version > 1) this.movedUp.emit(contact.peerId)
    if (version < before)
      this.audit.alert('protocol.downgrade', contact.peerId, `It offered v${before}, and now v${version}.`)
  }

  noteClockOffset(peerId: string, clockOffsetMs: number): void {
    const contact = this.reachable(peerId)
    if (!contact || Math.abs(clockOffsetMs - (contact.clockOffsetMs ?? 0)) < CLOCK_NOISE_MS) return
    this.save({ ...contact, clockOffsetMs })
  }

  rename(contact: AnyContact, name: string): AnyContact {
    this.assertNameFree(name, contact.peerId)
    this.names.release(contact.name)
    this.takeName(name.normalize(), contact.peerId)
    this.audit.record('contact.renamed', contact.peerId, `${contact.name} is now ${name}`)
    return this.save({ ...contact, name: name.normalize() })
  }

  /** Records that the operator has compared fingerprints, which also settles a conflict. */
  verify(contact: AnyContact, fingerprint?: string): AnyContact {
    if ('url' in contact)
      throw new MaepError('ERR_INVALID_PARAMS', `${contact.name} is not a MAEP peer, and has no fingerprint.`)
    if (contact.trust === 'revoked') throw blockOn(contact) as MaepError
    const digits = (text: string): string => text.toLowerCase().replace(/[^0-9a-z]/g, '')
    if (fingerprint !== undefined && digits(fingerprint) !== digits(fingerprintOf(identityKeyOf(contact)))) {
      throw new MaepError(
        'ERR_PEER_ID_MISMATCH',
        `That is not the fingerprint of ${contact.name}. Check it for typos; if there are none, revoke the contact.`,
      )
    }
    return this.setTrust(contact, 'verified')
  }

  revoke(contact: AnyContact): AnyContact {
    return this.setTrust(contact, 'revoked')
  }

  remove(contact: AnyContact): void {
    this.total.put('', this.count - 1)
    this.names.release(contact.name)
    if ('url' in contact) {
      this.nativeById.delete(contact.peerId)
      if (isHandle(contact.url)) this.byHandle.delete(contact.url)
    } else {
      this.byPeerId.delete(contact.peerId)
      this.byUuid.delete(contact.card.nodeUuid)
      this.members.set(contact.peerId, this.asMember(contact.card))
    }
    this.audit.record('contact.removed', contact.peerId, contact.name)
    this.blocked.emit(
      contact.peerId,
      new MaepError('ERR_UNKNOWN_PEER', `${contact.name} was removed from the contacts.`),
    )
    this.removed.emit(contact)
    const member = this.members.get(contact.peerId)
    if (!member) return
    this.cardAccepted.emit(member)
    this.introduced.emit(member.peerId)
  }

  private takeName(name: string, peerId: string): void {
    const borrower = this.names.borrowerOf(name)
    if (borrower && borrower.peerId !== peerId)
      this.rename(borrower, this.freeName(borrower.peerId, `${name.slice(0, 48)}@${schemeOf(borrower.url)}`))
    this.names.give(name, peerId)
  }

  private asMember(card: Card): Contact {
    const { peerId } = card
    return { peerId, name: peerId, trust: 'tofu', card, addedAt: this.runtime.now(), memberOnly: true }
  }

  /** An older card never replaces a newer. One of the same age differs only in its one-time prekey. */
  private acceptCard(contact: Contact, card: Card): Contact {
    if (card.issuedAt < contact.card.issuedAt) return contact
    const updated = this.save({ ...contact, card })
    this.cardAccepted.emit(updated)
    if (isV1Card(contact.card) && !isV1Card(card)) this.movedUp.emit(contact.peerId)
    const ways = ({ addresses, mailboxes, routes }: Card): string => JSON.stringify([addresses, mailboxes, routes])
    if (ways(card) !== ways(contact.card)) this.moved.emit(contact.peerId)
    return updated
  }

  private refuseDowngrade(contact: Contact, card: Card): void {
    if (!isV1Card(card) || isV1Card(contact.card) || card.issuedAt < contact.card.issuedAt) return
    this.audit.alert('protocol.downgrade', contact.peerId, 'Its card offered v2, and a new one offers only v1.')
    throw new MaepError(
      'ERR_UNSUPPORTED_PROTOCOL',
      `${contact.name} has offered MAEP v2, and this card offers only v1. If its owner has really gone back, remove the contact first.`,
    )
  }

  private conflict(contact: Contact, card: Card): MaepError {
    const details = `A card pairs node uuid ${card.nodeUuid} with peer id ${card.peerId}, which contradicts ${contact.name}.`
    this.audit.alert('contact.conflict', contact.peerId, details)
    if (contact.trust !== 'revoked') this.setTrust(contact, 'conflicted')
    return new MaepError('ERR_CONTACT_CONFLICTED', `${details} It is blocked until you verify or remove it.`)
  }

  private setTrust(contact: AnyContact, trust: TrustState): AnyContact {
    const updated = this.save({ ...contact, trust })
    this.audit.record(`contact.${trust}`, contact.peerId, contact.name)
    const block = blockOn(updated)
    if (block) this.blocked.emit(contact.peerId, block)
    else if (blockOn(contact)) this.admitted.emit()
    return updated
  }

  private save<Kind extends AnyContact>(contact: Kind): Kind {
    if ('url' in contact) this.nativeById.put(contact.peerId, contact)
    else if (contact.memberOnly) this.members.set(contact.peerId, contact)
    else this.byPeerId.put(contact.peerId, contact)
    return contact
  }
}
