import type { BlockedDomains } from '../email-domains.js'
import type { Gate } from '../http/gate.js'
import type { RateLimits } from '../http/rate-limits.js'
import type { Mailer } from '../mailer.js'
import type { Records } from '../records/records.js'
import type { Review } from '../review.js'
import type { V1Sunset } from '../v1-sunset.js'

/** Each group of routes takes the few of these that it needs. */
export interface RouteParts extends Records {
  gate: Gate
  limits: RateLimits
  mailer: Mailer
  blocked: BlockedDomains
  review: Review
  sunset: V1Sunset
}

export const OK = { ok: true } as const
