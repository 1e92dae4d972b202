import { isAbsolute } from 'node:path'
import { z } from 'zod'

/** A fraction needs its unit, or 5 and 5.0 would be a million times apart. */
const AMOUNT = /^(\d{1,40}|\$\d{1,40}(\.\d{1,40})?|\d{1,40}(\.\d{1,40})? ?[a-z]\w*)$/i
const EXPECTED_AMOUNT = 'expected an amount such as 5USDC, or a whole number of the smallest units of the token'

const amount = z.union([z.int().min(0, EXPECTED_AMOUNT), z.string().regex(AMOUNT, EXPECTED_AMOUNT)], {
  error: EXPECTED_AMOUNT,
})

/** A node pays only when the first four are all set. */
export const paymentSettings = {
  payment_cap: amount.optional().describe('The most that paid relays may get, such as 5USDC. Unset, nothing is paid.'),
  payment_network: z
    .string()
    .regex(/^eip155:[1-9]\d{0,14}$/, 'expected eip155: and a chain id, such as eip155:8453')
    .optional()
    .describe('The only network to pay on, such as eip155:8453.'),
  payment_asset: z
    .string()
    .regex(/^(0x[0-9a-f]{40}|[a-z]\w{1,15})$/i, "expected a symbol such as USDC, or the address of a token's contract")
    .optional()
    .describe('The only token to pay with: its address, or a symbol such as USDC.'),
  payment_key_file: z
    .string()
    .refine(isAbsolute, 'expected the absolute path of a file that holds the key')
    .optional()
    .describe("A private file with the wallet's key in hex."),
  payment_cap_days: z
    .int()
    .min(1)
    .max(366)
    .optional()
    .describe('How many days a payment counts against the cap. Unset, it counts for ever.'),
}
