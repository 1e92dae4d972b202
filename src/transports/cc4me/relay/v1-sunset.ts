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
  private isDue = false
  private archiving?: Promise<void>

  constructor(
    private readonly records: Records,
    private readonly archiveFolder: string,
    chosen?: number,
  ) {
    const times = new Table<number>(records.store, 'relay-times')
    const firstStart = times.get('first start') ?? records.runtime.now()
    times.put('first start', firstStart)
    this.at = chosen ?? firstStart + TRANSITION_MS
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
    const messages = v1Inboxes.count
    if (messages === 0) return
    const file = join(this.archiveFolder, `v1-${isoTime(runtime.now()).replaceAll(':', '')}.jsonl`)
    await mkdir(this.archiveFolder, { recursive: true, mode: 0o700 })
    await writeDurably(file, jsonLines(v1Inboxes.contents()), { exclusive: true })
    await v1Inboxes.clear()
    await store.committed()
    await store.disk.purge(SEALED_RANGE)
    runtime.log.info({ event: 'v1.archive', file, messages }, 'the v1 messages have been archived')
  }
}

async function* jsonLines(rows: AsyncIterable<object>): AsyncGenerator<Buffer> {
  for await (const row of rows) yield Buffer.from(`${JSON.stringify(row)}\n`)
}
