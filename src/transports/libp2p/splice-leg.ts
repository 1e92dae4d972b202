// One circuit's stretch of a spliced link. docs/relay-protocol.md has the records.
import type { Connection, Stream } from '@libp2p/interface'
import { asBuffer } from '../../wire/base64url.js'
import { decodeFrames, encodeFrames } from '../../wire/frames.js'
import { KIB } from '../../wire/limits.js'
import { chunksOf, hangUp } from './streams.js'
import { batchWindowUpdates } from './window-updates.js'

export const SPLICE_PROTOCOL = '/maep/splice/1.0.0'
export const LINK_ID_BYTES = 16

const [OPENING, PART, HANDOVER] = [0, 1, 2]
const COUNT_BYTES = 4
/** With its headers it fits one Noise message. */
const MAX_PART_BYTES = 60 * KIB
/** What a record costs the circuit beyond its content: its own header, yamux's, Noise's, and a window update back. */
const RECORD_COST_BYTES = 80

export class Leg {
  /** How much the peer still had to send when it handed over. Undefined until it has. */
  peerWaiting?: number
  handedOver = false
  /** A part has gone one way or the other. */
  used = false
  /** What this side may still spend of the circuit. */
  share = 0
  private readonly records: AsyncIterator<{ subarray(): Uint8Array }, unknown>
  /** The stream has closed in both directions, or has been reset. */
  private readonly closed = Promise.withResolvers<void>()

  constructor(
    private readonly stream: Stream,
    readonly connection: Connection,
  ) {
    batchWindowUpdates(stream)
    this.records = decodeFrames(chunksOf(stream))[Symbol.asyncIterator]()
    stream.addEventListener('close', () => this.closed.resolve())
  }

  /** The most that the next part may hold. */
  get room(): number {
    return this.handedOver ? 0 : Math.max(0, Math.min(this.share - RECORD_COST_BYTES, MAX_PART_BYTES))
  }

  open(linkId: Buffer, listenerShare: number): void {
    this.write(OPENING, Buffer.concat([linkId, countOf(listenerShare)]))
  }

  /** Gives the link's id. */
  async readOpening(): Promise<Buffer> {
    const record = await this.read()
    if (record?.[0] !== OPENING || record.length !== 1 + LINK_ID_BYTES + COUNT_BYTES) throw malformed()
    this.share = record.readUInt32BE(1 + LINK_ID_BYTES)
    return Buffer.from(record.subarray(1, 1 + LINK_ID_BYTES))
  }

  writePart(part: Uint8Array): void {
    this.share -= part.length + RECORD_COST_BYTES
    this.used = true
    this.write(PART, part)
  }

  /** Says that this side writes no more in this circuit. */
  handOver(waiting: number): void {
    if (this.handedOver) return
    this.handedOver = true
    this.write(HANDOVER, countOf(waiting))
  }

  /** The peer's parts, up to its handover or the end of the stream. */
  async *parts(): AsyncGenerator<Uint8Array> {
    for (let record; (record = await this.read());) {
      if (record[0] === HANDOVER && record.length === 1 + COUNT_BYTES) {
        this.peerWaiting = record.readUInt32BE(1)
        return
      }
      if (record[0] !== PART || record.length === 1) throw malformed()
      this.used = true
      yield record.subarray(1)
    }
  }

  /** Tells the peer that we read no more. Resolves once it has said the same, so that nothing is on its way. */
  async finish(): Promise<void> {
    this.stream.close().catch((error: Error) => this.stream.abort(error))
    await this.closed.promise
  }

  /** Lets the last records out, and frees the circuit's place at the relay. */
  async close(): Promise<void> {
    await hangUp(this.stream)
    await hangUp(this.connection)
  }

  private async read(): Promise<Buffer | undefined> {
    const next = await this.records.next()
    return next.done ? undefined : asBuffer(next.value.subarray())
  }

  private write(type: number, content: Uint8Array): void {
    try {
      this.stream.send(encodeFrames([Buffer.concat([Buffer.of(type), content])]))
    } catch (error) {
      this.stream.abort(error as Error)
    }
  }
}

function countOf(count: number): Buffer {
  const bytes = Buffer.alloc(COUNT_BYTES)
  bytes.writeUInt32BE(count)
  return bytes
}

function malformed(): Error {
  return new Error('a malformed splice record')
}
