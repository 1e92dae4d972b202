import type { Audit } from '../contacts/audit.js'
import type { Identity } from '../contacts/identity.js'
import {
  publicPrekey,
  signPrekey,
  type PrekeyBundle,
  type PublicPrekey,
  type SignedPrekey,
} from '../contacts/prekey-bundle.js'
import { generateX25519, x25519KeyPair, type KeyPair } from '../crypto/primitives.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { toBase64url } from '../wire/base64url.js'
import { MaepError } from '../wire/errors.js'
import { formatTime } from '../wire/fields.js'
import { DAY, MAX_TTL_SEC, SECOND } from '../wire/limits.js'

/** A replaced signed prekey outlives every message that can have been sealed to it. */
export const GRACE_MS = MAX_TTL_SEC * SECOND + 5 * DAY
/** A one-time prekey that was handed out and never used is dropped after this. Its card still works. */
export const ISSUED_PREKEY_LIFE_MS = 90 * DAY
/** Keys are made ahead, so that a backup holds those of the next cards too. */
const STOCK = 32
const REFILL_BELOW = STOCK / 2

interface StoredSigned {
  prekey: SignedPrekey
  secret: string
  createdAt: number
  /** Set once another has replaced it. */
  dropAt?: number
}

export interface PrekeyStatus {
  signed_prekeys: { id: string; state: 'current' | 'grace'; created_at: string; until: string }[]
  one_time_prekeys: { in_stock: number; issued: number }
}

/** This node's own prekeys: MAEP v2 §5. Signals fire inside the transaction that caused them. */
export class Prekeys {
  readonly rotated = new Signal()
  /** A signed prekey is gone, and with it the use of everything that names it. */
  readonly dropped = new Signal<[signedPrekeyId: string]>()
  /** One row, newest first. With a rotation every 7 days it has six keys. */
  private readonly signed: Table<StoredSigned[]>
  private readonly oneTime: Table<string>
  private readonly stock: Table<PublicPrekey[]>
  /** The one-time prekey that each contact was last offered. */
  private readonly reserved: Table<PublicPrekey>
  private readonly planUpkeep: Plan
  private readonly forgetOneTime: Plan

  constructor(
    private readonly parts: { store: Store; schedule: Schedule; identity: Identity; audit: Audit; runtime: Runtime },
    private readonly rotationMs: number,
  ) {
    const { store, schedule } = parts
    this.signed = new Table(store, 'signed-prekeys', { sealed: true, cache: 1 })
    this.oneTime = new Table(store, 'one-time-prekey', { sealed: true })
    this.stock = new Table(store, 'prekey-stock', { cache: 1 })
    this.reserved = new Table(store, 'reserved-prekey')
    this.planUpkeep = schedule.task('prekey upkeep', () => this.upkeep())
    this.forgetOneTime = schedule.retention(this.oneTime)
  }

  /** Rotates, drops and refills whatever is due. */
  upkeep(): void {
    const now = this.parts.runtime.now()
    for (const { prekey, dropAt } of this.signedKeys()) if (dropAt !== undefined && dropAt <= now) this.drop(prekey.id)
    const [current] = this.signedKeys()
    const dueAt = current && Math.min(Date.parse(current.prekey.expires_at), current.createdAt + this.rotationMs)
    if (dueAt === undefined || dueAt <= now) this.rotate()
    else if (dueAt < Date.parse(current!.prekey.expires_at)) this.planUpkeep('', dueAt)
    if (!this.stock.get('')) this.restock([])
  }

  rotate(): void {
    const { identity, audit, runtime } = this.parts
    const now = runtime.now()
    const { publicKey, secretKey } = generateX25519(runtime.random)
    const prekey = signPrekey(publicPrekey(publicKey), now + this.rotationMs, identity.key.sign)
    const replaced = this.signedKeys().map((key) => ({ ...key, dropAt: key.dropAt ?? now + GRACE_MS }))
    this.signed.put('', [{ prekey, secret: toBase64url(secretKey), createdAt: now }, ...replaced])
    this.planUpkeep('', now + this.rotationMs)
    if (replaced.length > 0) this.planUpkeep('', now + GRACE_MS)
    audit.record('prekey.rotated', undefined, prekey.id)
    this.rotated.emit()
  }

