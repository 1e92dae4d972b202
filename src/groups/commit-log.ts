import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { positionOf } from './charter.js'
import { COMMITS_KEPT } from './limits.js'
import type { PacketOf } from './packets.js'

/** The latest commits of each group, for members that missed them. */
export class CommitLog {
  /** By the epoch that each one leaves. */
  private readonly commits: Table<PacketOf<'commit'>>
  private readonly index: Table<readonly string[]>

  constructor(store: Store) {
    this.commits = new Table(store, 'group-commit', { sealed: true })
    this.index = new Table(store, 'group-commits')
  }

  add(packet: PacketOf<'commit'>): void {
    const { group, charter } = packet
    const left = charter.past[0]?.id as string
    const kept = [left, ...(this.index.get(group) ?? []).filter((other) => other !== left)]
    for (const old of kept.splice(COMMITS_KEPT)) this.commits.delete(`${group}/${old}`)
    this.index.put(group, kept)
    this.commits.put(`${group}/${left}`, { ...packet, at: positionOf(charter), welcome: undefined })
  }

  /** In order. An owner chooses the ids that link them, so they may form a ring. */
  *after(group: string, epochId: string): Generator<PacketOf<'commit'>> {
    const visited = new Set<string>()
    for (let left = epochId; !visited.has(left);) {
      visited.add(left)
      const commit = this.commits.get(`${group}/${left}`)
      if (!commit) return
      yield commit
      left = commit.charter.id
    }
  }

  forget(group: string): void {
    for (const left of this.index.get(group) ?? []) this.commits.delete(`${group}/${left}`)
    this.index.delete(group)
  }
}
