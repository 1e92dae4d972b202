import type { Runtime } from '../../runtime/runtime.js'
import { Timer } from '../../runtime/timer.js'
import type { Store } from '../../store/store.js'
import { sameAddress, type SignedTransfer } from '../../transports/mailbox/payment/protocol.js'
import { MaepError } from '../../wire/errors.js'
import { HOUR, MINUTE, SECOND } from '../../wire/limits.js'
import type { Balances } from './balances.js'
import type { Chain } from './chain.js'
import type { Facilitator } from './facilitator.js'
import { DOUBTS, type CreditedPayment, type Ledger, type OpenPayment } from './ledger.js'
import type { Offer } from './options.js'
import { assertMeetsTerms, expiryOf, refusal, type Payment } from './payment.js'

/** Requests that may wait for the facilitator at one time. */
const MAX_WAITING = 128
const MAX_OPEN = 1000
/** Without a chain to ask, an expired one waits for the operator, and a few of those must not stop all sales. */
const MAX_OPEN_WITH_EXPIRED = 20_000
const MAX_OPEN_PER_PAYER = 16
/** An open payment is looked at again after half its age, within these bounds. */
const MIN_RECHECK_MS = SECOND
const MAX_RECHECK_MS = MINUTE
/** Past this age, only a chain that has been unreadable can still tell, so there is no hurry. */
const STALE_MS = 3 * HOUR
const RECHECKS_AT_ONCE = 4

export interface CashierParts {
  store: Store
  runtime: Runtime
  offer: Offer
  ledger: Ledger
  balances: Balances
  facilitator: Facilitator
  chain?: Chain
  hasRoomFor: (peerId: string) => boolean
}

/**
 * Turns payments into packs, exactly once.
 *
 * A payment is verified, written down as open, settled, and then credited in the commit that closes it. So whatever
 * goes wrong in between leaves an open payment, which is reconciled until there is proof either way. Only one task
 * at a time works on a payment.
 */
export class Cashier {
  private readonly busy = new Map<string, Promise<unknown>>()
  private readonly checkedAt = new Map<string, number>()
  private readonly timer: Timer
  private waiting = 0
  private sweeping = false

  constructor(private readonly parts: CashierParts) {
    this.timer = new Timer(parts.runtime, () => this.sweep())
    parts.store.recovered.on(() => this.start())
  }

  start(): void {
    this.timer.set(0)
  }

  /** Resolves once the credit is on disk, with the same answer for every copy of a payment. */
  async accept(peerId: string, payment: Payment): Promise<CreditedPayment> {
    if (this.waiting >= MAX_WAITING) throw unavailable('The relay is handling too many payments')
    this.waiting++
    try {
      return await this.exclusively(payment.id, () => this.take(peerId, payment))
    } finally {
      this.waiting--
      if (!this.timer.pending) this.timer.set(MIN_RECHECK_MS)
    }
  }

  /** The operator's word on a payment that nothing else could decide. */
  resolve(id: string, outcome: 'credit' | 'void'): Promise<void> {
    return this.exclusively(id, () => {
      const open = this.parts.ledger.open(id)
      if (!open) throw new MaepError('ERR_NOT_FOUND', 'No unknown payment has that id. See "maepd relay payments".')
      if (outcome === 'credit') return void this.credit(open, 'operator')
      if (expiryOf(open.transfer) <= this.parts.runtime.now()) return this.void(open, 'the operator said so')
      throw new MaepError('ERR_INVALID_PARAMS', 'That payment can still be settled. Wait until it has expired.')
    })
  }

  private async exclusively<Result>(id: string, work: () => Result | Promise<Result>): Promise<Result> {
    while (this.busy.has(id)) await this.busy.get(id)
    const task = (async () => {
      try {
        return await work()
      } finally {
        await this.parts.store.committed()
      }
    })()
    const release = (): unknown => this.busy.delete(id)
    this.busy.set(id, task.then(release, release))
    return task
  }

