import type { TransportHost } from '../../../delivery/transport.js'
import { Chore } from '../../../runtime/chore.js'
import type { Cancel } from '../../../runtime/clock.js'
import { Timer } from '../../../runtime/timer.js'
import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import { MINUTE } from '../../../wire/limits.js'
import type { CC4MeNetwork } from '../agent/network.js'
import { statusOf } from '../agent/relay-client.js'
import { handleOf, parseHandle } from './handles.js'

const REVIEW_AGAIN_MS = MINUTE

/** Keeps the node's contacts and the relay's in step. A contact that either side ends is ended on the other. */
export class ContactLinks {
  /** By username, the id of the node's contact. If that is gone and the link is not, the operator has ended it. */
  private readonly ids: Table<string>
  private readonly reviewing = new Chore(() => this.compare())
  private readonly again: Timer
  private readonly watches: Cancel[]

  constructor(
    private readonly store: Store,
    private readonly host: TransportHost,
    private readonly network: CC4MeNetwork,
    /** The LAN and v1 peers, which are contacts on the operator's word alone. */
    private readonly named: readonly string[],
  ) {
    this.ids = new Table(store, 'cc4me-link', { cache: 1024 })
    this.again = new Timer(host.runtime, () => this.review())
    this.watches = [host.contacts.changed, store.recovered].map((signal) => signal.on(() => this.again.set(0)))
    network.on('contact-added', ({ username }) => this.link(username))
    network.on('contact-removed', ({ username }) => void (named.includes(username) || this.unlink(username)))
    network.on('contact-online', ({ username }) => this.wake(username))
  }

  start(): void {
    for (const username of this.named) this.link(username)
    this.again.set(0)
  }

  stop(): void {
    for (const cancel of this.watches) cancel()
    this.again.clear()
  }

  isNamed(username: string): boolean {
    return this.named.includes(username)
  }

  idOf(username: string): string | undefined {
    return this.ids.get(username)
  }

  wake(username: string): void {
    const id = this.ids.get(username)
    if (id !== undefined) this.host.native.wake(id)
  }

  unlink(username: string): void {
    const id = this.ids.get(username)
    if (id !== undefined) this.host.native.remove(id)
    this.ids.delete(username)
  }

  review(): Promise<void> {
    return this.reviewing.run()
  }

  private link(username: string): void {
    this.ids.put(username, this.host.native.add(handleOf(username), username))
  }

  private async compare(): Promise<void> {
    const { network, ids } = this
    // Both lists have only what is on disk.
    await this.store.committed()
    const names = new Set(network.getCachedContacts().map(({ username }) => username))
    for await (const [username] of ids.entries()) if (!this.isNamed(username)) names.add(username)
    const linked = [...names].map((username) => ({ username, id: ids.get(username) }))
    await this.store.committed()
    const active = new Map((await this.host.native.peers()).map(({ url, id }) => [parseHandle(url).username, id]))
    for (const { username, id } of linked) {
      if (ids.get(username) !== id || !network.isStarted) continue
      if (id !== undefined && !active.has(username)) await this.end(username, id)
      else if (network.getCachedContact(username) && (id === undefined || id !== active.get(username)))
        this.link(username)
    }
    // Those that have been asked, so that removing one takes the request back.
    for (const [username, id] of active)
      if (!names.has(username) && ids.get(username) === undefined) ids.put(username, id)
  }

  private async end(username: string, id: string): Promise<void> {
    try {
      await this.network.removeContact(username)
    } catch (error) {
      if (statusOf(error) !== 404) return this.again.set(REVIEW_AGAIN_MS)
    }
    if (this.ids.get(username) === id) this.ids.delete(username)
  }
}
