import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { writeDurably } from '../../../store/files.js'
import { SEALED_RANGE, Table } from '../../../store/table.js'
import { messageOf } from '../../../wire/errors.js'
import { DAY, MINUTE } from '../../../wire/limits.js'
import { isoTime } from '../protocol/time.js'
import type { Records } from './records/records.js'

/** M-01. */
const TRANSITION_MS = 30 * DAY
/** Timers stand still while a machine sleeps, and an archive that failed is tried again. */
const CHECK_MS = MINUTE

/** M-02: the end of the v1 routes, and the move of what they still hold into a file. */
export class V1Sunset {
  readonly at: number
  private readonly times: Table<number>
  private isDue = false
  private archiving?: Promise<void>

  constructor(
    private readonly records: Records,
    private readonly archiveFolder: string,
    chosen?: number,
  ) {
    this.times = new Table(records.store, 'relay-times')
    const firstStart = this.times.get('first start') ?? records.runtime.now()
    this.times.put('first start', firstStart)
    this.at = chosen ?? firstStart + TRANSITION_MS
    // The operator may have opened the routes again.
    if (!this.hasPassed) this.times.delete('v1 emptied')
  }

  /** It stays true if the clock is set back, so that nothing is accepted while the inboxes are being emptied. */
  get hasPassed(): boolean {
    return (this.isDue ||= this.records.runtime.now() >= this.at)
  }

  start(): void {
    const { runtime } = this.records
    if (!this.hasPassed) return void runtime.after(Math.min(CHECK_MS, this.at - runtime.now()), () => this.start())
    this.archiving = this.archive().catch((error: unknown) => {
      runtime.log.warn({ event: 'v1.archive', error: messageOf(error) }, 'the v1 messages stay until they are archived')
      runtime.after(CHECK_MS, () => this.start())
    })
  }

  async stop(): Promise<void> {
    await this.archiving
  }

  /** The file is whole on disk before a row goes. A crash in between leaves a second file, and loses nothing. */
  private async archive(): Promise<void> {
    const { store, runtime, v1Inboxes } = this.records
    await store.committed()
    if (this.times.get('v1 emptied') !== undefined) return
    const messages = v1Inboxes.count
    const file = messages > 0 ? await this.writeFile() : undefined
    await v1Inboxes.clear()
    await store.committed()
    // The database's files still hold the messages that were collected earlier.
    await store.disk.purge(SEALED_RANGE)
    this.times.put('v1 emptied', runtime.now())
    runtime.log.info({ event: 'v1.archive', file, messages }, 'the v1 inboxes have been emptied')
  }

  private async writeFile(): Promise<string> {
    const { runtime, v1Inboxes } = this.records
    const file = join(this.archiveFolder, `v1-${isoTime(runtime.now()).replaceAll(':', '')}.jsonl`)
    await mkdir(this.archiveFolder, { recursive: true, mode: 0o700 })
    await writeDurably(file, jsonLines(v1Inboxes.contents()), { exclusive: true })
    return file
  }
}

async function* jsonLines(rows: AsyncIterable<object>): AsyncGenerator<Buffer> {
  for await (const row of rows) yield Buffer.from(`${JSON.stringify(row)}\n`)
}
