import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import { sortable } from '../store/codecs.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { formatTime } from '../wire/fields.js'

/** For each of the two logs. Peers can cause alerts, and must not be able to push out what the operator did. */
const MAX_ENTRIES = 10_000

export interface AuditEntry {
  seq: number
  at: string
  action: string
  peer_id?: string
  details?: string
  /** Set on what the operator should look at. */
  alert?: true
}

type Log = 'changes' | 'alerts'

/** The record of whom this node came to trust, of what happened to its keys, and of security alerts. */
export class Audit {
  readonly recorded = new Signal<[AuditEntry]>()
  private readonly entries: Table<AuditEntry>
  private readonly counts: Table<number>

  constructor(
    private readonly store: Store,
    private readonly runtime: Runtime,
  ) {
    this.entries = new Table(store, 'audit')
    this.counts = new Table(store, 'audit-count', { cache: 2 })
  }

  record(action: string, peerId?: string, details?: string): void {
    this.append('changes', { action, peer_id: peerId, details })
  }

  alert(action: string, peerId: string, details: string): void {
    this.append('alerts', { action, peer_id: peerId, details, alert: true })
  }

  /** The newest entries, oldest first. */
  async list(limit: number): Promise<AuditEntry[]> {
    const newest = (log: Log): Promise<[string, AuditEntry][]> =>
      this.entries.page({ prefix: log, limit, reverse: true })
    const entries = [...(await newest('changes')), ...(await newest('alerts'))].map(([, entry]) => entry)
    return entries.sort((a, b) => a.seq - b.seq).slice(-limit)
  }

  private append(log: Log, fields: Omit<AuditEntry, 'seq' | 'at'>): void {
    const count = (name: Log): number => this.counts.get(name) ?? 0
    const entry = { seq: count('changes') + count('alerts') + 1, at: formatTime(this.runtime.now()), ...fields }
    const position = count(log)
    this.counts.put(log, position + 1)
    this.entries.put(`${log}/${sortable(position)}`, entry)
    if (position >= MAX_ENTRIES) this.entries.delete(`${log}/${sortable(position - MAX_ENTRIES)}`)
    this.store.afterCommit(() => {
      this.runtime.log[entry.alert ? 'warn' : 'info']({ peer_id: entry.peer_id, details: entry.details }, entry.action)
      this.recorded.emit(entry)
    })
  }
}
