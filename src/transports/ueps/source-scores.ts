import { MAX_THREAT_SCORE, THREAT_THRESHOLD } from './dispatcher.js'

export const BAD_HMAC_PENALTY = 100
export const SCORE_HALF_LIFE_MS = 10 * 60_000
/** Beyond this, the source that has behaved for longest is forgotten. */
const MAX_SOURCES = 4096

/**
 * How badly each source has behaved lately. A source is an address and never a peer: a bad HMAC proves nobody, and
 * since frames can be replayed, neither does the good frame that came before it on the same connection.
 */
export class SourceScores {
  private readonly scores = new Map<string, { score: number; at: number }>()

  constructor(private readonly now: () => number = Date.now) {}

  of(source: string): number {
    return Math.round(this.exact(source))
  }

  isHostile(source: string): boolean {
    return this.of(source) > THREAT_THRESHOLD
  }

  noteBadHmac(source: string): void {
    const score = Math.min(MAX_THREAT_SCORE, this.exact(source) + BAD_HMAC_PENALTY)
    this.scores.delete(source)
    this.scores.set(source, { score, at: this.now() })
    if (this.scores.size > MAX_SOURCES) this.scores.delete(this.scores.keys().next().value as string)
  }

  private exact(source: string): number {
    const entry = this.scores.get(source)
    return entry ? entry.score / 2 ** (Math.max(0, this.now() - entry.at) / SCORE_HALF_LIFE_MS) : 0
  }
}
