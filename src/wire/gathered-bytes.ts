/**
 * A body that arrives in chunks, in one buffer that at most doubles it. A list of the chunks would cost some 200 bytes
 * for each, and a peer may send a byte at a time.
 */
export class GatheredBytes {
  private buffer = Buffer.alloc(0)
  private length = 0

  add(chunk: Uint8Array): void {
    const needed = this.length + chunk.length
    if (needed > this.buffer.length) this.buffer = Buffer.concat([this.bytes], Math.max(needed, 2 * this.length))
    this.buffer.set(chunk, this.length)
    this.length = needed
  }

  get bytes(): Buffer {
    return this.buffer.subarray(0, this.length)
  }
}
