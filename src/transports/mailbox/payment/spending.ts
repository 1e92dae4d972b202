import type { Runtime } from '../../../runtime/runtime.js'
import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import { DAY } from '../../../wire/limits.js'
import type { Asset } from './assets.js'
import type { Requirements, SignedTransfer } from './protocol.js'

/** The longest window that `payment_cap_days` can name. */
const REMEMBERED_DAYS = 366

/** One pack being bought. It keeps one nonce however often it is signed, so the chain lets it be paid only once. */
export interface Purchase {
  terms: Requirements
  transfer: SignedTransfer
  /** The most that any signature under this nonce is good for. */
  atStake: string
  /** The relay has said that it did not take the money. */
  refused: boolean
}

/** Everything about one asset is one row, so that purchases at several relays cannot slip past the cap together. */
interface Book {
  total: string
  payments: number
  byDay: Record<string, string>
  /** By relay. */
  open: Record<string, Purchase>
}

/** What has been paid in one asset, and what has been signed and may yet be cashed. */
export class Spending {
  private readonly books: Table<Book>
  private readonly key: string

  constructor(
    store: Store,
    private readonly runtime: Runtime,
    asset: Asset,
    private readonly windowDays?: number,
  ) {
    this.books = new Table(store, 'relay_spending', { sealed: true })
    this.key = `${asset.network}/${asset.address.toLowerCase()}`
  }

  get summary(): { spent: bigint; pending: bigint; total: bigint; payments: number } {
    const { total, payments, byDay, open } = this.book
    const recent = this.windowDays === undefined ? [total] : Object.values(this.lastDays(byDay, this.windowDays))
    const pending = sum(Object.values(open).map(({ atStake }) => atStake))
    return { spent: sum(recent), pending, total: BigInt(total), payments }
  }

  openAt(relayId: string): Purchase | undefined {
    return this.book.open[relayId]
  }

  /** What would count against the cap if the purchase at this relay were for `amount`. */
  exposureWith(relayId: string, amount: string): bigint {
    const { spent, pending } = this.summary
    const extra = BigInt(amount) - BigInt(this.openAt(relayId)?.atStake ?? 0)
    return spent + pending + (extra > 0n ? extra : 0n)
  }

  record(relayId: string, purchase: Omit<Purchase, 'atStake'>): void {
    const { book } = this
    const earlier = book.open[relayId]?.atStake ?? '0'
    const atStake = BigInt(earlier) > BigInt(purchase.terms.amount) ? earlier : purchase.terms.amount
    this.books.put(this.key, { ...book, open: { ...book.open, [relayId]: { ...purchase, atStake } } })
  }

  /** Counts the purchase at this relay as spent, at the most that it can have cost. */
  close(relayId: string): void {
    const { total, payments, byDay, open } = this.book
    const { [relayId]: purchase, ...others } = open
    if (!purchase) return
    const today = this.today()
    this.books.put(this.key, {
      total: String(sum([total, purchase.atStake])),
      payments: payments + 1,
      byDay: {
        ...this.lastDays(byDay, REMEMBERED_DAYS),
        [today]: String(sum([byDay[today] ?? '0', purchase.atStake])),
      },
      open: others,
    })
  }

  private get book(): Book {
    return this.books.get(this.key) ?? { total: '0', payments: 0, byDay: {}, open: {} }
  }

  private today(): number {
    return Math.floor(this.runtime.now() / DAY)
  }

  /** Today and so many whole days before it, so that no stretch of that length can see more than the cap. */
  private lastDays(byDay: Book['byDay'], days: number): Book['byDay'] {
    return Object.fromEntries(Object.entries(byDay).filter(([day]) => Number(day) >= this.today() - days))
  }
}

function sum(amounts: string[]): bigint {
  return amounts.reduce((total, amount) => total + BigInt(amount), 0n)
}
