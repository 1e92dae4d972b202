import { z } from 'zod'
import { Chore } from '../../../runtime/chore.js'
import { RateLimit } from '../../../runtime/rate-limit.js'
import { Signal } from '../../../runtime/signal.js'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { SECOND } from '../../../wire/limits.js'
import { deriveSharedKey } from '../protocol/encryption.js'
import type { PublicKey } from '../protocol/keys.js'
import { isoTime } from '../protocol/time.js'
import type { Basics } from './basics.js'
import type { Consent } from './consent.js'
import { ContactFeed, type Listed } from './contact-feed.js'
import type { Pins } from './pins.js'
import { statusOf, zoned } from './relay-client.js'
import { agentName } from './relay-shapes.js'
import { Saved } from './shelf.js'
import type { Contact } from './types.js'

/**
 * A message makes us ask the relay whether its sender or recipient is still a contact, and online. A busy agent asks
 * every 10 s, so that a thousand of them stay within the relay's limits. Strangers have an allowance of their own.
 */
const RECHECKS = { burst: 10, refillMs: 10 * SECOND }
/** A message waits no longer for a slow relay, and then goes by the cache. */
const RECHECK_PATIENCE_MS = 3 * SECOND

const entryShape = z.object({ username: agentName, endpoint: z.string().nullable(), addedAt: z.string() })
type Entry = z.output<typeof entryShape>

interface Sighting {
  online: boolean
  lastSeen: string | null
  at: number
  isDoubted: boolean
}

/** The mutual contacts, with their endpoints and presence, as the relay last gave them. It serves while that is down. */
export class Directory {
  readonly cameOnline = new Signal<[username: string]>()
  /** Why the latest refresh failed, if it did. */
  problem?: string
  /** Those whom the relay lists as contacts without our consent. They count as asking. */
  unapproved: Listed[] = []
  private entries = new Map<string, Entry>()
  private readonly presence = new Map<string, Sighting>()
  private readonly sharedKeys = new WeakMap<PublicKey, Buffer>()
  private readonly refreshing = new Chore(() => this.fetch())
  private readonly rechecks: RateLimit
  private readonly feed: ContactFeed
  private readonly saved: Saved<Entry[]>
  private removals = 0

  constructor(
    private readonly basics: Basics,
    private readonly pins: Pins,
    private readonly consent: Consent,
  ) {
    this.rechecks = new RateLimit(basics.runtime, RECHECKS)
    this.feed = new ContactFeed(basics.relay)
    this.saved = new Saved(basics, 'contacts', z.array(entryShape), () => [...this.entries.values()])
  }

  async load(): Promise<void> {
    const entries = ((await this.saved.load()) ?? []).filter(({ username }) => this.pins.get(username))
    this.entries = new Map(entries.map((entry) => [entry.username, entry]))
  }

  async save(): Promise<void> {
    // In this order, because a pin takes the place of the consent that led to it.
    await this.pins.save()
    await Promise.all([this.consent.save(), this.saved.save()])
  }

  get(username: string): Contact | undefined {
    const [entry, pin] = [this.entries.get(username), this.pins.get(username)]
    if (!entry || !pin?.key) return undefined
    const online = this.isOnline(username)
    return {
      ...entry,
      publicKey: pin.key,
      ...(online !== undefined && { online }),
      ...(pin.offered !== undefined && { offeredKey: pin.offered }),
    }
  }

  list(): Contact[] {
    return [...this.entries.keys()].flatMap((username) => this.get(username) ?? [])
  }

  lastKnown(username: string): Pick<Listed, 'online' | 'endpoint' | 'lastSeen'> {
    const { online = false, endpoint = null } = this.get(username) ?? {}
    return { online, endpoint, lastSeen: this.presence.get(username)?.lastSeen ?? null }
  }

  /** Throws for anyone with whom nothing may pass. */
  keysOf(username: string): { sender: PublicKey; shared: Buffer } {
    const { key, username: own } = this.basics.settings
    if (!this.entries.has(username)) throw new MaepError('ERR_UNKNOWN_PEER', `${username} is not a contact of ${own}.`)
    const sender = this.pins.keyOf(username)
    if (!sender)
      throw new MaepError(
        'ERR_CONTACT_CONFLICTED',
        `The key of ${username} has changed, and ${own} has not trusted it.`,
      )
    const shared = this.sharedKeys.get(sender) ?? deriveSharedKey(key, sender, [own, username])
    this.sharedKeys.set(sender, shared)
    return { sender, shared }
  }

