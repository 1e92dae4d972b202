import { createHash } from 'node:crypto'
import { appendFile, mkdir } from 'node:fs/promises'
import { dirname } from 'node:path'
import { Chore } from '../../../runtime/chore.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { readIfPresent, writeDurably } from '../../../store/files.js'
import { messageOf } from '../../../wire/errors.js'
import { DAY } from '../../../wire/limits.js'

/** The longest that a node retries, and that v1 mail waits on a relay. */
export const MAX_MESSAGE_AGE_MS = 30 * DAY
/** The day more is for clocks that differ. */
const KEEP_MS = MAX_MESSAGE_AGE_MS + DAY
/** About 100 bytes each. Beyond so many the oldest go early, but they cover an hour at 60 messages a second. */
const MAX_IDS = 250_000
/** Dead lines that the file may hold, beyond as many as it has live ones. */
const SLACK_LINES = 1000

/** The messages that have been handed over lately, so that a retry or a replay is not. With a `path`, on disk too. */
export class Seen {
  /** When each may be forgotten, oldest first. */
  private readonly ids = new Map<string, number>()
  private readonly writing = new Chore(() => this.write())
  private unwritten: string[] = []
  /** Undefined until the file has been written whole, which also mends a torn last line. */
  private linesInFile?: number

  constructor(
    private readonly runtime: Pick<Runtime, 'now' | 'log'>,
    private readonly path?: string,
  ) {}

  static idOf(sender: string, messageId: string): string {
    return createHash('sha256').update(`${sender} ${messageId}`).digest().toString('base64url', 0, 16)
  }

  async load(): Promise<void> {
    const bytes = this.path ? await readIfPresent(this.path).catch(() => undefined) : undefined
    for (const [, id, until] of (bytes?.toString() ?? '').matchAll(/^([\w-]{22}) (\d+)$/gm))
      this.ids.set(id as string, Number(until))
    this.prune()
  }

  has(id: string): boolean {
    return this.ids.has(id)
  }

  async add(id: string): Promise<void> {
    const until = this.runtime.now() + KEEP_MS
    this.ids.set(id, until)
    this.prune()
    if (!this.path) return
    this.unwritten.push(`${id} ${until}\n`)
    await this.writing.run()
  }

  private prune(): void {
    for (const [id, until] of this.ids) {
      if (until > this.runtime.now() && this.ids.size <= MAX_IDS) return
      this.ids.delete(id)
    }
  }

  /** A failure is only logged: the message has been handed over, and refusing it now would bring it again. */
  private async write(): Promise<void> {
    const path = this.path as string
    const lines = this.unwritten
    this.unwritten = []
    try {
      if (this.linesInFile !== undefined && this.linesInFile < 2 * this.ids.size + SLACK_LINES) {
        this.linesInFile += lines.length
        return await appendFile(path, lines.join(''), { mode: 0o600 })
      }
      await mkdir(dirname(path), { recursive: true, mode: 0o700 })
      this.linesInFile = this.ids.size
      await writeDurably(path, [...this.ids].map(([id, until]) => `${id} ${until}\n`).join(''))
    } catch (error) {
      this.linesInFile = undefined
      this.runtime.log.warn({ details: messageOf(error) }, 'the ids of CC4Me messages could not be written')
    }
  }
}
