import type { Clock } from './clock.js'

/** A token bucket for each key. The least recently used key is forgotten beyond `MAX_KEYS`. */
export class RateLimit {
  private static readonly MAX_KEYS = 4096
  private readonly buckets = new Map<string, { tokens: number; at: number }>()

  constructor(
    private readonly clock: Pick<Clock, 'now'>,
    private readonly rate: { burst: number; refillMs: number },
  ) {}

  take(key: string): boolean {
    const { burst, refillMs } = this.rate
    const now = this.clock.now()
    const bucket = this.buckets.get(key) ?? { tokens: burst, at: now }
    const tokens = Math.min(burst, bucket.tokens + Math.max(0, now - bucket.at) / refillMs)
    const allowed = tokens >= 1
    this.buckets.delete(key)
    this.buckets.set(key, { tokens: allowed ? tokens - 1 : tokens, at: now })
    if (this.buckets.size > RateLimit.MAX_KEYS) this.buckets.delete(this.buckets.keys().next().value as string)
    return allowed
  }
}
