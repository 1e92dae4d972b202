import type { Store } from '../../store/store.js'
import { Table } from '../../store/table.js'
import type { Hex, Pack, Requirements, SignedTransfer } from '../../transports/mailbox/payment/protocol.js'

/** How likely it is that the money has moved, from least to most. The words are those of `Settlement`. */
export const DOUBTS = ['declined', 'unclear', 'unanswered'] as const

interface Sale {
  id: string
  peerId: string
  /** As they were when the payment came, whatever the relay asks for now. */
  terms: Requirements
  pack: Pack
  receivedAt: number
}

/** A verified payment whose outcome is unknown. It is on disk before the facilitator is asked to settle it. */
export interface OpenPayment extends Sale {
  transfer: SignedTransfer
  /** The worst of all attempts to settle it. */
  doubt: (typeof DOUBTS)[number]
  /** Why it is still open. Absent until the first attempt has ended. */
  reason?: string
}

export interface CreditedPayment extends Sale {
  payer: Hex
  nonce: Hex
  creditedAt: number
  evidence: 'facilitator' | 'chain' | 'spent-nonce' | 'operator'
  transaction?: string
}

/** The relay's books. A credited payment stays for good, so it cannot be credited again whatever a facilitator says. */
export class Ledger {
  private readonly openRows: Table<OpenPayment>
  private readonly creditedRows: Table<CreditedPayment>
  private readonly counts: Table<number>
  /** Has every open payment, and perhaps some that a commit has closed or a failed write has undone. */
  private readonly openIds = new Set<string>()

  constructor(private readonly store: Store) {
    this.openRows = new Table(store, 'payments_open', { sealed: true, cache: 1024 })
    this.creditedRows = new Table(store, 'payments')
    this.counts = new Table(store, 'payment_counts')
  }

  async load(): Promise<void> {
    for await (const [, payment] of this.openRows.entries()) {
      this.keepOpen({ ...payment, reason: payment.reason ?? 'the relay stopped while it was being settled' })
    }
  }

  open(id: string): OpenPayment | undefined {
    return this.openRows.get(id)
  }

  allOpen(): OpenPayment[] {
    return [...this.openIds].flatMap((id) => this.open(id) ?? [])
  }

  credited(id: string): CreditedPayment | undefined {
    return this.creditedRows.get(id)
  }

  async creditedPage(after: string | undefined, limit: number): Promise<CreditedPayment[]> {
    return (await this.creditedRows.page({ after, limit })).map(([, payment]) => payment)
  }

  count(outcome: 'credited' | 'void'): number {
    return this.counts.get(outcome) ?? 0
  }

  keepOpen(payment: OpenPayment): void {
    this.openRows.put(payment.id, payment)
    this.openIds.add(payment.id)
  }

  /** Without `credited`, the payment is void and is forgotten. */
  close(id: string, credited?: CreditedPayment): void {
    const outcome = credited ? 'credited' : 'void'
    this.openRows.delete(id)
    if (credited) this.creditedRows.put(id, credited)
    this.counts.put(outcome, this.count(outcome) + 1)
    this.store.afterCommit(() => {
      if (!this.open(id)) this.openIds.delete(id)
    })
  }
}
