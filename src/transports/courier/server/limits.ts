import { DAY, SECOND } from '../../../wire/limits.js'

export const DEFAULT_DIFFICULTY = 16

export const DEFAULT_LIMITS = {
  members: 10_000,
  /** The specification's first c1. A proof against a 206 starts it again. */
  membershipMs: 30 * DAY,
  /** Its second c1: the wait before a resend is this, times the tries so far. */
  resendStepMs: 2 * SECOND,
  /** Its c2: a member that has let this many tries pass is dormant until it is heard from. */
  tries: 5,
  allowedPerMember: 4096,
  /** 8 MiB at most. */
  mailPerMember: 16_384,
  /** 1 GiB at most. */
  mail: 2 ** 21,
  /** Open challenges, with the guest mail that waits for them. They are in memory, at about 2 KiB each. */
  challenges: 16_384,
  challengesPerSource: 256,
  /** Datagrams to one address that are larger than what asked for them: so many at once, and then one per refill. */
  largeReplyBurst: 128,
  largeReplyRefillMs: 20,
  /** Requests whose answers wait for the disk. */
  waitingForDisk: 8192,
}

export type CourierLimits = typeof DEFAULT_LIMITS
