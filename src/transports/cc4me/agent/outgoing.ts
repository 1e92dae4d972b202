import { MaepError } from '../../../wire/errors.js'
import type { DeliveryAttempt } from './types.js'

export interface Outgoing {
  to: string
  messageId: string
  /** The JSON text of the payload. */
  plaintext: string
  channel?: string
}

/** What a way of sending notes for the delivery report, whether or not it succeeds. */
export type Findings = Pick<DeliveryAttempt, 'presenceCheck' | 'endpoint' | 'httpStatus' | 'tlsHandshakeMs'>

const PASSING = ['ERR_UNREACHABLE', 'ERR_RATE_LIMITED', 'ERR_CONTACT_CONFLICTED', 'ERR_CLOSED']

/** Whether a later attempt might succeed. */
export function isPassing(error: unknown): boolean {
  return error instanceof MaepError && PASSING.includes(error.symbol)
}
