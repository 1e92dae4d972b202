// What a paid relay and a paying node agree on, beyond x402 v2 itself.
import { z } from 'zod'
import { HOUR, SECOND } from '../../../wire/limits.js'

export const RESERVATIONS_PATH = '/relay/reservations'
export const TOP_UP_PATH = '/relay/quota/topup'
export const PAYMENT_REQUIRED_HEADER = 'PAYMENT-REQUIRED'
export const PAYMENT_SIGNATURE_HEADER = 'PAYMENT-SIGNATURE'
export const PAYMENT_RESPONSE_HEADER = 'PAYMENT-RESPONSE'

/** Session method: hands one of the two POST requests to the relay's routes, on behalf of the session's peer. */
export const PURCHASE_METHOD = 'quota.purchase'
/** Session method: the balance of the session's peer, and a fresh token if there is any. */
export const TOKEN_METHOD = 'quota.token'

/** An authorization may be cashed until it expires, so neither side deals in one that lasts longer. */
export const MAX_AUTHORIZATION_SEC = HOUR / SECOND
export const MAX_PAYMENT_HEADER_CHARS = 12_000

export type Hex = `0x${string}`

function hex(pattern: RegExp, expected: string): z.ZodType<Hex> {
  return z.string().regex(pattern, `expected ${expected}`) as z.ZodType as z.ZodType<Hex>
}

export const address = hex(/^0x[0-9a-fA-F]{40}$/, 'an address of 0x and 40 hex digits')
export const atomicAmount = z.string().regex(/^(0|[1-9]\d{0,76})$/, 'expected a whole number as a string')
const unixTime = z.string().regex(/^\d{1,77}$/, 'expected seconds since 1970 as a string')

/** The `payload` of x402's `exact` scheme on EVM chains: an EIP-3009 transfer authorization. */
export const signedTransfer = z.object({
  signature: hex(/^0x([0-9a-fA-F]{2})+$/, 'hex digits after 0x'),
  authorization: z.object({
    from: address,
    to: address,
    value: atomicAmount,
    validAfter: unixTime,
    validBefore: unixTime,
    nonce: hex(/^0x[0-9a-fA-F]{64}$/, '0x and 64 hex digits'),
  }),
})
export type SignedTransfer = z.output<typeof signedTransfer>

/** x402's payment requirements, as far as we deal in them. `extra` names the token's EIP-712 domain. */
export const requirements = z.object({
  scheme: z.literal('exact'),
  network: z.templateLiteral(['eip155:', z.int()]),
  amount: atomicAmount,
  asset: address,
  payTo: address,
  maxTimeoutSeconds: z.int().min(1),
  extra: z.object({ name: z.string().min(1).max(128), version: z.string().min(1).max(32) }),
})
export type Requirements = z.output<typeof requirements>

const count = z.int().min(0)
/** Keeps a date that is worked out from a relay's word within what a date can be. */
const seconds = count.transform((given) => Math.min(given, 2 ** 32))

/** What one payment buys. */
export const pack = z.object({ bytes: count, messages: count, seconds })
export type Pack = z.output<typeof pack>

/** A peer's standing, and the result of `TOKEN_METHOD`. Times are relative, so that the two clocks need not agree. */
export const account = z.object({
  /** Service ends when any of the three is zero. */
  balance: pack,
  spent_bytes: count,
  spent_messages: count,
  pack,
  grant: z.object({ token: z.string().min(1).max(512), expires_in_sec: seconds }).optional(),
})
export type Account = z.output<typeof account>

const MEASURES = ['bytes', 'messages', 'seconds'] as const

export function isUsedUp(balance: Pack): boolean {
  return MEASURES.some((measure) => balance[measure] === 0)
}

/** A tenth of a pack is left, or less: time to top up. */
export function isLow(balance: Pack, pack: Pack): boolean {
  return MEASURES.some((measure) => balance[measure] <= pack[measure] / 10)
}

export const purchaseRequest = z.object({
  path: z.enum([RESERVATIONS_PATH, TOP_UP_PATH]),
  payment: z.base64().max(MAX_PAYMENT_HEADER_CHARS).optional(),
})

/** The HTTP response: its status, its `PAYMENT-REQUIRED` header, and its body as text. */
export const purchaseResponse = z.object({ status: z.int(), required: z.string().optional(), body: z.string() })
export type PurchaseResponse = z.output<typeof purchaseResponse>

export function sameAddress(first: string, second: string): boolean {
  return first.toLowerCase() === second.toLowerCase()
}
