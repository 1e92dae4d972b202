import { Hono } from 'hono'
import { MaepError } from '../../wire/errors.js'
import { formatTime } from '../../wire/fields.js'
import type { Cashier } from './cashier.js'
import type { CreditedPayment, Ledger, OpenPayment } from './ledger.js'
import { expiryOf } from './payment.js'

const PAGE_ROWS = 500

/** Enough to look a payment up on the chain. It has no signature, which could still move money. */
export interface PaymentRecord {
  id: string
  state: 'unknown' | 'credited'
  peer_id: string
  payer: string
  nonce: string
  amount: string
  asset: string
  network: string
  pay_to: string
  received_at: string
  expires_at?: string
  reason?: string
  evidence?: CreditedPayment['evidence']
  transaction?: string
}

export function operatorRoutes(ledger: Ledger, cashier: Cashier): Hono {
  return new Hono()
    .onError((error, c) => c.json({ error: MaepError.from(error).toJSON() }, error instanceof MaepError ? 400 : 500))
    .get('/payments/unknown', (c) => c.json({ payments: ledger.allOpen().map(describe) }))
    .get('/payments/credited', async (c) => {
      return c.json({ payments: (await ledger.creditedPage(c.req.query('after'), PAGE_ROWS)).map(describe) })
    })
    .post('/payments/:id/credit', async (c) => {
      await cashier.resolve(c.req.param('id'), 'credit')
      return c.json({ id: c.req.param('id'), state: 'credited' })
    })
    .post('/payments/:id/void', async (c) => {
      await cashier.resolve(c.req.param('id'), 'void')
      return c.json({ id: c.req.param('id'), state: 'void' })
    })
}

function describe(payment: OpenPayment | CreditedPayment): PaymentRecord {
  const { amount, asset, network, payTo } = payment.terms
  const sale = {
    peer_id: payment.peerId,
    amount,
    asset,
    network,
    pay_to: payTo,
    received_at: formatTime(payment.receivedAt),
  }
  if ('evidence' in payment) {
    const { id, payer, nonce, evidence, transaction } = payment
    return { id, state: 'credited', ...sale, payer, nonce, evidence, transaction }
  }
  const { id, transfer, reason = 'it is being settled' } = payment
  const { from: payer, nonce } = transfer.authorization
  return { id, state: 'unknown', ...sale, payer, nonce, expires_at: formatTime(expiryOf(transfer)), reason }
}
