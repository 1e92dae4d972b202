import { createHash, randomInt, timingSafeEqual } from 'node:crypto'
import { HOUR, MINUTE } from '../../../../wire/limits.js'
import { Refusal } from '../refusal.js'
import { Expiring } from './expiring.js'
import type { RecordParts } from './parts.js'

/** I-03. */
export const CODE_MS = 10 * MINUTE
const CODE_DIGITS = 6
const MAX_ATTEMPTS = 3
/** From the confirmation to the registration. */
const CONFIRMED_MS = HOUR

/**
 * A name, and who wants it: the public key if the caller gave one, and else its address. Each claim has a code of its
 * own, so a stranger can neither reset it, nor use up its attempts, nor register with its confirmation.
 */
export type Claim = [name: string, claimant: string]

interface Challenge {
  email: string
  codeHash: string
  attempts: number
  until: number
}

export class Verifications {
  private readonly challenges: Expiring<Challenge>
  /** Holds the email. */
  private readonly confirmed: Expiring<string>

  constructor(private readonly parts: RecordParts) {
    this.challenges = new Expiring(parts, 'verification-code')
    this.confirmed = new Expiring(parts, 'verified-email')
  }

  /** Gives the code to mail. */
  begin(claim: Claim, email: string): string {
    const code = String(randomInt(10 ** CODE_DIGITS)).padStart(CODE_DIGITS, '0')
    const until = this.parts.runtime.now() + CODE_MS
    this.challenges.set(claim, { email, codeHash: hashOf(code).toString('hex'), attempts: 0, until }, until)
    return code
  }

  confirm(claim: Claim, code: string): void {
    const challenge = this.challenges.get(claim)
    if (!challenge) {
      const why = 'A code lasts 10 minutes, and is for the key or else the address that asked for it.'
      throw new Refusal(400, 'no_code', `No code is waiting for you under that name. ${why} Ask for a new one.`)
    }
    if (challenge.attempts >= MAX_ATTEMPTS) {
      throw new Refusal(400, 'attempts_used', `All ${MAX_ATTEMPTS} attempts have been used. Ask for a new code.`)
    }
    if (!timingSafeEqual(hashOf(code), Buffer.from(challenge.codeHash, 'hex'))) {
      const attempts = challenge.attempts + 1
      this.challenges.set(claim, { ...challenge, attempts }, challenge.until)
      throw new Refusal(400, 'wrong_code', `That is not the code. Attempts left: ${MAX_ATTEMPTS - attempts}.`)
    }
    this.confirmed.set(claim, challenge.email, this.parts.runtime.now() + CONFIRMED_MS)
  }

  /** Uses up the first of the claims that has been confirmed for this email. */
  consume(claims: Claim[], email: string): void {
    const claim = claims.find((each) => this.confirmed.get(each)?.toLowerCase() === email.toLowerCase())
    if (!claim) {
      const how = 'Use /verify/send and /verify/confirm, then register within an hour, with the same key or address.'
      throw new Refusal(400, 'unverified', `That email has not been verified for that name. ${how}`)
    }
    this.confirmed.delete(claim)
    this.challenges.delete(claim)
  }
}

function hashOf(code: string): Buffer {
  return createHash('sha256').update(code).digest()
}
