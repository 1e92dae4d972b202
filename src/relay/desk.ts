import type { Connection, Stream } from '@libp2p/interface'
import { readCard } from '../contacts/card.js'
import { ed25519Verify } from '../crypto/primitives.js'
import { RateLimit } from '../runtime/rate-limit.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Store } from '../store/store.js'
import {
  MAX_ENVELOPE_BYTES,
  MAX_ENVELOPES_PER_PAGE,
  MAX_PERMITTED_SENDERS,
  RelaySession,
  SENDER_TAG_BYTES,
} from '../transports/mailbox/relay-session.js'
import { asBuffer } from '../wire/base64url.js'
import { readEnvelope, readSignature } from '../wire/envelope.js'
import { hasSymbol, MaepError } from '../wire/errors.js'
import type { Fields } from '../wire/fields.js'
import { SECOND } from '../wire/limits.js'
import { parseStrictJson } from '../wire/strict-json.js'
import type { Access } from './access.js'
import type { Backlog } from './backlog.js'
import type { Directory } from './directory.js'
import type { Deposit, Mailboxes } from './mailboxes.js'
import type { Owners } from './owners.js'

const REQUESTS_PER_PEER = { burst: 2000, refillMs: SECOND / 1000 }
const LOOKUPS_PER_PEER = { burst: 64, refillMs: SECOND }
const MAX_SEQ = 2 ** 48 - 1
const MAX_TOKEN_CHARS = 2048

export interface DeskParts {
  store: Store
  runtime: Runtime
  access: Access
  owners: Owners
  mailboxes: Mailboxes
  backlog: Backlog
  directory?: Directory
  /** The connection on which a peer has just registered. Any other of its connections is stale. */
  onRegistered(connection: Connection): void
}

/** A peer with a session. */
interface Visitor {
  readonly peerId: string
  readonly identityKey: Buffer
  readonly connection: Connection
  readonly session: RelaySession
  /** Why its last `register` did not admit it. */
  refusal?: MaepError
  /** It has been told of new mail, and has not fetched since. */
  told?: boolean
}

/** The relay's side of `/maep/relay/1.0.0`. Only an owner reads its mailbox, and only those that it permits write. */
export class Desk {
  readonly counts = { deposited: 0, collected: 0, refused: 0 }
  private readonly registered = new Map<string, Visitor>()
  private readonly requestRate: RateLimit
  private readonly lookupRate: RateLimit

  constructor(private readonly parts: DeskParts) {
    this.requestRate = new RateLimit(parts.runtime, REQUESTS_PER_PEER)
    this.lookupRate = new RateLimit(parts.runtime, LOOKUPS_PER_PEER)
    parts.access.changed.on((peerId) => this.registered.get(peerId)?.session.notify('standing'))
  }

  get present(): number {
    return [...this.registered.values()].filter(({ refusal }) => !refusal).length
  }

  isPresent(peerId: string): boolean {
    return this.registered.has(peerId)
  }

  isAdmitted(peerId: string): boolean {
    const visitor = this.registered.get(peerId)
    return visitor !== undefined && !visitor.refusal
  }

  accept(stream: Stream, connection: Connection): void {
    const { remotePeer } = connection
    if (remotePeer.type !== 'Ed25519') return stream.abort(new Error('not a MAEP identity'))
    const peerId = remotePeer.toString()
    const session = new RelaySession(stream, this.parts.runtime, (method, params) =>
      this.handle(visitor, method, params),
    )
    const visitor: Visitor = { peerId, identityKey: asBuffer(remotePeer.publicKey.raw), connection, session }
    this.parts.backlog.watch(stream, () => session.unhandledBytes)
    session.ending.on(() => this.registered.get(peerId) === visitor && this.registered.delete(peerId))
  }

  private handle(visitor: Visitor, method: string, params: Fields): object | Promise<object> {
    const { peerId } = visitor
    if (!this.requestRate.take(peerId)) throw new MaepError('ERR_RATE_LIMITED', 'Too many requests.')
    switch (method) {
      case 'register':
        return this.register(visitor, params)
      case 'standing':
        this.parts.owners.touch(peerId)
        return this.standing(visitor)
      case 'fetch':
        return this.fetch(visitor, params.integer('after', 0, MAX_SEQ))
      case 'remove':
        return this.remove(peerId, params)
      case 'held':
        return this.held(peerId, params.identifier('to'))
      case 'deposit':
        return this.deposit(visitor, params.identifier('to'), params.texts('envelopes', MAX_ENVELOPES_PER_PAGE))
      case 'card':
        return this.card(peerId, params.identifier('peer'))
      case 'locate':
        return this.locate(peerId, params.identifier('peer'))
    }
    const extra = this.parts.access.methods?.get(method)
    if (!extra) throw new MaepError('ERR_METHOD_NOT_FOUND', 'The relay has no such method.')
    return extra(peerId, params)
  }

  /** An owner that is no longer admitted can still change its senders and collect what has come. */
  private async register(visitor: Visitor, params: Fields): Promise<object> {
    const { access, runtime } = this.parts
    const { peerId } = visitor
    const senders = params.bytes('senders')
    if (senders.length % SENDER_TAG_BYTES !== 0 || senders.length > MAX_PERMITTED_SENDERS * SENDER_TAG_BYTES) {
      params.refuse('senders', `at most ${MAX_PERMITTED_SENDERS} tags of ${SENDER_TAG_BYTES} bytes`)
    }
    const { card } = params.source
    if (card !== undefined && readCard(card, runtime.now()).peerId !== peerId) params.refuse('card', 'your own')
    const token = params.has('token') ? params.text('token', MAX_TOKEN_CHARS) : undefined
    visitor.refusal = refusalOf(() => access.admit(peerId, token))
    if (visitor.session.open) this.registered.set(peerId, visitor)
    this.parts.onRegistered(visitor.connection)
    const saved = await this.save(visitor, senders, card)
    return { ...this.standing(visitor), unsaved: saved ? undefined : true }
  }

