import { Table } from '../../../../store/table.js'
import { DEFAULT_HEARTBEAT_MS, MAX_HEARTBEAT_MS, type Presence } from '../../protocol/routes.js'
import { isoTime } from '../../protocol/time.js'
import type { Agent } from './agents.js'
import type { RecordParts } from './parts.js'

const CACHED_HEARTBEATS = 10_000

/** They are on disk, so that a restart of the relay does not put every agent offline until its next one. */
export class Heartbeats {
  private readonly last: Table<{ at: number; intervalMs: number }>

  constructor(
    private readonly parts: RecordParts,
    private readonly offlineAfterMs = 2 * DEFAULT_HEARTBEAT_MS,
  ) {
    this.last = new Table(parts.store, 'heartbeat', { cache: CACHED_HEARTBEATS })
  }

  record(name: string, intervalMs = 0): void {
    this.last.put(name, { at: this.parts.runtime.now(), intervalMs: Math.min(intervalMs, MAX_HEARTBEAT_MS) })
  }

  presenceOf({ name: agent, endpoint }: Agent): Presence {
    const last = this.last.get(agent)
    if (!last) return { agent, online: false, endpoint, lastSeen: null }
    const online = this.parts.runtime.now() - last.at <= Math.max(this.offlineAfterMs, 2 * last.intervalMs)
    return { agent, online, endpoint, lastSeen: isoTime(last.at) }
  }
}