  private async take(peerId: string, payment: Payment): Promise<CreditedPayment> {
    const { ledger, runtime } = this.parts
    const { id, transfer } = payment
    const open = ledger.open(id)
    const known = open ?? ledger.credited(id)
    if (known && known.peerId !== peerId) {
      throw new MaepError('ERR_PAYMENT_SPENT', 'That payment was made for another peer id.')
    }
    if (open && expiryOf(transfer) > expiryOf(open.transfer)) {
      // Signed again under the same nonce, so that at most one of the two can be paid.
      assertMeetsTerms(payment, open.terms, runtime.now())
      await this.reconcile(open, transfer)
    }
    if (!ledger.open(id) && !ledger.credited(id)) await this.takeNew(peerId, payment)
    const credited = ledger.credited(id)
    if (credited) return credited
    throw new MaepError(
      'ERR_PAYMENT_UNKNOWN',
      'It is not known yet whether this payment was settled. Do not pay again: send the same payment later.',
      { data: { payment_id: id } },
    )
  }

  private async takeNew(peerId: string, payment: Payment): Promise<void> {
    const { offer, facilitator, runtime } = this.parts
    const { id, transfer } = payment
    assertMeetsTerms(payment, offer.terms, runtime.now())
    this.assertRoomFor(peerId, transfer)
    const verdict = await facilitator.verify(offer.terms, transfer)
    if (verdict.is === 'unanswered') {
      runtime.log.warn({ reason: verdict.reason }, 'the facilitator cannot verify payments')
      throw unavailable("The relay's facilitator does not answer")
    }
    if (verdict.is === 'spent') throw new MaepError('ERR_PAYMENT_SPENT', 'That payment is already spent or cancelled.')
    if (verdict.is !== 'valid') throw refusal(verdict.reason, `The facilitator refuses the payment: ${verdict.reason}.`)
    this.assertRoomFor(peerId, transfer)
    const { terms, pack } = offer
    const open = await this.settle({ id, peerId, terms, pack, transfer, receivedAt: runtime.now(), doubt: 'declined' })
    if (!open) return
    if (open.doubt !== 'declined') {
      return runtime.log.warn({ payment: id, peer: peerId, reason: open.reason }, 'the outcome of a payment is unknown')
    }
    this.void(open, open.reason)
    throw refusal(open.reason, `The facilitator did not settle the payment: ${open.reason}.`)
  }

  private assertRoomFor(peerId: string, { authorization }: SignedTransfer): void {
    if (!this.parts.hasRoomFor(peerId)) throw unavailable('The relay has no room for another peer')
    const all = this.parts.ledger.allOpen()
    const own = all.filter(({ transfer }) => sameAddress(transfer.authorization.from, authorization.from))
    // A stock client signs a new payment for every try. This keeps it from paying twice for one pack.
    const earlier = own.find((open) => open.peerId === peerId && open.reason !== undefined)
    if (earlier) {
      throw new MaepError(
        'ERR_PAYMENT_PENDING',
        'An earlier payment from this wallet for this peer id may have been settled, so this one was not taken.',
        { data: { payment_id: earlier.id } },
      )
    }
    const live = all.filter(({ transfer }) => expiryOf(transfer) > this.parts.runtime.now())
    if (live.length >= MAX_OPEN || all.length >= MAX_OPEN_WITH_EXPIRED || own.length >= MAX_OPEN_PER_PAYER) {
      throw unavailable('Too many payments are unsettled')
    }
  }

  /** Gives the payment if it is still open afterwards. */
  private async settle(payment: OpenPayment): Promise<(OpenPayment & { reason: string }) | undefined> {
    const { ledger, store, facilitator } = this.parts
    // This is what a crash from here on leaves behind.
    ledger.keepOpen({ ...payment, doubt: 'unanswered' })
    await store.committed()
    const settlement = await facilitator.settle(payment.terms, payment.transfer)
    if (settlement.is === 'settled') return void this.credit(payment, 'facilitator', settlement.transaction)
    const doubt = DOUBTS.indexOf(settlement.is) > DOUBTS.indexOf(payment.doubt) ? settlement.is : payment.doubt
    const open = { ...payment, doubt, reason: settlement.reason }
    ledger.keepOpen(open)
    this.checkedAt.set(payment.id, this.parts.runtime.now())
    return open
  }

