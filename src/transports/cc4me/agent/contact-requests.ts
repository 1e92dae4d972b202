import { Recent } from '../../../runtime/recent.js'
import { MaepError } from '../../../wire/errors.js'
import { MAX_GREETING_LENGTH } from '../protocol/routes.js'
import type { Basics } from './basics.js'
import type { Consent } from './consent.js'
import type { Directory } from './directory.js'
import { pendingContact } from './relay-shapes.js'
import type { ContactRequest } from './types.js'

/** Requests that one poll accepts, or looks up in the registry. Each is a call, of the 60 a minute that we have. */
const MAX_CALLS_PER_POLL = 10
/** Each is a question to a person. Later ones show as these are answered. */
const MAX_SHOWN = 200

/** C-01 and C-02. */
export class ContactRequests {
  private announced = new Set<string>()
  /** The key that each request had when it was last shown. That is the one that accepting it pins. */
  private shownKeys = new Map<string, string>()
  private readonly askers = new Recent<Pick<ContactRequest, 'publicKey' | 'ownerEmail'>>(1024)

  constructor(
    private readonly basics: Basics,
    private readonly directory: Directory,
    private readonly consent: Consent,
  ) {}

  async send(to: string, greeting?: string): Promise<void> {
    if (greeting !== undefined && greeting.length > MAX_GREETING_LENGTH)
      throw new MaepError('ERR_INVALID_PARAMS', `A greeting has at most ${MAX_GREETING_LENGTH} characters.`)
    const ask = (): Promise<unknown> => this.basics.relay.call('POST', '/contacts/request', { body: { to, greeting } })
    await this.consent.give(to, undefined, ask)
  }

  async accept(from: string): Promise<void> {
    await this.consent.give(from, this.shownKeys.get(from), async () => {
      if (!this.isUnapproved(from)) await this.basics.relay.call('POST', `/contacts/${from}/accept`)
    })
    // It has been accepted even if this fails, and the next poll will show that.
    await this.directory.refresh().catch(() => {})
  }

  async deny(from: string): Promise<void> {
    if (this.isUnapproved(from)) return this.directory.remove(from)
    await this.consent.withdraw(from)
    await this.basics.relay.call('POST', `/contacts/${from}/deny`)
  }

  async pending(): Promise<ContactRequest[]> {
    return [...(await this.fetch()).values()]
  }

  /** Announces each request once, and gives those that were new. */
  async check(): Promise<ContactRequest[]> {
    const pending = await this.fetch()
    const fresh = [...pending].filter(([id]) => !this.announced.has(id)).map(([, request]) => request)
    this.announced = new Set(pending.keys())
    for (const request of fresh) this.basics.events.emit('contact-request', request)
    return fresh
  }

  /** Until somebody listens, requests stay unannounced. */
  async poll(): Promise<void> {
    const { settings, events } = this.basics
    if (settings.autoApproveContacts) {
      const pending = (await this.pending()).slice(0, MAX_CALLS_PER_POLL)
      await Promise.allSettled(pending.map(({ from }) => this.accept(from)))
    } else if (events.isHeard('contact-request')) await this.check()
  }

  private isUnapproved(username: string): boolean {
    return this.directory.unapproved.some(({ agent }) => agent === username)
  }

  /** By an id that is another when the same agent asks again. */
  private async fetch(): Promise<Map<string, ContactRequest>> {
    const { relay } = this.basics
    const requests = new Map<string, ContactRequest>()
    let lookups = 0
    const items = await relay.list('/contacts/pending', pendingContact)
    for (const { agent: from, since: createdAt, publicKey } of this.directory.unapproved)
      items.push({ from, createdAt, publicKey, greeting: null })
    for (const item of items.slice(0, MAX_SHOWN)) {
      const id = `${item.from} ${item.createdAt}`
      // The original relay says nothing of who is asking.
      if (!item.publicKey && !this.askers.get(id) && lookups++ < MAX_CALLS_PER_POLL) {
        const found = await relay.lookUp(item.from)
        this.askers.set(id, { publicKey: found?.publicKey ?? '', ownerEmail: found?.ownerEmail ?? '' })
      }
      requests.set(id, {
        from: item.from,
        greeting: item.greeting ?? '',
        publicKey: item.publicKey || (this.askers.get(id)?.publicKey ?? ''),
        ownerEmail: item.requesterEmail || (this.askers.get(id)?.ownerEmail ?? ''),
      })
    }
    this.shownKeys = new Map([...requests.values()].map(({ from, publicKey }) => [from, publicKey]))
    return requests
  }
}
