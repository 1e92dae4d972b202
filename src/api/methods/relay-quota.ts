import { z } from 'zod'
import { method } from '../method.js'
import { nothing, time } from './shapes.js'

const amount = (meaning: string): z.ZodString => z.string().describe(`${meaning}, in the token's smallest units.`)

const relayQuota = z.object({
  peer_id: z.string(),
  state: z.enum(['connecting', 'ready', 'refused', 'unreachable']),
  balance: z
    .object({ bytes: z.int(), messages: z.int(), seconds: z.int() })
    .describe('Service ends when any is zero. For a relay that is away, as last heard.'),
  spent_bytes: z.int(),
  spent_messages: z.int(),
  token_expires_at: time.optional(),
  problem: z.string().optional().describe('Why a top-up that is due has not happened.'),
})

const spending = z.object({
  network: z.string(),
  asset: z.string(),
  symbol: z.string().optional(),
  decimals: z.int().optional(),
  cap: amount('The spending cap'),
  cap_days: z.int().optional(),
  spent: amount('What counts against it'),
  pending: amount('What is signed and not confirmed, which counts too'),
  remaining: amount('What is left of it'),
  total_spent: amount('Everything ever paid'),
  payments: z.int(),
})

export const relayQuotaMethods = {
  'relay.quota': method({
    summary: 'The balance at each paid relay, and what has been spent of the cap.',
    params: nothing,
    result: z.object({
      relays: z.array(relayQuota),
      spending: spending.optional(),
      wallet: z.string().optional().describe('The address that pays.'),
      cannot_pay: z.string().optional().describe('Present if the settings do not let this node pay.'),
    }),
    async run({ store, runtime, config, mailbox }) {
      const { reportQuota } = await import('../../transports/mailbox/payment/quota-report.js')
      return reportQuota({ store, runtime, settings: config }, mailbox?.relays ?? [])
    },
  }),
}
