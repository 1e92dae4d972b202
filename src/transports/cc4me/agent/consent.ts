import { z } from 'zod'
import type { Basics } from './basics.js'
import type { Pins } from './pins.js'
import { statusOf } from './relay-client.js'
import { agentName } from './relay-shapes.js'
import { Saved } from './shelf.js'

const stateShape = z.object({ hasBegun: z.boolean(), agreed: z.array(z.tuple([agentName, z.string().nullable()])) })

/** C-02, held on this side too: the relay's word alone makes nobody a contact. A pinned key stands for past consent. */
export class Consent {
  /** An agent with no record, which has moved or lost its cache, can only take the relay's first list as it is. */
  private hasBegun = false
  /** Those asked or accepted and not yet listed, each with the key that its request showed. */
  private agreed = new Map<string, string | null>()
  private readonly saved: Saved<z.output<typeof stateShape>>

  constructor(
    private readonly basics: Basics,
    private readonly pins: Pins,
  ) {
    this.saved = new Saved(basics, 'consent', stateShape, () => ({ hasBegun: this.hasBegun, agreed: [...this.agreed] }))
  }

  /** After the pins. */
  async load(): Promise<void> {
    const state = await this.saved.load()
    this.hasBegun = state?.hasBegun === true && !this.pins.wereLost
    this.agreed = new Map(state?.agreed)
  }

  save(): Promise<void> {
    return this.saved.save()
  }

  /** From now on, a contact needs consent. */
  begin(): void {
    this.hasBegun = true
  }

  /** It is on record before `tellRelay` runs, whose answer may be lost. */
  async give(username: string, shownKey: string | undefined, tellRelay: () => Promise<unknown>): Promise<void> {
    this.agreed.set(username, shownKey || (this.agreed.get(username) ?? null))
    await this.save()
    try {
      await tellRelay()
    } catch (error) {
      if (statusOf(error) === 404) await this.withdraw(username)
      throw error
    }
  }

  async withdraw(username: string): Promise<void> {
    if (this.agreed.delete(username)) await this.save()
  }

  covers(username: string): boolean {
    const isForAll = !this.hasBegun || this.basics.settings.autoApproveContacts === true
    return isForAll || this.agreed.has(username) || this.pins.get(username) !== undefined
  }

  /** Pins a contact that the relay lists and consent `covers`. Gives false if its key is not usable. */
  redeem(username: string, listedKey: string): boolean {
    const shownKey = this.agreed.get(username)
    if (shownKey) this.pins.offer(username, shownKey)
    if (!this.pins.offer(username, listedKey)) return false
    this.agreed.delete(username)
    return true
  }
}
