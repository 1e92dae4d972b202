import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import type { Contact } from './contact.js'

interface Membership {
  readonly groups: readonly string[]
  /** Absent for a contact, and until somebody has introduced the peer. */
  readonly peer?: Contact
}

/** The peers that share a group with this node, and what is known of those that are not contacts. */
export class Members {
  private readonly table: Table<Membership>

  constructor(store: Store) {
    this.table = new Table(store, 'group-peer', { cache: 1024 })
  }

  groupsOf(peerId: string): readonly string[] {
    return this.table.get(peerId)?.groups ?? []
  }

  get(peerId: string): Contact | undefined {
    return this.table.get(peerId)?.peer
  }

  async *all(): AsyncGenerator<Contact> {
    for await (const [, { peer }] of this.table.entries()) if (peer) yield peer
  }

  enrol(peerId: string, group: string): void {
    const groups = this.groupsOf(peerId)
    if (!groups.includes(group)) this.table.put(peerId, { groups: [...groups, group], peer: this.get(peerId) })
  }

  /** Gives whether that was the last group that it shared. */
  release(peerId: string, group: string): boolean {
    const before = this.groupsOf(peerId)
    const groups = before.filter((other) => other !== group)
    if (groups.length > 0) this.table.put(peerId, { groups, peer: this.get(peerId) })
    else this.table.delete(peerId)
    return before.length > 0 && groups.length === 0
  }

  /** Does nothing for a peer that shares no group. */
  set(peerId: string, peer: Contact | undefined): void {
    const groups = this.groupsOf(peerId)
    if (groups.length > 0) this.table.put(peerId, { groups, peer })
  }
}