  /** Gives false if the disk is full. Circuits need no disk, so that is no reason to turn the peer away. */
  private async save(visitor: Visitor, senders: Buffer, card: unknown): Promise<boolean> {
    const { store, owners } = this.parts
    try {
      if (!visitor.refusal || owners.has(visitor.peerId))
        visitor.refusal = refusalOf(() => owners.register(visitor.peerId, senders, card)) ?? visitor.refusal
      await store.committed()
      return true
    } catch (error) {
      if (hasSymbol(error, 'ERR_STORAGE')) return false
      throw error
    }
  }

  private standing(visitor: Visitor): object {
    const { access } = this.parts
    const { peerId } = visitor
    const refusal =
      visitor.refusal ??
      (access.serves(peerId) ? undefined : new MaepError('ERR_UNAUTHORIZED', 'Your quota on the relay has run out.'))
    return { access: access.mode, refusal, account: access.standing(peerId) }
  }

  private async fetch(visitor: Visitor, after: number): Promise<object> {
    visitor.told = false
    return { items: await this.parts.mailboxes.page(visitor.peerId, after) }
  }

  private async remove(owner: string, params: Fields): Promise<object> {
    const seqs = params.value('seqs')
    if (!Array.isArray(seqs) || seqs.length > MAX_ENVELOPES_PER_PAGE || !seqs.every((seq) => typeof seq === 'number')) {
      params.refuse('seqs', `at most ${MAX_ENVELOPES_PER_PAGE} integers`)
    }
    for (const seq of seqs) this.parts.mailboxes.remove(owner, seq)
    await this.parts.store.committed()
    this.counts.collected += seqs.length
    return {}
  }

  private async held(sender: string, owner: string): Promise<object> {
    this.assertPermitted(owner, sender)
    return { msg_ids: await this.parts.mailboxes.heldFrom(owner, sender) }
  }

  /** Takes envelopes in order up to the first that it must refuse, and answers once those are on disk. */
  private async deposit(sender: Visitor, owner: string, envelopes: string[]): Promise<object> {
    const { store, access, mailboxes } = this.parts
    this.assertPermitted(owner, sender.peerId)
    const stored: string[] = []
    const refusal = refusalOf(() => {
      for (const text of envelopes) {
        if (!access.serves(owner))
          throw new MaepError('ERR_RATE_LIMITED', "The relay does not serve the mailbox's owner at present.")
        const { deposit, isAnswer } = check(text, sender, owner)
        mailboxes.deposit(owner, deposit)
        access.charge(owner, { bytes: deposit.plaintext.length, messages: isAnswer ? 0 : 1 })
        stored.push(deposit.msgId)
      }
    })
    await store.committed()
    this.counts.deposited += stored.length
    this.counts.refused += envelopes.length - stored.length
    const present = this.registered.get(owner)
    if (stored.length > 0 && present && !present.told) {
      present.told = true
      present.session.notify('mail')
    }
    return { stored, refusal }
  }

  private card(asker: string, peerId: string): object {
    const { owners } = this.parts
    return { card: owners.permits(peerId, asker) ? owners.cardOf(peerId) : undefined }
  }

  private async locate(asker: string, peerId: string): Promise<object> {
    if (!this.isAdmitted(asker))
      throw new MaepError('ERR_UNAUTHORIZED', 'The relay looks peers up only for those that it serves.')
    if (!this.lookupRate.take(asker)) throw new MaepError('ERR_RATE_LIMITED', 'Too many lookups.')
    return { relays: (await this.parts.directory?.relaysOf(peerId)) ?? [] }
  }

  /** One answer for "no such mailbox" and "not for you", so that a stranger learns nothing. */
  private assertPermitted(owner: string, sender: string): void {
    if (this.parts.owners.permits(owner, sender)) return
    throw new MaepError(
      'ERR_UNAUTHORIZED',
      'It has no mailbox on its relay that this node may write to. It must connect there once with this node as a contact.',
    )
  }
}

function check(text: string, sender: Visitor, owner: string): { deposit: Deposit; isAnswer: boolean } {
  const bytes = Buffer.from(text)
  if (bytes.length > MAX_ENVELOPE_BYTES)
    throw new MaepError('ERR_PAYLOAD_TOO_LARGE', `An envelope may have ${MAX_ENVELOPE_BYTES} bytes.`)
  const value = parseStrictJson(text)
  const { from, to, msgId, ttlSec, kind } = readEnvelope(value)
  if (from !== sender.peerId || to !== owner)
    throw new MaepError('ERR_PEER_ID_MISMATCH', 'The envelope names other peers.')
  const sig = readSignature(value)
  if (!sig || !ed25519Verify(sender.identityKey, sig.signed, sig.signature)) {
    throw new MaepError('ERR_UNAUTHORIZED', 'The envelope is not signed by its sender.')
  }
  return { deposit: { from, msgId, ttlSec, plaintext: bytes }, isAnswer: kind === 'ack' }
}

/** Gives the refusal that a step throws. A failure of our own is thrown on. */
function refusalOf(step: () => void): MaepError | undefined {
  try {
    return void step()
  } catch (error) {
    if (!(error instanceof MaepError) || hasSymbol(error, 'ERR_STORAGE')) throw error
    return error
  }
}
