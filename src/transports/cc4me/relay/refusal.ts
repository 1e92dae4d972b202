import type { RelayFailure } from '../protocol/routes.js'

/** A request that the relay turns down. It rolls nothing back, so whoever throws it checks first and writes after. */
export class Refusal extends Error {
  override readonly name = 'Refusal'

  constructor(
    readonly status: number,
    /** A word for programs and for the log. */
    readonly code: string,
    message: string,
  ) {
    super(message)
  }

  toJSON(): RelayFailure {
    return { ok: false, status: this.status, code: this.code, error: this.message }
  }
}
