export type UepsErrorCode =
  /** A field of a frame that is to be built is out of range, or an option is wrong. */
  | 'UEPS_INVALID_ARGUMENT'
  /** A field is missing, repeated or of the wrong size. */
  | 'UEPS_MALFORMED'
  | 'UEPS_TOO_LARGE'
  /** Only in strict mode. */
  | 'UEPS_UNKNOWN_TAG'
  /** The input ended inside a frame. */
  | 'UEPS_TRUNCATED'
  | 'UEPS_BAD_HMAC'
  | 'UEPS_THREAT_EXCEEDED'
  | 'UEPS_UNKNOWN_INTENT'
  | 'UEPS_CLOSED'

export class UepsError extends Error {
  override readonly name = 'UepsError'

  constructor(
    readonly code: UepsErrorCode,
    message: string,
  ) {
    super(message)
  }
}

export function checkInteger(name: string, value: number, max: number): number {
  if (Number.isInteger(value) && value >= 0 && value <= max) return value
  throw new UepsError('UEPS_INVALID_ARGUMENT', `${name} must be an integer from 0 to ${max}, not ${String(value)}.`)
}
