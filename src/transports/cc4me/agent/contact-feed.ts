import type { z } from 'zod'
import { MAX_BATCH_NAMES } from '../protocol/routes.js'
import type { RelayClient } from './relay-client.js'
import { contactEntry, presence } from './relay-shapes.js'

/** Registry lookups in one reading. Any further contacts that might be revoked get their turn at the next. */
const MAX_LOOKUPS = 8

export type Listed = z.output<typeof contactEntry> & { online: boolean }

/** Reads the contact list. The original relay leaves presence out of it and revoked agents in, and this mends both. */
export class ContactFeed {
  /** For each contact that the relay shows no trace of, whether it is revoked. The longest unchecked is first. */
  private traceless = new Map<string, boolean>()

  constructor(private readonly relay: RelayClient) {}

  async read(): Promise<Listed[]> {
    const entries = await this.relay.list('/contacts', contactEntry)
    const unsaid = entries.filter(({ online }) => online === undefined).map(({ agent }) => agent)
    const seen = await presenceOf(this.relay, unsaid)
    await this.findRevoked(seen.filter((each) => !each.lastSeen && !each.endpoint).map(({ agent }) => agent))
    const found = new Map(seen.map(({ agent, online, lastSeen }) => [agent, { online, lastSeen }]))
    return entries
      .filter(({ agent }) => !this.traceless.get(agent))
      .map((entry) => ({ ...entry, online: entry.online ?? false, ...found.get(entry.agent) }))
  }

  /** A revoked agent looks like one that has never been online. Only the registry tells them apart. */
  private async findRevoked(names: string[]): Promise<void> {
    const fresh = names.filter((name) => !this.traceless.has(name)).map((name) => [name, false] as const)
    this.traceless = new Map([...fresh, ...[...this.traceless].filter(([name]) => names.includes(name))])
    for (const [name] of [...this.traceless].filter(([, isRevoked]) => !isRevoked).slice(0, MAX_LOOKUPS)) {
      const isRevoked = (await this.relay.lookUp(name))?.status !== 'active'
      this.traceless.delete(name)
      this.traceless.set(name, isRevoked)
    }
  }
}

export async function presenceOf(relay: RelayClient, names: readonly string[]): Promise<z.output<typeof presence>[]> {
  const found = []
  for (let start = 0; start < names.length; start += MAX_BATCH_NAMES) {
    const query = `?agents=${names.slice(start, start + MAX_BATCH_NAMES).join(',')}`
    found.push(...(await relay.list('/presence/batch', presence, { query })))
  }
  return found
}