  /** Destroys one prekey at once, with no grace. */
  revoke(id: string): void {
    const position = this.signedKeys().findIndex(({ prekey }) => prekey.id === id)
    if (position === -1 && this.oneTime.get(id) === undefined) {
      throw new MaepError('ERR_NOT_FOUND', `There is no prekey ${JSON.stringify(id)}. See "maepd keys status".`)
    }
    if (position === 0) this.rotate()
    if (position >= 0) this.drop(id)
    else this.spendOneTime(id)
    this.restock((this.stock.get('') ?? []).filter((prekey) => prekey.id !== id))
    this.parts.audit.record('prekey.revoked', undefined, id)
  }

  /** Destroys every prekey and makes new ones. */
  async revokeAll(): Promise<void> {
    await this.parts.store.committed()
    const oneTimeIds = []
    for await (const [id] of this.oneTime.entries()) oneTimeIds.push(id)
    for (const id of oneTimeIds) this.spendOneTime(id)
    this.restock([])
    this.rotate()
    for (const { prekey } of this.signedKeys().slice(1)) this.drop(prekey.id)
    this.parts.audit.record('prekey.revoked', undefined, 'all')
  }

  /** With no one-time prekey, for a card that anyone may have. */
  publicBundle(): PrekeyBundle {
    return { signed_prekey: (this.signedKeys()[0] as StoredSigned).prekey }
  }

  /** With a one-time prekey of its own. */
  freshBundle(): PrekeyBundle {
    const [next, ...rest] = this.stock.get('') as [PublicPrekey, ...PublicPrekey[]]
    this.restock(rest)
    this.forgetOneTime(next.id, this.parts.runtime.now() + ISSUED_PREKEY_LIFE_MS)
    return { ...this.publicBundle(), one_time_prekey: next }
  }

  /** A contact is offered the same one-time prekey until it has used it, so it cannot drain the stock. */
  bundleFor(peerId: string): PrekeyBundle {
    const offered = this.reserved.get(peerId)
    if (offered && this.oneTime.get(offered.id) !== undefined)
      return { ...this.publicBundle(), one_time_prekey: offered }
    const bundle = this.freshBundle()
    this.reserved.put(peerId, bundle.one_time_prekey as PublicPrekey)
    return bundle
  }

  forgetPeer(peerId: string): void {
    this.reserved.delete(peerId)
  }

  signedKeyPair(id: string): KeyPair {
    const secret = this.signedKeys().find(({ prekey }) => prekey.id === id)?.secret
    if (secret === undefined)
      throw new MaepError('ERR_PREKEY_INVALID', 'That signed prekey is unknown, expired or revoked.')
    return x25519KeyPair(Buffer.from(secret, 'base64url'))
  }

  oneTimeKeyPair(id: string): KeyPair {
    const secret = this.oneTime.get(id)
    if (secret === undefined) throw new MaepError('ERR_PREKEY_EXHAUSTED', 'That one-time prekey is spent or unknown.')
    return x25519KeyPair(Buffer.from(secret, 'base64url'))
  }

  spendOneTime(id: string): void {
    this.oneTime.delete(id)
  }

  async status(): Promise<PrekeyStatus> {
    let total = 0
    for (
      let page = await this.oneTime.page();
      page.length > 0;
      page = await this.oneTime.page({ after: page.at(-1)?.[0] })
    ) {
      total += page.length
    }
    const inStock = this.stock.get('')?.length ?? 0
    return {
      signed_prekeys: this.signedKeys().map(({ prekey, createdAt, dropAt }) => ({
        id: prekey.id,
        state: dropAt === undefined ? 'current' : 'grace',
        created_at: formatTime(createdAt),
        until: dropAt === undefined ? prekey.expires_at : formatTime(dropAt),
      })),
      one_time_prekeys: { in_stock: inStock, issued: Math.max(0, total - inStock) },
    }
  }

  private signedKeys(): StoredSigned[] {
    return this.signed.get('') ?? []
  }

  private drop(id: string): void {
    this.signed.put(
      '',
      this.signedKeys().filter(({ prekey }) => prekey.id !== id),
    )
    this.dropped.emit(id)
  }

  private restock(left: PublicPrekey[]): void {
    const stock = [...left]
    while (left.length < REFILL_BELOW && stock.length < STOCK) {
      const { publicKey, secretKey } = generateX25519(this.parts.runtime.random)
      const prekey = publicPrekey(publicKey)
      this.oneTime.put(prekey.id, toBase64url(secretKey))
      stock.push(prekey)
    }
    this.stock.put('', stock)
  }
}
