import type { Socket } from 'node:net'
import { MaepError } from '../wire/errors.js'
import { stringifyJson } from '../wire/exact-json.js'
import { MAX_APPLICATION_DEPTH, MIB } from '../wire/limits.js'

/** A body may nest as deeply as any application value, and has a few levels of JSON-RPC around it. */
export const MAX_LINE_DEPTH = MAX_APPLICATION_DEPTH + 8

/** The longest line that the daemon reads. */
export const MAX_REQUEST_BYTES = 8 * MIB

/** Cuts a byte stream into lines. The rest of an overlong line is thrown away as it comes. */
export class LineSplitter {
  private parts: Buffer[] = []
  private bytes = 0
  private overlong = false

  constructor(private readonly maxBytes: number) {}

  /** Gives each line that the chunk completes, and undefined, once, for each line that is too long. */
  push(chunk: Buffer): (Buffer | undefined)[] {
    const lines = []
    for (let start = 0; start < chunk.length;) {
      const newline = chunk.indexOf(0x0a, start)
      const end = newline === -1 ? chunk.length : newline
      this.bytes += end - start
      if (!this.overlong && this.bytes > this.maxBytes) {
        this.overlong = true
        this.parts = []
        lines.push(undefined)
      }
      if (!this.overlong) this.parts.push(chunk.subarray(start, end))
      if (newline === -1) break
      if (!this.overlong) lines.push(this.parts.length === 1 ? this.parts[0] : Buffer.concat(this.parts))
      this.parts = []
      this.bytes = 0
      this.overlong = false
      start = end + 1
    }
    return lines
  }
}

/** Writes one JSON value to a line. The lines of one turn of the event loop go in one write. */
export class LineWriter {
  private unwritten = ''

  constructor(private readonly socket: Socket) {}

  get backlog(): number {
    return this.unwritten.length + this.socket.writableLength
  }

  write(value: unknown, maxBytes = Infinity): void {
    const line = `${stringifyJson(value)}\n`
    // No character takes more than three bytes, so most lines need no counting.
    if (line.length * 3 > maxBytes && Buffer.byteLength(line) > maxBytes) {
      throw new MaepError('ERR_PAYLOAD_TOO_LARGE', `That is more than ${maxBytes} bytes. Send it in parts.`)
    }
    if (this.unwritten === '') process.nextTick(() => this.flush())
    this.unwritten += line
  }

  flush(): void {
    if (this.unwritten !== '' && this.socket.writable) this.socket.write(this.unwritten)
    this.unwritten = ''
  }
}
