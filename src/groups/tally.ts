import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'

/** Beyond this many, the oldest gap between two runs counts as used. */
const MAX_RUNS = 16

type Run = readonly [first: number, last: number]

/** The numbers that each member's messages have had, this node's included. */
export class Tally {
  /** In rising order. */
  private readonly runs: Table<readonly Run[]>

  constructor(store: Store) {
    this.runs = new Table(store, 'group-numbers', { cache: 1024 })
  }

  highest(group: string, peerId: string): number {
    return this.of(group, peerId).at(-1)?.[1] ?? 0
  }

  has(group: string, peerId: string, n: number): boolean {
    return this.of(group, peerId).some(([first, last]) => first <= n && n <= last)
  }

  note(group: string, peerId: string, n: number): void {
    if (this.has(group, peerId, n)) return
    const runs = this.of(group, peerId)
    const first = runs.find(([, last]) => last === n - 1)?.[0] ?? n
    const last = runs.find(([first]) => first === n + 1)?.[1] ?? n
    const joined: Run[] = [
      ...runs.filter((run) => run[1] < first),
      [first, last],
      ...runs.filter((run) => run[0] > last),
    ]
    const [oldest, next] = joined as [Run, Run]
    if (joined.length > MAX_RUNS) joined.splice(0, 2, [oldest[0], next[1]])
    this.runs.put(`${group}/${peerId}`, joined)
  }

  forget(group: string, peerId: string): void {
    this.runs.delete(`${group}/${peerId}`)
  }

  private of(group: string, peerId: string): readonly Run[] {
    return this.runs.get(`${group}/${peerId}`) ?? []
  }
}
