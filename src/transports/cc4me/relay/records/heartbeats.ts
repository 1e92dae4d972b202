import { Table } from '../../../../store/table.js'
import { DEFAULT_HEARTBEAT_MS, MAX_HEARTBEAT_MS, type Presence } from '../../protocol/routes.js'
import { isoTime } from '../../protocol/time.js'
import type { Agent } from './agents.js'
import type { RecordParts } from './parts.js'

const CACHED_HEARTBEATS = 10_000

/** They are on disk, so that a restart of the relay does not put every agent offline until its next one. */
export class Heartbeats {
  private readonly last: Table<{ at: number; intervalMs: number }>
  /** The latest time in which the disk took nothing, and so no heartbeat. */
  private outage = { from: 0, until: 0 }

  constructor(
    private readonly parts: RecordParts,
    private readonly offlineAfterMs = 2 * DEFAULT_HEARTBEAT_MS,
  ) {
    this.last = new Table(parts.store, 'heartbeat', { cache: CACHED_HEARTBEATS })
    parts.store.failed.on(() => {
      const now = parts.runtime.now()
      // A disk that fills again before every agent has been heard is the same outage.
      const isSame = now - this.outage.until <= offlineAfterMs
      this.outage = { from: isSame ? this.outage.from : now, until: Infinity }
    })
    parts.store.recovered.on(() => void (this.outage.until = parts.runtime.now()))
  }

  record(name: string, intervalMs = 0): void {
    this.last.put(name, { at: this.parts.runtime.now(), intervalMs: Math.min(intervalMs, MAX_HEARTBEAT_MS) })
  }

  presenceOf({ name: agent, endpoint }: Agent): Presence {
    const last = this.last.get(agent)
    if (!last) return { agent, online: false, endpoint, lastSeen: null }
    const lastsMs = Math.max(this.offlineAfterMs, 2 * last.intervalMs)
    // Nobody posts to an agent that is offline, so a full disk would otherwise stop every message of the network.
    const heardAt = this.outage.from - last.at <= lastsMs ? Math.max(last.at, this.outage.until) : last.at
    const online = this.parts.runtime.now() - heardAt <= lastsMs
    return { agent, online, endpoint, lastSeen: isoTime(last.at) }
  }
}
