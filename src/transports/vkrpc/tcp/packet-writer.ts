import { createCipheriv, type Cipher } from 'node:crypto'
import { paddingAfter } from '../tl/layout.js'
import {
  BLOCK_BYTES,
  CIPHER,
  crc32,
  FILLER_WORD,
  FIRST_SEQ,
  OVERHEAD_BYTES,
  type Checksum,
  type CipherKey,
} from './packet.js'

const NOTHING: Buffer = Buffer.alloc(0)
const FIRST_BATCH_BYTES = 1024
/** A batch leaves at the end of the tick, or at this size, so that the peer can start on it while we fill the next. */
export const BATCH_BYTES = 8 * 1024

/** Gathers packets into a batch, which then costs one call of the cipher and one write. */
export class PacketWriter {
  checksum: Checksum = crc32
  private cipher?: Cipher
  private batch = NOTHING
  private used = 0
  private seq = FIRST_SEQ

  get pendingBytes(): number {
    return this.used
  }

  /** For the packets after the last flush. */
  encryptWith({ key, iv }: CipherKey): void {
    this.cipher = createCipheriv(CIPHER, key, iv).setAutoPadding(false)
  }

  add(type: number, parts: readonly Buffer[]): void {
    const length = OVERHEAD_BYTES + lengthOf(parts)
    const batch = this.room(length + BLOCK_BYTES)
    let at = batch.writeUInt32LE(length, this.used)
    at = batch.writeInt32LE(this.seq, at)
    at = batch.writeUInt32LE(type, at)
    for (const part of parts) {
      batch.set(part, at)
      at += part.length
    }
    at = batch.writeUInt32LE(this.checksum(batch.subarray(this.used, at)), at)
    if (this.cipher) for (let zeros = paddingAfter(length); zeros > 0; zeros--) batch[at++] = 0
    this.used = at
    this.seq = (this.seq + 1) | 0
  }

  /** Gives the bytes for the wire, and starts a new batch. */
  flush(): Buffer {
    if (this.cipher) while (this.used % BLOCK_BYTES !== 0) this.used = this.batch.writeUInt32LE(FILLER_WORD, this.used)
    const plain = this.batch.subarray(0, this.used)
    this.batch = NOTHING
    this.used = 0
    return this.cipher ? this.cipher.update(plain) : plain
  }

  private room(bytes: number): Buffer {
    if (this.used + bytes > this.batch.length) {
      const doubled = Math.min(Math.max(2 * this.batch.length, FIRST_BATCH_BYTES), BATCH_BYTES)
      const larger = Buffer.allocUnsafe(Math.max(this.used + bytes, doubled))
      this.batch.copy(larger, 0, 0, this.used)
      this.batch = larger
    }
    return this.batch
  }
}

export function lengthOf(parts: readonly Buffer[]): number {
  let length = 0
  for (const part of parts) length += part.length
  return length
}
