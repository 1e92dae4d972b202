import { Chore } from '../../../runtime/chore.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { Timer } from '../../../runtime/timer.js'
import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import { messageOf } from '../../../wire/errors.js'
import { MINUTE } from '../../../wire/limits.js'
import type { Lease } from './clients.js'

interface Standing {
  renewedAt?: number
  /** Every key that may be on our allow list there, in hex. */
  listed: string[]
}

/** This node as a member of one courier, with its allow list kept in step with the contacts. */
export class Membership {
  /** Resolves when the first attempt to join has ended, either way. */
  readonly firstAttempt = Promise.withResolvers<void>()
  private readonly standings: Table<Standing>
  private readonly listing = new Chore(() => this.updateList())
  private readonly retry: Timer
  private readonly leaving = new AbortController()
  /** What the courier has confirmed since we last joined. */
  private confirmed?: Set<string>
  private trouble?: string

  constructor(
    private readonly url: string,
    private readonly lease: Lease,
    private readonly parts: { store: Store; runtime: Runtime; wanted(): ReadonlySet<string> },
  ) {
    this.standings = new Table(parts.store, 'courier-standing', { sealed: true })
    this.retry = new Timer(parts.runtime, () => this.contactsChanged())
    lease.client.stay({
      signal: this.leaving.signal,
      renewedAt: this.standing.renewedAt,
      onRenewed: (renewedAt) => parts.runtime.run(() => this.standings.put(url, { ...this.standing, renewedAt })),
      onJoined: async () => {
        this.confirmed = new Set()
        this.trouble = undefined
        parts.runtime.log.info({ courier: url }, 'joined a courier')
        await this.contactsChanged()
        this.firstAttempt.resolve()
      },
      onTrouble: (error) => this.report(error),
    })
  }

  /** It never rejects. */
  contactsChanged(): Promise<void> {
    return this.listing.run().catch((error: unknown) => {
      if (this.leaving.signal.aborted) return
      this.report(error)
      this.retry.set(MINUTE)
    })
  }

  /** The protocol has no way to resign. The term runs out. */
  leave(): void {
    this.leaving.abort()
    this.retry.clear()
    this.lease.release()
  }

  private get standing(): Standing {
    return this.standings.get(this.url) ?? { listed: [] }
  }

  /** A courier cannot be asked for the list, so a key is on our disk from before it is added until it is removed. */
  private async updateList(): Promise<void> {
    const { confirmed, lease } = this
    if (!confirmed) return
    const { signal } = this.leaving
    const wanted = this.parts.wanted()
    const missing = [...wanted].filter((key) => !confirmed.has(key))
    const surplus = this.standing.listed.filter((key) => !wanted.has(key))
    if (missing.length + surplus.length === 0) return
    this.standings.put(this.url, { ...this.standing, listed: [...wanted, ...surplus] })
    await this.parts.store.committed()
    for (const key of surplus) confirmed.delete(key)
    await lease.client.disallow(surplus.map(fromHex), { signal })
    this.standings.put(this.url, { ...this.standing, listed: [...wanted] })
    await lease.client.allow(missing.map(fromHex), { signal })
    for (const key of missing) confirmed.add(key)
  }

  private report(error: unknown): void {
    const details = messageOf(error)
    if (details !== this.trouble) this.parts.runtime.log.warn({ courier: this.url, details }, 'trouble with a courier')
    this.trouble = details
    this.firstAttempt.resolve()
  }
}

function fromHex(key: string): Buffer {
  return Buffer.from(key, 'hex')
}
