/** Keys from `gte` up to, but not including, `lt`. */
export interface Range {
  gte: string
  lt: string
}

export interface Scan extends Range {
  limit: number
  /** A scan may end early once it has read this much. Only an empty result means that the range is empty. */
  maxBytes: number
  reverse: boolean
}

export type Row = [key: string, value: Buffer]

/** An ordered key-value database. LevelDB is the real one; the simulation has another, which fails on demand. */
export interface Disk {
  get(key: string): Buffer | undefined
  scan(scan: Scan): Promise<Row[]>
  /** Applies all of the changes or none, and resolves once they would survive a power cut. No value deletes. */
  write(changes: [key: string, value: Buffer | undefined][]): Promise<void>
  /** Makes the disk writable again after a failed write, or rejects if it cannot be yet. */
  recover(): Promise<void>
  /** Removes the overwritten and deleted values of a range from the files. */
  purge(range: Range): Promise<void>
  /** Every row, as of one moment. */
  snapshot(): AsyncIterable<Row>
  close(): Promise<void>
}
