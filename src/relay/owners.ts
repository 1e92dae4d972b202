import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import { withPlaintextCodec } from '../store/codecs.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { SENDER_TAG_BYTES, senderTag } from '../transports/mailbox/relay-session.js'
import { MaepError } from '../wire/errors.js'
import { DAY, HOUR } from '../wire/limits.js'

/** A mailbox whose owner stays away this long is closed. What it holds runs out by its own TTL. */
const ABSENCE_MS = 90 * DAY

interface Owner {
  seenAt: number
  /** Its signed card, if it wants to be found. */
  card?: unknown
  /** The tags of the senders that it permits, one after another. */
  plaintext: Buffer
}

/** Who has a mailbox here, and whom each lets write to it. */
export class Owners {
  /** An owner has begun to want to be found, or has ceased to. Fires once that is on disk. */
  readonly discoverabilityChanged = new Signal<[peerId: string, discoverable: boolean]>()
  private readonly owners: Table<Owner>
  private readonly total: Table<number>
  private readonly planCheck: Plan

  constructor(
    private readonly parts: { store: Store; schedule: Schedule; runtime: Runtime },
    private readonly maxOwners: number,
    private readonly isPresent: (peerId: string) => boolean,
  ) {
    const codec = withPlaintextCodec<Owner>(({ seenAt, card }) => ({ seenAt, card }))
    this.owners = new Table(parts.store, 'owner', { sealed: true, codec, cache: 256 })
    this.total = new Table(parts.store, 'owner-count', { cache: 1 })
    this.planCheck = parts.schedule.task('close abandoned mailbox', (peerId) => this.closeIfAbandoned(peerId), HOUR)
  }

  get count(): number {
    return this.total.get('') ?? 0
  }

  has(peerId: string): boolean {
    return this.owners.get(peerId) !== undefined
  }

  register(peerId: string, senders: Buffer, card: unknown): void {
    const now = this.parts.runtime.now()
    const before = this.owners.get(peerId)
    if (!before) {
      if (this.count >= this.maxOwners)
        throw new MaepError('ERR_RATE_LIMITED', 'The relay has no room for another mailbox. Use another relay.')
      this.total.put('', this.count + 1)
      this.planCheck(peerId, now + ABSENCE_MS)
    }
    this.owners.put(peerId, { seenAt: now, card, plaintext: senders })
    this.noteDiscoverability(peerId, before?.card !== undefined, card !== undefined)
  }

  /** Notes, to the day, that an owner is still around. */
  touch(peerId: string): void {
    const { store, runtime } = this.parts
    const owner = store.failure ? undefined : this.owners.get(peerId)
    if (owner && runtime.now() - owner.seenAt > DAY) this.owners.put(peerId, { ...owner, seenAt: runtime.now() })
  }

  permits(owner: string, sender: string): boolean {
    const senders = this.owners.get(owner)?.plaintext
    const at = senders?.indexOf(senderTag(owner, sender)) ?? -1
    return at !== -1 && at % SENDER_TAG_BYTES === 0
  }

  cardOf(peerId: string): unknown {
    return this.owners.get(peerId)?.card
  }

  async *discoverable(): AsyncGenerator<string> {
    for await (const [peerId, { card }] of this.owners.entries()) if (card !== undefined) yield peerId
  }

  private closeIfAbandoned(peerId: string): void {
    const owner = this.owners.get(peerId)
    if (!owner) return
    const now = this.parts.runtime.now()
    const closeAt = (this.isPresent(peerId) ? now : owner.seenAt) + ABSENCE_MS
    if (closeAt > now) return this.planCheck(peerId, closeAt)
    this.owners.delete(peerId)
    this.total.put('', this.count - 1)
    this.noteDiscoverability(peerId, owner.card !== undefined, false)
  }

  private noteDiscoverability(peerId: string, was: boolean, is: boolean): void {
    if (was !== is) this.parts.store.afterCommit(() => this.discoverabilityChanged.emit(peerId, is))
  }
}