  refresh(): Promise<void> {
    return this.refreshing.run()
  }

  /** Refreshes before a message, if the allowance and the relay let it. It never rejects. */
  async recheck(username: string): Promise<void> {
    const isKnown = this.entries.has(username)
    if (!this.rechecks.take(isKnown ? 'contact' : 'stranger')) return
    const relayIsDown = this.problem !== undefined
    const refreshed = this.refresh().catch(() => {})
    if (!isKnown || !relayIsDown) await this.basics.runtime.atMost(RECHECK_PATIENCE_MS, refreshed)
  }

  /** A message from a contact shows that it is up, whatever the relay has said. */
  heardFrom(username: string): void {
    if (this.entries.has(username)) this.notePresence(username, true, isoTime(this.basics.runtime.now()))
  }

  /** A contact that seemed online has not answered. Its next sign of life counts as coming online. */
  doubt(username: string): void {
    const known = this.presence.get(username)
    if (known) known.isDoubted = true
  }

  /** C-04. The pin goes too, so the two can meet anew under other keys. */
  async remove(username: string): Promise<void> {
    await this.consent.withdraw(username)
    await this.basics.relay.call('DELETE', `/contacts/${username}`).catch((error: unknown) => {
      if (statusOf(error) !== 404 || !this.pins.get(username)) throw error
    })
    this.removals++
    this.pins.forget(username)
    this.unapproved = this.unapproved.filter(({ agent }) => agent !== username)
    if (this.entries.delete(username)) this.announceRemoval(username)
    await this.save()
  }

  private async fetch(): Promise<void> {
    const { removals, consent } = this
    let listed: Listed[]
    try {
      listed = await this.feed.read()
    } catch (error) {
      // With the relay down, "offline" can no longer change, and must not keep us from trying.
      for (const [username, { online }] of this.presence) if (!online) this.presence.delete(username)
      this.problem = messageOf(error)
      throw error
    }
    // The list may be older than the removal, and would undo it.
    if (removals !== this.removals) return this.fetch()
    this.problem = undefined
    this.unapproved = listed.filter(({ agent }) => !consent.covers(agent))
    const approved = listed.filter(({ agent, publicKey }) => consent.covers(agent) && consent.redeem(agent, publicKey))
    consent.begin()
    this.apply(approved)
    await this.save()
  }

  /** The pin of a contact that the relay drops is kept, or dropping and listing it again would change its key. */
  private apply(listed: Listed[]): void {
    const before = this.entries
    this.entries = new Map(
      listed.map(({ agent, endpoint, since }) => [
        agent,
        { username: agent, endpoint: endpoint || null, addedAt: zoned(since) },
      ]),
    )
    for (const username of before.keys()) if (!this.entries.has(username)) this.announceRemoval(username)
    for (const { agent, online, endpoint, lastSeen } of listed) {
      if (endpoint) this.pins.noteSpeaksV2(agent)
      const hasMoved = before.get(agent)?.endpoint !== (endpoint || null)
      this.notePresence(agent, online, lastSeen, hasMoved)
      if (!before.has(agent)) this.basics.events.emit('contact-added', this.get(agent) as Contact)
    }
  }

  private announceRemoval(username: string): void {
    this.presence.delete(username)
    this.basics.events.emit('contact-removed', { username })
  }

  private notePresence(username: string, online: boolean, lastSeen: string | null, hasMoved = false): void {
    const before = this.presence.get(username)
    const isBack = online && (!before?.online || hasMoved || (before.isDoubted && lastSeen !== before.lastSeen))
    const isDoubted = !isBack && before?.isDoubted === true
    this.presence.set(username, { online, lastSeen, at: this.basics.runtime.now(), isDoubted })
    if (!isBack) return
    this.cameOnline.emit(username)
    this.basics.events.emit('contact-online', { username })
  }

  private isOnline(username: string): boolean | undefined {
    const { runtime, settings } = this.basics
    const known = this.presence.get(username)
    return known && runtime.now() - known.at <= 2 * settings.heartbeatInterval ? known.online : undefined
  }
}
