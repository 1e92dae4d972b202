// The spec has a fixed window and no congestion control. This is TCP's (RFC 5681 and 6298), which needs nothing
// of the peer but its acks.

/** About a third of what Linux lets wait at a socket by default, so that a first burst is not lost. */
const INITIAL_WINDOW_BYTES = 32_000
/** Go acks only every 30 ms, so a window of TCP's one segment would all but stop on a lossy path. */
const MIN_WINDOW_BYTES = 16_000
const MAX_WINDOW_BYTES = 1_000_000
const GROWTH_BYTES_PER_ROUND_TRIP = 4000
const SHRINK_FACTOR = 0.7

const PEER_ACK_DELAY_MS = 30
const INITIAL_ROUND_TRIP_MS = 60
const MIN_VARIATION_MS = 20
/** Leaves about ten tries before a silent peer is given up. */
const MAX_TIMEOUT_MS = 2000

export class Congestion {
  windowBytes = INITIAL_WINDOW_BYTES
  private slowStartUpTo = MAX_WINDOW_BYTES
  /** Losses among the parts below this belong to a cut that has been made already. */
  private recoveryEnd = 0
  private smoothedMs = INITIAL_ROUND_TRIP_MS
  private variationMs = INITIAL_ROUND_TRIP_MS / 2
  private measured = false
  private backoff = 1

  /** How long a part may take to be seen by the peer and heard of again. */
  get roundTripMs(): number {
    return this.smoothedMs + Math.max(MIN_VARIATION_MS, 4 * this.variationMs)
  }

  get timeoutMs(): number {
    return Math.min(MAX_TIMEOUT_MS, Math.ceil((this.roundTripMs + PEER_ACK_DELAY_MS) * this.backoff))
  }

  measure(roundTripMs: number): void {
    const error = roundTripMs - this.smoothedMs
    this.variationMs = this.measured ? this.variationMs + (Math.abs(error) - this.variationMs) / 4 : roundTripMs / 2
    this.smoothedMs += this.measured ? error / 8 : error
    this.measured = true
    this.backoff = 1
  }

  /** A window grows only while it is in use, or a quiet connection would earn the right to a flood. */
  acked(bytes: number, bytesInFlight: number): void {
    if (bytesInFlight < this.windowBytes / 2) return
    const rate = this.windowBytes < this.slowStartUpTo ? 1 : GROWTH_BYTES_PER_ROUND_TRIP / this.windowBytes
    this.windowBytes = Math.min(MAX_WINDOW_BYTES, this.windowBytes + bytes * rate)
  }

  lost(number: number, firstUnsent: number): void {
    if (number < this.recoveryEnd) return
    this.recoveryEnd = firstUnsent
    this.windowBytes = this.slowStartUpTo = Math.max(MIN_WINDOW_BYTES, this.windowBytes * SHRINK_FACTOR)
  }

  /** Not even a probe was answered. */
  stalled(): void {
    this.windowBytes = MIN_WINDOW_BYTES
  }

  /** Holds until the next measurement, or a path that is slower than the time-out would never give one. */
  backOff(): void {
    if (this.timeoutMs < MAX_TIMEOUT_MS) this.backoff *= 2
  }
}
