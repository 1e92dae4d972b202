import { UepsError } from './errors.js'
import { FIELD_PREFIX_BYTES, formatByte, HEADER_FIELDS, Tag, type Frame, type Header } from './frame.js'
import { MAC_BYTES, toMacKey, type Key } from './mac-key.js'

/** All the unknown fields of a frame together, with their tags and lengths: room for one of the greatest size. */
export const MAX_UNKNOWN_BYTES = FIELD_PREFIX_BYTES + 0xffff

type FixedName = keyof Header | 'hmac'

/**
 * Each of these comes exactly once and has exactly its size. The HMAC does not fix where the header ends, so a reader
 * that let one be absent or repeated would let anyone move it into or out of the payload.
 */
const FIXED = new Map<number, readonly [name: FixedName, bytes: number]>(
  [...HEADER_FIELDS, ['hmac', MAC_BYTES] as const].map((field) => [Tag[field[0]], field]),
)

export interface ReaderOptions {
  /** Refuses unknown tags. Otherwise the start of a payload can be recast as one without the key, and the reverse. */
  strict?: boolean
}

/** A well-formed frame that nobody has vouched for yet. */
export class UnverifiedFrame {
  constructor(
    /** Anyone could have written this. It serves only to choose which keys to try. */
    readonly claimed: Frame,
    private readonly signedFields: Buffer,
    private readonly mac: Buffer,
  ) {}

  /** How many bytes trying one key hashes. */
  get signedBytes(): number {
    return this.signedFields.length + this.claimed.payload.length
  }

  isSignedBy(key: Key): boolean {
    return toMacKey(key).verify(this.signedFields, this.claimed.payload, this.mac)
  }

  verify(key: Key): Frame {
    if (this.isSignedBy(key)) return this.claimed
    throw badHmac()
  }
}

export function badHmac(): UepsError {
  return new UepsError('UEPS_BAD_HMAC', 'The HMAC does not match: another secret or MAC variant, or an altered frame.')
}

/** Cuts bytes, however they are chunked, into frames. Once it has thrown, where the next frame starts is unknown. */
export class FrameReader {
  private buffer = Buffer.alloc(0)
  private filled = 0
  /** Where the frame under way starts in `buffer`. */
  private start = 0
  /** How much of that frame has been read as whole fields. */
  private read = 0
  /** Where the value of each fixed field is in that frame. */
  private offsets = new Map<FixedName, number>()
  private unknownBytes = 0

  constructor(private readonly options: ReaderOptions = {}) {}

  /** Bytes that are part of no frame given out so far. */
  get unread(): number {
    return this.filled - this.start
  }

  push(chunk: Uint8Array): void {
    if (this.filled + chunk.length > this.buffer.length) {
      // Doubling keeps the work linear for a peer that sends a byte at a time.
      const grown = Buffer.allocUnsafe(2 * this.unread + chunk.length)
      this.filled = this.buffer.copy(grown, 0, this.start, this.filled)
      this.start = 0
      this.buffer = grown
    }
    this.buffer.set(chunk, this.filled)
    this.filled += chunk.length
  }

  /** The next frame, or undefined until more has been pushed. A bad field throws as soon as its length has come. */
  next(): UnverifiedFrame | undefined {
    while (this.unread - this.read >= FIELD_PREFIX_BYTES) {
      const tag = this.buffer.readUInt8(this.start + this.read)
      const length = this.buffer.readUInt16BE(this.start + this.read + 1)
      this.check(tag, length)
      const valueAt = this.read + FIELD_PREFIX_BYTES
      if (valueAt + length > this.unread) return undefined
      if (tag === Tag.payload) return this.finish(valueAt + length)
      const fixed = FIXED.get(tag)
      if (fixed) this.offsets.set(fixed[0], valueAt)
      else this.unknownBytes += FIELD_PREFIX_BYTES + length
      this.read = valueAt + length
    }
    return undefined
  }

  /** Says that no more will come, and throws if that cuts a frame. */
  end(): void {
    if (this.unread > 0) throw new UepsError('UEPS_TRUNCATED', `The input ends ${this.unread} bytes into a frame.`)
  }

  private check(tag: number, length: number): void {
    const fixed = FIXED.get(tag)
    if (fixed) {
      const [name, bytes] = fixed
      if (this.offsets.has(name)) throw new UepsError('UEPS_MALFORMED', `The ${name} field comes twice.`)
      if (length !== bytes)
        throw new UepsError('UEPS_MALFORMED', `The ${name} field has ${length} bytes, not ${bytes}.`)
    } else if (tag === Tag.payload) {
      for (const [name] of FIXED.values())
        if (!this.offsets.has(name)) throw new UepsError('UEPS_MALFORMED', `No ${name} field comes before the payload.`)
    } else if (this.options.strict) {
      throw new UepsError('UEPS_UNKNOWN_TAG', `Tag ${formatByte(tag)} is unknown, and this reader is strict.`)
    } else if (this.unknownBytes + FIELD_PREFIX_BYTES + length > MAX_UNKNOWN_BYTES) {
      throw new UepsError('UEPS_TOO_LARGE', `The unknown fields of a frame are over ${MAX_UNKNOWN_BYTES} bytes.`)
    }
  }

  private finish(frameBytes: number): UnverifiedFrame {
    const { offsets, read: payloadAt } = this
    const bytes = Buffer.from(this.buffer.subarray(this.start, (this.start += frameBytes)))
    this.offsets = new Map()
    this.read = this.unknownBytes = 0

    const frame = { payload: bytes.subarray(payloadAt + FIELD_PREFIX_BYTES), unknownFields: [] } as unknown as Frame
    for (const [name, size] of HEADER_FIELDS) frame[name] = bytes.readUIntBE(offsets.get(name) as number, size)
    for (let at = 0; at < payloadAt;) {
      const tag = bytes.readUInt8(at)
      const valueAt = at + FIELD_PREFIX_BYTES
      at = valueAt + bytes.readUInt16BE(at + 1)
      if (!FIXED.has(tag)) frame.unknownFields.push({ tag, value: bytes.subarray(valueAt, at) })
    }
    const macAt = offsets.get('hmac') as number
    const signed = [bytes.subarray(0, macAt - FIELD_PREFIX_BYTES), bytes.subarray(macAt + MAC_BYTES, payloadAt)]
    return new UnverifiedFrame(frame, Buffer.concat(signed), bytes.subarray(macAt, macAt + MAC_BYTES))
  }
}

/** Reads and verifies the first frame. `rest` is what follows it. */
export function parseFrame(bytes: Uint8Array, key: Key, options?: ReaderOptions): { frame: Frame; rest: Uint8Array } {
  const reader = new FrameReader(options)
  reader.push(bytes)
  const unverified = reader.next()
  if (!unverified) throw new UepsError('UEPS_TRUNCATED', `The input ends ${bytes.length} bytes into a frame.`)
  return { frame: unverified.verify(key), rest: bytes.subarray(bytes.length - reader.unread) }
}

/** The verified frames of a stream. It throws at the first bad one, or if the stream ends inside a frame. */
export async function* readFrames(
  chunks: AsyncIterable<Uint8Array> | Iterable<Uint8Array>,
  key: Key,
  options?: ReaderOptions,
): AsyncGenerator<Frame, void> {
  const macKey = toMacKey(key)
  const reader = new FrameReader(options)
  for await (const chunk of chunks) {
    reader.push(chunk)
    for (let frame; (frame = reader.next());) yield frame.verify(macKey)
  }
  reader.end()
}
