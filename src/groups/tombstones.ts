import type { Plan } from '../store/schedule.js'
import { Table } from '../store/table.js'
import { DAY } from '../wire/limits.js'
import type { Position } from './packets.js'
import type { NodeParts } from './parts.js'

/** So many are kept for good, because a warrant never expires. A contact can cause 64 in a week. */
export const MAX_TOMBSTONES = 16_384
/** How long a later one is kept. The envelope of its last welcome is long dead by then. */
const SPARE_TOMBSTONE_MS = 90 * DAY

export interface Tombstone {
  readonly at: Position
  readonly since: string
  readonly lastSeated?: number
}

/** What is left of each group that this node has forgotten, so that no old welcome or warrant brings it back. */
export class Tombstones {
  private readonly rows: Table<Tombstone>
  private readonly kept: Table<number>
  private readonly forgetSpare: Plan

  constructor(private readonly parts: Pick<NodeParts, 'store' | 'schedule' | 'runtime'>) {
    this.rows = new Table(parts.store, 'group-tombstone')
    this.kept = new Table(parts.store, 'group-tombstones')
    this.forgetSpare = parts.schedule.retention(this.rows)
  }

  /** From then on, a group that has none may be one that this node has left. */
  get areIncomplete(): boolean {
    return (this.kept.get('') ?? 0) >= MAX_TOMBSTONES
  }

  of(id: string): Tombstone | undefined {
    return this.rows.get(id)
  }

  raise(id: string, tombstone: Tombstone): void {
    if (this.areIncomplete) this.forgetSpare(id, this.parts.runtime.now() + SPARE_TOMBSTONE_MS)
    else if (!this.of(id)) this.kept.put('', (this.kept.get('') ?? 0) + 1)
    this.rows.put(id, tombstone)
  }
}
