import type { Runtime } from '../../../runtime/runtime.js'
import { Timer } from '../../../runtime/timer.js'
import { MINUTE } from '../../../wire/limits.js'
import { isStale, signatureOf, type Datagram } from '../datagram.js'
import type { CourierLimits } from './limits.js'

export interface Challenge {
  /** What it answers, so that the same request gets the same challenge again. */
  subject: string
  /** The 206, 402 or 406 as it was sent. */
  datagram: Buffer
  issuedAt: number
  source: string
  /** The only key whose proof counts. */
  prover: Buffer
  /** The guest's 102 that waits behind a 402. */
  mail?: Datagram
}

/**
 * The open challenges. Nothing here has been promised to anyone, so they are in memory, and the oldest makes room for
 * a new one: refusing instead would let one burst shut every guest out for the whole time window.
 */
export class Challenges {
  private readonly bySignature = new Map<string, Challenge>()
  private readonly bySubject = new Map<string, Challenge>()
  private readonly bySource = new Map<string, Set<Challenge>>()
  private readonly sweeper: Timer

  constructor(
    private readonly runtime: Runtime,
    private readonly limits: CourierLimits,
  ) {
    this.sweeper = new Timer(runtime, () => this.sweep())
  }

  get count(): number {
    return this.bySubject.size
  }

  signed(signature: Buffer): Challenge | undefined {
    return this.ifOpen(this.bySignature.get(signature.toString('latin1')))
  }

  about(subject: string): Challenge | undefined {
    return this.ifOpen(this.bySubject.get(subject))
  }

  open(challenge: Challenge): void {
    this.close(this.bySubject.get(challenge.subject))
    const ofSource = this.bySource.get(challenge.source) ?? new Set()
    if (ofSource.size >= this.limits.challengesPerSource) this.close(ofSource.values().next().value)
    else if (this.count >= this.limits.challenges) this.close(this.bySubject.values().next().value)
    this.bySignature.set(signatureOf(challenge.datagram).toString('latin1'), challenge)
    this.bySubject.set(challenge.subject, challenge)
    this.bySource.set(challenge.source, ofSource.add(challenge))
    if (!this.sweeper.pending) this.sweeper.set(MINUTE)
  }

  close(challenge: Challenge | undefined): void {
    if (!challenge) return
    this.bySignature.delete(signatureOf(challenge.datagram).toString('latin1'))
    this.bySubject.delete(challenge.subject)
    const ofSource = this.bySource.get(challenge.source)
    if (ofSource?.delete(challenge) && ofSource.size === 0) this.bySource.delete(challenge.source)
  }

  private ifOpen(challenge: Challenge | undefined): Challenge | undefined {
    return challenge && !isStale(challenge.issuedAt, this.runtime.now()) ? challenge : undefined
  }

  private sweep(): void {
    for (const challenge of this.bySubject.values()) if (!this.ifOpen(challenge)) this.close(challenge)
    if (this.count > 0) this.sweeper.set(MINUTE)
  }
}