  /** Looks for proof. Settling again is safe, because the chain takes a nonce once. */
  private async reconcile(open: OpenPayment, transfer: SignedTransfer = open.transfer): Promise<void> {
    const { chain, facilitator, ledger, runtime } = this.parts
    const stillOpen = (reason: string): void => {
      if (reason !== open.reason) ledger.keepOpen({ ...open, reason })
    }
    const finding = await chain?.find(open)
    if (finding?.is === 'paid') return this.credit(open, 'chain', finding.transaction)
    if (finding?.is === 'void') return this.void(open, finding.reason)
    if (expiryOf(transfer) <= runtime.now())
      return stillOpen(finding?.reason ?? 'it expired, and only the chain can tell')
    const verdict = await facilitator.verify(open.terms, transfer)
    if (verdict.is === 'valid') return void (await this.settle({ ...open, transfer }))
    // With no chain to ask: the nonce was free, we asked for it to be spent and heard nothing, and now it is spent.
    if (verdict.is === 'spent' && open.doubt === 'unanswered' && !chain) return this.credit(open, 'spent-nonce')
    stillOpen(finding?.is === 'unanswered' ? finding.reason : verdict.reason)
  }

  private credit(open: OpenPayment, evidence: CreditedPayment['evidence'], transaction?: string): void {
    const { ledger, balances, runtime } = this.parts
    const { id, peerId, terms, pack, receivedAt } = open
    const { from: payer, nonce } = open.transfer.authorization
    balances.credit(peerId, pack)
    const creditedAt = runtime.now()
    ledger.close(id, { id, peerId, terms, pack, receivedAt, payer, nonce, creditedAt, evidence, transaction })
    this.checkedAt.delete(id)
    runtime.log.info(
      { payment: id, peer: peerId, amount: terms.amount, evidence, transaction },
      'a payment is credited',
    )
  }

  private void({ id, peerId }: OpenPayment, reason: string): void {
    this.parts.ledger.close(id)
    this.checkedAt.delete(id)
    this.parts.runtime.log.info({ payment: id, peer: peerId, reason }, 'a payment is void')
  }

  private async sweep(): Promise<void> {
    if (this.sweeping) return
    this.sweeping = true
    const { ledger, runtime } = this.parts
    try {
      const due = ledger.allOpen().filter((open) => !this.busy.has(open.id) && this.dueAt(open) <= runtime.now())
      const recheck = async (): Promise<void> => {
        for (let next = due.shift(); next && !runtime.signal.aborted; next = due.shift()) await this.recheck(next.id)
      }
      await Promise.all(Array.from({ length: RECHECKS_AT_ONCE }, recheck))
    } finally {
      this.sweeping = false
    }
    const next = Math.min(...ledger.allOpen().map((open) => this.dueAt(open)))
    if (next < Infinity) this.timer.set(Math.max(MIN_RECHECK_MS, Math.min(MAX_RECHECK_MS, next - runtime.now())))
  }

  private recheck(id: string): Promise<void> {
    return this.exclusively(id, async () => {
      const open = this.parts.ledger.open(id)
      if (!open) return
      this.checkedAt.set(id, this.parts.runtime.now())
      await this.reconcile(open)
    })
  }

  private dueAt({ id, receivedAt }: OpenPayment): number {
    const checkedAt = this.checkedAt.get(id)
    if (checkedAt === undefined) return 0
    const age = checkedAt - receivedAt
    return checkedAt + (age > STALE_MS ? HOUR : Math.max(MIN_RECHECK_MS, Math.min(MAX_RECHECK_MS, age / 2)))
  }
}

function unavailable(why: string): MaepError {
  return new MaepError('ERR_PAYMENT_UNAVAILABLE', `${why}. Nothing was paid; try again later.`)
}
