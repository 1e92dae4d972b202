import type { Clock } from '../../../../runtime/clock.js'
import { Recent } from '../../../../runtime/recent.js'
import { MaepError } from '../../../../wire/errors.js'
import { HOUR, MINUTE } from '../../../../wire/limits.js'
import { DEFAULT_RATE_LIMITS, type Cc4meRateLimits } from '../options.js'

/** Callers that one limit remembers, at about 150 bytes each. It is more than a minute lets through. */
const MAX_CALLERS = 20_000
/** So that the owner of one mailbox is not buried in codes by callers from many addresses. */
const MAILS_PER_MAILBOX = 3
/** So that they cannot run up the operator's bill, or ruin the sender's reputation. */
const MAILS_IN_ALL = 100
/** Addresses are cheap, so without this strangers could use up the relay's limit and shut every agent out. */
const STRANGERS_SHARE = 0.5

export interface Allowance {
  limit: number
  remaining: number
  resetsAt: number
}

/** A fixed window for each key, which opens with its first request. A token bucket has no reset time to announce. */
export class WindowLimit {
  private readonly windows = new Recent<{ used: number; resetsAt: number }>(MAX_CALLERS)

  constructor(
    private readonly clock: Pick<Clock, 'now'>,
    readonly limit: number,
    private readonly windowMs: number,
    /** Completes "The limit is 60". */
    readonly unit: string,
  ) {}

  allowanceOf(key: string): Allowance {
    const { used, resetsAt } = this.windowOf(key)
    return { limit: this.limit, remaining: this.limit - used, resetsAt }
  }

  take(key: string): void {
    const { used, resetsAt } = this.windowOf(key)
    this.windows.set(key, { used: used + 1, resetsAt })
  }

  private windowOf(key: string): { used: number; resetsAt: number } {
    const [window, now] = [this.windows.get(key), this.clock.now()]
    // A window that seems to lie in the future was opened before the clock was set back.
    const isOpen = window && now < window.resetsAt && window.resetsAt - now <= this.windowMs
    return isOpen ? window : { used: 0, resetsAt: now + this.windowMs }
  }
}

export type RateLimits = Record<
  | 'total'
  | 'agent'
  | 'address'
  | 'strangers'
  | 'contactRequests'
  | 'registrations'
  | 'mails'
  | 'mailsToMailbox'
  | 'mailsInAll',
  WindowLimit
>

export function rateLimits(clock: Pick<Clock, 'now'>, given: Partial<Cc4meRateLimits> = {}): RateLimits {
  const limit = (name: keyof Cc4meRateLimits, windowMs: number, unit: string, times = 1): WindowLimit => {
    const value = given[name] ?? DEFAULT_RATE_LIMITS[name]
    if (!(value >= 1)) throw new MaepError('ERR_CONFIG', `The limit ${name} must be at least 1.`)
    return new WindowLimit(clock, Math.ceil(Math.floor(value) * times), windowMs, unit)
  }
  return {
    total: limit('totalPerMinute', MINUTE, 'requests a minute for the whole relay'),
    agent: limit('requestsPerMinute', MINUTE, 'requests a minute for an agent'),
    address: limit('requestsPerMinute', MINUTE, 'requests a minute from an address without a valid signature'),
    strangers: limit('totalPerMinute', MINUTE, 'requests a minute in all without a valid signature', STRANGERS_SHARE),
    contactRequests: limit('contactRequestsPerHour', HOUR, 'contact requests an hour'),
    registrations: limit('registrationsPerHour', HOUR, 'registrations an hour from an address'),
    mails: limit('registrationsPerHour', HOUR, 'verification mails an hour from an address'),
    mailsToMailbox: limit('registrationsPerHour', HOUR, 'verification mails an hour to a mailbox', MAILS_PER_MAILBOX),
    mailsInAll: limit('registrationsPerHour', HOUR, 'verification mails an hour for the whole relay', MAILS_IN_ALL),
  }
}
