import { createDecipheriv, type Decipher } from 'node:crypto'
import { hex32, VkRpcError } from '../errors.js'
import { paddingAfter } from '../tl/layout.js'
import {
  CHECKSUM_BYTES,
  CIPHER,
  crc32,
  FILLER_WORD,
  FIRST_SEQ,
  HEADER_BYTES,
  MAX_FILLER_WORDS,
  OVERHEAD_BYTES,
  type Checksum,
  type CipherKey,
  type Packet,
} from './packet.js'

const NOTHING: Buffer = Buffer.alloc(0)

/**
 * Cuts a stream into packets, in two steps: `announced` gives the next body's length, and only `take` spends memory
 * on it. So the caller can find room first.
 */
export class PacketReader {
  checksum: Checksum = crc32
  /** Version 0, and every Nonce, allow only lengths that are multiples of four. */
  wholeWordsOnly = true
  private decipher?: Decipher
  private input = NOTHING
  private at = 0
  private seq = FIRST_SEQ
  private fillers = 0
  /** The length field of the packet at hand, once its header has been checked. */
  private length?: number
  /** A packet that spans several chunks is gathered here. */
  private gathered?: { bytes: Buffer; filled: number }

  constructor(public maxBodyBytes: number) {}

  /** Some of a packet has come, and not all of it. */
  get isMidPacket(): boolean {
    return this.length !== undefined || this.at < this.input.length
  }

  push(chunk: Buffer): void {
    const plain = this.decipher ? this.decipher.update(chunk) : chunk
    this.input = this.at === this.input.length ? plain : Buffer.concat([this.input.subarray(this.at), plain])
    this.at = 0
  }

  /** The next bytes, if that many have come. They stay unread. */
  peek(length: number): Buffer | undefined {
    return this.input.length - this.at < length ? undefined : this.input.subarray(this.at, this.at + length)
  }

  /** All that is unread, and all that follows, is ciphertext. */
  decryptWith({ key, iv }: CipherKey): void {
    this.decipher = createDecipheriv(CIPHER, key, iv).setAutoPadding(false)
    this.input = this.decipher.update(this.input.subarray(this.at))
    this.at = 0
  }

  /** The length of the next packet's body, once its header has come. */
  announced(): number | undefined {
    if (this.length === undefined) {
      if (this.decipher) this.skipFillers()
      if (this.input.length - this.at < HEADER_BYTES) return undefined
      this.length = this.checkHeader()
    }
    return this.length - OVERHEAD_BYTES
  }

  /** The next packet, once all of it has come. */
  take(): Packet | undefined {
    if (this.announced() === undefined) return undefined
    const length = this.length as number
    const bytes = this.gather(this.decipher ? length + paddingAfter(length) : length)
    if (!bytes) return undefined
    const end = length - CHECKSUM_BYTES
    const expected = this.checksum(bytes.subarray(0, end))
    if (bytes.readUInt32LE(end) !== expected) {
      const details = `Packet ${this.seq} has the checksum ${hex32(bytes.readUInt32LE(end))}, and its bytes give ${hex32(expected)}.`
      throw new VkRpcError('VKRPC_BAD_CHECKSUM', details)
    }
    for (let at = length; at < bytes.length; at++)
      if (bytes[at] !== 0) throw new VkRpcError('VKRPC_BAD_PADDING', `The padding of packet ${this.seq} is not zero.`)
    this.seq = (this.seq + 1) | 0
    this.length = undefined
    this.fillers = 0
    return { type: bytes.readUInt32LE(8), body: bytes.subarray(HEADER_BYTES, end) }
  }

  /** Lets go of all that is unread. */
  discard(): void {
    this.gathered = undefined
    this.advance(this.input.length)
  }

  private skipFillers(): void {
    while (this.input.length - this.at >= 4 && this.input.readUInt32LE(this.at) === FILLER_WORD) {
      if (++this.fillers > MAX_FILLER_WORDS)
        throw new VkRpcError('VKRPC_BAD_PADDING', `More than ${MAX_FILLER_WORDS} padding words came in a row.`)
      this.advance(4)
    }
  }

  private checkHeader(): number {
    const length = this.input.readUInt32LE(this.at)
    const most = this.maxBodyBytes + OVERHEAD_BYTES
    if (length < OVERHEAD_BYTES || length > most) {
      const details = `Packet ${this.seq} gives its length as ${length}, which is not from ${OVERHEAD_BYTES} to ${most}.`
      throw new VkRpcError('VKRPC_BAD_LENGTH', details)
    }
    if (this.wholeWordsOnly && length % 4 !== 0)
      throw new VkRpcError('VKRPC_BAD_LENGTH', `The length of packet ${this.seq}, ${length}, is not a multiple of 4.`)
    const seq = this.input.readInt32LE(this.at + 4)
    if (seq !== this.seq)
      throw new VkRpcError('VKRPC_BAD_SEQUENCE', `A packet has the sequence number ${seq}, and ${this.seq} was due.`)
    return length
  }

  private gather(size: number): Buffer | undefined {
    const { input, at } = this
    if (!this.gathered && input.length - at >= size) {
      this.advance(size)
      return input.subarray(at, at + size)
    }
    const gathered = (this.gathered ??= { bytes: Buffer.allocUnsafe(size), filled: 0 })
    const copied = input.copy(gathered.bytes, gathered.filled, at)
    this.advance(copied)
    if ((gathered.filled += copied) < size) return undefined
    this.gathered = undefined
    return gathered.bytes
  }

  /** Lets go of a chunk that is used up, so that an idle connection holds none. */
  private advance(bytes: number): void {
    if ((this.at += bytes) < this.input.length) return
    this.input = NOTHING
    this.at = 0
  }
}
