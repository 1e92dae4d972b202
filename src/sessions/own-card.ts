import { signCard, type Reachability, type SignedCard } from '../contacts/card.js'
import type { Identity } from '../contacts/identity.js'
import type { PrekeyBundle } from '../contacts/prekey-bundle.js'
import type { Clock } from '../runtime/clock.js'
import { Signal } from '../runtime/signal.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import type { Prekeys } from './prekeys.js'

interface Edition {
  issuedAt: number
  reachability: Reachability
}

/**
 * This node's card. It gets a new `issued_at` when its addresses or its signed prekey change, and only then, so that
 * time tells whether a contact's copy is current. Copies of one edition differ only in their one-time prekey.
 */
export class OwnCard {
  /** Fires inside the transaction that made a new edition. */
  readonly changed = new Signal()
  private readonly editions: Table<Edition>

  constructor(
    private readonly parts: { store: Store; identity: Identity; prekeys: Prekeys; runtime: Pick<Clock, 'now'> },
  ) {
    this.editions = new Table(parts.store, 'own-card', { cache: 1 })
    parts.prekeys.rotated.on(() => this.publish(this.reachability))
  }

  get issuedAt(): number {
    return this.editions.get('')?.issuedAt ?? 0
  }

  get reachability(): Reachability {
    return this.editions.get('')?.reachability ?? { addresses: [] }
  }

  setReachability(reachability: Reachability): void {
    if (JSON.stringify(reachability) !== JSON.stringify(this.reachability)) this.publish(reachability)
  }

  /** Dates the same content anew, for a node that was restored and finds that a contact holds a later card. */
  reissue(): void {
    this.save(this.reachability)
  }

  public(): SignedCard {
    return this.sign(this.parts.prekeys.publicBundle())
  }

  /** For one person, whoever that will be. */
  fresh(): SignedCard {
    return this.sign(this.parts.prekeys.freshBundle())
  }

  for(peerId: string): SignedCard {
    return this.sign(this.parts.prekeys.bundleFor(peerId))
  }

  private sign(prekeyBundle: PrekeyBundle): SignedCard {
    return signCard(this.parts.identity, { ...this.reachability, issuedAt: this.issuedAt, prekeyBundle })
  }

  private publish(reachability: Reachability): void {
    this.save(reachability)
    this.changed.emit()
  }

  private save(reachability: Reachability): void {
    // Later than the last one even if the clock has gone back.
    this.editions.put('', { issuedAt: Math.max(this.parts.runtime.now(), this.issuedAt + 1), reachability })
  }
}
