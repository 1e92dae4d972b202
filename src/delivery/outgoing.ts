import { Recent } from '../runtime/recent.js'
import type { Kind } from '../wire/envelope.js'
import type { ErrorObject } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'

/**
 * Each peer has four queues, so that a full inbox or a long backlog holds up no call, and a busy handler holds up
 * no response. `control` has responses, cancellations and key updates, and `group` the traffic of all shared groups.
 */
export const LANES = ['control', 'calls', 'mail', 'group'] as const
export type LaneName = (typeof LANES)[number]

export type DeliveryState = 'queued' | 'sent' | 'stored' | 'delivered' | 'expired' | 'failed'

export type AttemptOutcome =
  'sent' | 'stored' | 'delivered' | 'unreachable' | 'timeout' | 'link_lost' | 'deferred' | 'refused'

export interface Attempt {
  at: number
  via: string
  outcome: AttemptOutcome
  details?: string
}

/** Everything about an outgoing message but its content. It outlives the content, as the receipt. */
export interface Outgoing {
  readonly msgId: string
  readonly to: string
  readonly kind: Kind
  readonly lane: LaneName
  /** Its place in its queue. */
  readonly seq: number
  readonly bytes: number
  readonly createdAt: number
  readonly ttlSec: number
  readonly state: DeliveryState
  readonly attempts: readonly Attempt[]
  readonly error?: ErrorObject
  /** Its protocol has no receipts, so `sent` or `stored` is the last that will be known of it. */
  readonly final?: boolean
}

export function expiryOf({ createdAt, ttlSec }: Pick<Outgoing, 'createdAt' | 'ttlSec'>): number {
  return createdAt + ttlSec * SECOND
}

export function isPending({ state, final }: Pick<Outgoing, 'state' | 'final'>): boolean {
  return !final && (state === 'queued' || state === 'sent' || state === 'stored')
}

/** Reusing a name saves joining and hashing it again at each of the lookups that a message causes. */
const queueNames = new Recent<Record<LaneName, string>>(1024)

export function queueName(peerId: string, lane: LaneName): string {
  let names = queueNames.get(peerId)
  if (!names)
    queueNames.set(
      peerId,
      (names = {
        control: `${peerId}/control`,
        calls: `${peerId}/calls`,
        mail: `${peerId}/mail`,
        group: `${peerId}/group`,
      }),
    )
  return names[lane]
}
