import { readdir, rm, stat, truncate, writeFile } from 'node:fs/promises'
import { join } from 'node:path'
import { Level } from 'level'
import { MaepError, messageOf } from '../wire/errors.js'
import { KIB, MIB } from '../wire/limits.js'
import type { Disk, Range, Row, Scan } from './disk.js'

const WRITE_BUFFER_BYTES = 4 * MIB
/** Reopening turns the write log into a table, so it needs about this much room. */
const RECOVERY_ROOM_BYTES = 2 * WRITE_BUFFER_BYTES
/** LevelDB notes each compaction in a text file, LOG, which it starts anew only when it is opened. */
const MAX_NOTES_BYTES = 64 * KIB

/** Under Node, `Level` is classic-level, which has more than the types that it shares with browsers. */
type Database = Level<string, Buffer> & { compactRange(start: string, end: string): Promise<void> }

export class LevelDisk implements Disk {
  private writtenSinceTrim = 0

  private constructor(private readonly db: Database) {}

  static async open(folder: string): Promise<LevelDisk> {
    const options = {
      valueEncoding: 'buffer',
      // Most bytes are sealed and would not compress.
      compression: false,
      writeBufferSize: WRITE_BUFFER_BYTES,
      cacheSize: 4 * MIB,
      // LevelDB maps each open table into memory. This is its least, and keeps memory from following the queue.
      maxOpenFiles: 74,
    }
    const db = new Level<string, Buffer>(folder, options) as Database
    try {
      await db.open()
    } catch (error) {
      throw explainOpenFailure(error, folder)
    }
    return new LevelDisk(db)
  }

  get(key: string): Buffer | undefined {
    return this.db.getSync(key)
  }

  async scan({ maxBytes, ...range }: Scan): Promise<Row[]> {
    const options = { ...range, highWaterMarkBytes: maxBytes }
    const iterator = this.db.iterator(options)
    try {
      return await iterator.nextv(range.limit)
    } finally {
      await iterator.close()
    }
  }

  write(changes: [key: string, value: Buffer | undefined][]): Promise<void> {
    const batch = this.db.batch()
    for (const [key, value] of changes) {
      if (value) batch.put(key, value)
      else batch.del(key)
      this.writtenSinceTrim += key.length + (value?.length ?? 0)
    }
    if (this.writtenSinceTrim > WRITE_BUFFER_BYTES) void this.trimNotes()
    return batch.write({ sync: true })
  }

  /**
   * A failed write leaves a torn record in LevelDB's log, and what is appended after it is lost at the next open.
   * So the database must be reopened, but not before there is room, or reads would stop working too.
   */
  async recover(): Promise<void> {
    const probe = join(this.db.location, 'room-probe')
    try {
      await writeFile(probe, Buffer.alloc(RECOVERY_ROOM_BYTES), { flush: true })
    } finally {
      await rm(probe, { force: true })
    }
    await this.db.close()
    await this.db.open()
  }

  /**
   * LevelDB never rewrites the deepest level by itself, and a table that was flushed straight there holds every
   * version of its keys. Deleting the two ends of the range makes a table that overlaps them all, and merging it
   * down rewrites them.
   */
  async purge({ gte, lt }: Range): Promise<void> {
    await this.db.compactRange(gte, lt)
    await this.write([
      [gte, undefined],
      [lt, undefined],
    ])
    await this.db.compactRange(gte, lt)
    await this.trimNotes()
  }

  snapshot(): AsyncIterable<Row> {
    return this.db.iterator()
  }

  close(): Promise<void> {
    return this.db.close()
  }

  /** LevelDB goes on writing where it was, so the file keeps its length, but what was cut takes no room. */
  private async trimNotes(): Promise<void> {
    this.writtenSinceTrim = 0
    const notes = join(this.db.location, 'LOG')
    if ((await roomTakenByFile(notes)) > MAX_NOTES_BYTES) await truncate(notes).catch(() => {})
  }
}

/** The bytes that a database takes on the disk. */
export async function roomTakenBy(folder: string): Promise<number> {
  const sizes = await Promise.all((await readdir(folder)).map((name) => roomTakenByFile(join(folder, name))))
  return sizes.reduce((sum, size) => sum + size, 0)
}

function roomTakenByFile(path: string): Promise<number> {
  // A compaction may delete a file at any moment.
  return stat(path).then(
    ({ size, blocks }) => Math.min(size, blocks * 512),
    () => 0,
  )
}

function explainOpenFailure(error: unknown, folder: string): MaepError {
  const cause = (error as { cause?: { code?: string } }).cause ?? error
  if ((cause as { code?: string }).code === 'LEVEL_LOCKED') {
    return new MaepError(
      'ERR_HOME_IN_USE',
      `Another maepd is already running in ${join(folder, '..')}. Stop it with "maepd stop", or choose another --home.`,
    )
  }
  return new MaepError('ERR_STORAGE', `The database in ${folder} does not open: ${messageOf(cause)}.`, { cause })
}
