import { decodePaymentSignatureHeader } from '@x402/core/http'
import { PaymentPayloadV2Schema } from '@x402/core/schemas'
import { digest } from '../../crypto/digest.js'
import {
  MAX_AUTHORIZATION_SEC,
  MAX_PAYMENT_HEADER_CHARS,
  sameAddress,
  signedTransfer,
  type Requirements,
  type SignedTransfer,
} from '../../transports/mailbox/payment/protocol.js'
import { MaepError } from '../../wire/errors.js'
import { SECOND } from '../../wire/limits.js'

/** A payment as a client sent it: well formed, and otherwise unchecked. */
export interface Payment {
  /** The same for everything that the chain takes for the same payment, however it is spelt or signed. */
  id: string
  accepted: Pick<Requirements, 'amount'> & Record<'scheme' | 'network' | 'asset' | 'payTo', string>
  transfer: SignedTransfer
}

const schema = PaymentPayloadV2Schema.extend({ payload: signedTransfer })

export function readPayment(header: string): Payment {
  const malformed = (why: string): MaepError =>
    new MaepError('ERR_INVALID_PARAMS', `The PAYMENT-SIGNATURE header is not an x402 v2 EIP-3009 payment: ${why}.`)
  if (header.length > MAX_PAYMENT_HEADER_CHARS) throw malformed(`it has over ${MAX_PAYMENT_HEADER_CHARS} characters`)
  let decoded: unknown
  try {
    decoded = decodePaymentSignatureHeader(header)
  } catch {
    throw malformed('it is not JSON in base64')
  }
  const { data, error } = schema.safeParse(decoded)
  if (!data) throw malformed(`${error.issues[0]!.path.join('.') || 'its value'} is wrong (${error.issues[0]!.message})`)
  const { accepted, payload: transfer } = data
  const { from, nonce } = transfer.authorization
  const place = [accepted.network, accepted.asset, from, nonce].join('/').toLowerCase()
  return { id: digest(place).toString('hex', 0, 16), accepted, transfer }
}

/** Nothing has been paid. `reason` is for programs. */
export function refusal(reason: string, details: string): MaepError {
  return new MaepError('ERR_PAYMENT_REFUSED', details, { data: { reason } })
}

/** Checks what needs no chain. The signature and the funds are for the facilitator. */
export function assertMeetsTerms({ accepted, transfer }: Payment, terms: Requirements, now: number): void {
  const { to, value, validAfter, validBefore } = transfer.authorization
  const claims: [what: string, given: string, wanted: string][] = [
    ['scheme', accepted.scheme, terms.scheme],
    ['network', accepted.network, terms.network],
    ['asset', accepted.asset, terms.asset],
    ['payee', accepted.payTo, terms.payTo],
    ['payee', to, terms.payTo],
    ['amount', accepted.amount, terms.amount],
    ['amount', value, terms.amount],
  ]
  for (const [what, given, wanted] of claims) {
    if (sameAddress(given, wanted)) continue
    const shown = JSON.stringify(given.slice(0, 80))
    throw refusal(`wrong_${what}`, `The payment's ${what} is ${shown}, and this relay asks for "${wanted}".`)
  }
  const leftSec = Number(validBefore) - now / SECOND
  if (leftSec <= 0) throw refusal('expired', 'The payment has expired. Sign it again, and check your clock.')
  if (Number(validAfter) > now / SECOND) throw refusal('not_yet_valid', 'The payment is not valid yet.')
  // The second hour is for clocks that disagree.
  if (leftSec > 2 * MAX_AUTHORIZATION_SEC) {
    throw refusal('valid_too_long', `The payment must expire in about ${terms.maxTimeoutSeconds} s. Check your clock.`)
  }
}

export function expiryOf({ authorization }: SignedTransfer): number {
  return Number(authorization.validBefore) * SECOND
}
