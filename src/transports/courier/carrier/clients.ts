import { formatCourierUrl, type CourierAddress } from '../address.js'
import { CourierClient, type ClientOptions } from '../client/client.js'

export interface Lease {
  client: CourierClient
  release(): void
}

/**
 * One client for each courier that is in use. Every one of them takes mail, because a courier sends a member's queue
 * to wherever it last heard from that member, and two URLs may lead to the same courier.
 */
export class Clients {
  private readonly open = new Map<string, { client: CourierClient; users: number }>()
  private readonly closing = new Set<Promise<void>>()

  constructor(private readonly options: Omit<ClientOptions, 'url'>) {}

  lease(address: CourierAddress): Lease {
    const url = formatCourierUrl(address)
    const entry = this.open.get(url) ?? { client: new CourierClient({ ...this.options, url }), users: 0 }
    this.open.set(url, entry)
    entry.users++
    let released = false
    const release = (): void => {
      if (!released && --entry.users === 0) this.close(url)
      released = true
    }
    return { client: entry.client, release }
  }

  async closeAll(): Promise<void> {
    for (const url of this.open.keys()) this.close(url)
    await Promise.all(this.closing)
  }

  private close(url: string): void {
    const closed = this.open.get(url)?.client.close()
    this.open.delete(url)
    if (!closed) return
    this.closing.add(closed)
    void closed.finally(() => this.closing.delete(closed))
  }
}
