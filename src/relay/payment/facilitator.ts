import { HTTPFacilitatorClient } from '@x402/core/http'
import { SettleError, VerifyError, type PaymentPayload, type SettleResponse } from '@x402/core/types'
import { sameAddress, type Requirements, type SignedTransfer } from '../../transports/mailbox/payment/protocol.js'
import { messageOf } from '../../wire/errors.js'
import type { FacilitatorSettings } from './options.js'

const MAX_REASON_CHARS = 200
const NONCE_SPENT = /nonce_already_used/
/** Reasons that a facilitator finds before it sends a transaction. */
const BEFORE_SENDING = /insufficient|valid_before|valid_after|signature|recipient_mismatch|value_mismatch/

export type Verdict = { is: 'valid' } | { is: 'invalid' | 'spent' | 'unanswered'; reason: string }

/**
 * `declined`: no transaction was sent. `unclear`: the facilitator failed, and the money may have moved all the same,
 * since anybody can submit an authorization. `unanswered`: it may well have succeeded, and we have not heard.
 */
export type Settlement =
  { is: 'settled'; transaction: string } | { is: 'declined' | 'unclear' | 'unanswered'; reason: string }

/** Sorts everything that an x402 facilitator can do by what it proves. Its methods do not throw. */
export class Facilitator {
  private readonly client: HTTPFacilitatorClient

  constructor({ url, authorization, timeoutMs }: FacilitatorSettings) {
    const headers: Record<string, string> = authorization === undefined ? {} : { Authorization: authorization }
    const byPath = { verify: headers, settle: headers, supported: headers }
    this.client = new HTTPFacilitatorClient({ url, timeoutMs, createAuthHeaders: () => Promise.resolve(byPath) })
  }

  async verify(terms: Requirements, transfer: SignedTransfer): Promise<Verdict> {
    let reason: string | undefined
    try {
      const answer = await this.client.verify(payloadOf(terms, transfer), terms)
      if (answer.isValid) return { is: 'valid' }
      reason = answer.invalidReason
    } catch (error) {
      if (!(error instanceof VerifyError) || error.statusCode >= 500) return unanswered(error)
      reason = error.invalidReason
    }
    return { is: NONCE_SPENT.test(shortened(reason)) ? 'spent' : 'invalid', reason: shortened(reason) }
  }

  async settle(terms: Requirements, transfer: SignedTransfer): Promise<Settlement> {
    let answer: SettleResponse
    try {
      answer = await this.client.settle(payloadOf(terms, transfer), terms)
    } catch (error) {
      return error instanceof SettleError && error.statusCode < 500 ? failed(error) : unanswered(error)
    }
    if (!answer.success) return failed(answer)
    const { transaction, network, payer = transfer.authorization.from, amount = terms.amount } = answer
    const isOurs =
      network === terms.network && sameAddress(payer, transfer.authorization.from) && amount === terms.amount
    if (isOurs && /^0x[0-9a-f]{64}$/i.test(transaction)) return { is: 'settled', transaction }
    return { is: 'unclear', reason: 'the facilitator reported a success that does not fit this payment' }
  }
}

/** Built from our own terms, so that nothing else that a client wrote reaches the facilitator. */
function payloadOf(terms: Requirements, transfer: SignedTransfer): PaymentPayload {
  return { x402Version: 2, accepted: terms, payload: transfer }
}

function failed({ errorReason, transaction }: { errorReason?: string; transaction?: string }): Settlement {
  const reason = shortened(errorReason)
  if (reason === 'settlement_pending') return { is: 'unanswered', reason }
  return { is: !transaction && BEFORE_SENDING.test(reason) ? 'declined' : 'unclear', reason }
}

function unanswered(error: unknown): { is: 'unanswered'; reason: string } {
  const code = (error as { cause?: { code?: unknown } }).cause?.code
  return { is: 'unanswered', reason: shortened(typeof code === 'string' ? code : messageOf(error)) }
}

function shortened(reason: unknown): string {
  return typeof reason === 'string' ? reason.slice(0, MAX_REASON_CHARS).toWellFormed() : 'no reason was given'
}
