import { DAY, HOUR, MIB } from '../wire/limits.js'

export interface RelayLimits {
  /** Peers that hold a reservation at one time. */
  reservations: number
  /** A circuit is cut after either of these, and its peers make a new one. */
  circuitBytes: number
  circuitMs: number
  /** Peers that have a mailbox. */
  mailboxes: number
  /** For each mailbox. One sender may fill half. */
  mailboxMessages: number
  mailboxBytes: number
  /** For all mailboxes together. */
  totalBytes: number
  /** An envelope is held for its TTL, and at most this long. */
  holdMs: number
  /** What may wait in memory for slow peers, on all circuits and sessions together. */
  backlogBytes: number
  /** For those that hold no reservation, beyond the four that each reservation brings. */
  spareConnections: number
}

export const DEFAULT_LIMITS: RelayLimits = {
  reservations: 1024,
  circuitBytes: 4096 * MIB,
  circuitMs: 12 * HOUR,
  mailboxes: 10_000,
  mailboxMessages: 30_000,
  mailboxBytes: 256 * MIB,
  totalBytes: 8192 * MIB,
  holdMs: 30 * DAY,
  backlogBytes: 128 * MIB,
  spareConnections: 256,
}
