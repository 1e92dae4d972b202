import { hex32, VkRpcError } from '../errors.js'
import { LONG_STRING, MEDIUM_STRING, MEDIUM_STRING_LIMIT, paddingAfter } from './layout.js'

/** Reads TL values in turn. Whatever is wrong with the bytes throws `VKRPC_MALFORMED`. */
export class TlReader {
  private at = 0

  constructor(private readonly source: Buffer) {}

  get remaining(): number {
    return this.source.length - this.at
  }

  /** TL's `#`: an unsigned 32-bit number. */
  nat(): number {
    return this.source.readUInt32LE(this.advance(4))
  }

  int(): number {
    return this.source.readInt32LE(this.advance(4))
  }

  long(): bigint {
    return this.source.readBigInt64LE(this.advance(8))
  }

  double(): number {
    return this.source.readDoubleLE(this.advance(8))
  }

  /** The next magic, which stays unread. */
  peek(): number | undefined {
    return this.remaining < 4 ? undefined : this.source.readUInt32LE(this.at)
  }

  /** Reads the magic of a boxed value, which must be this one. */
  magic(expected: number): this {
    const found = this.nat()
    if (found !== expected) throw malformed(`expected the magic ${hex32(expected)}, and found ${hex32(found)}`)
    return this
  }

  /** A view of the source, as `bytes` and `rest` are. */
  raw(length: number): Buffer {
    return this.source.subarray(this.advance(length), this.at)
  }

  rest(): Buffer {
    return this.raw(this.remaining)
  }

  /** A TL string as it is. */
  bytes(): Buffer {
    const start = this.at
    const value = this.raw(this.stringLength())
    if (this.raw(paddingAfter(this.at - start)).some((byte) => byte !== 0))
      throw malformed('the padding of a string is not zero')
    return value
  }

  /** A TL string as UTF-8. */
  string(): string {
    return this.bytes().toString()
  }

  /** A bare vector, whose items take at least four bytes each. */
  vector<Item>(item: (reader: this) => Item): Item[] {
    const count = this.nat()
    if (count > this.remaining / 4) throw malformed(`a vector of ${count} items has only ${this.remaining} bytes`)
    return Array.from({ length: count }, () => item(this))
  }

  dictionary<Value>(value: (reader: this) => Value): Record<string, Value> {
    return Object.fromEntries(this.vector(() => [this.string(), value(this)]))
  }

  /** Makes sure that nothing is left over. */
  end(): void {
    if (this.remaining > 0) throw malformed(`${this.remaining} bytes are left over`)
  }

  private stringLength(): number {
    const first = this.source.readUInt8(this.advance(1))
    if (first < MEDIUM_STRING) return first
    const bytes = this.raw(first === LONG_STRING ? 7 : 3)
    const length = bytes.reduceRight((sum, byte) => sum * 256 + byte, 0)
    if (length < (first === LONG_STRING ? MEDIUM_STRING_LIMIT : MEDIUM_STRING))
      throw malformed('the length of a string is not in its shortest form')
    return length
  }

  private advance(bytes: number): number {
    if (bytes > this.remaining) throw malformed(`expected ${bytes} more bytes, and found ${this.remaining}`)
    return (this.at += bytes) - bytes
  }
}

export function malformed(why: string): VkRpcError {
  return new VkRpcError('VKRPC_MALFORMED', `Bad TL: ${why}.`)
}
