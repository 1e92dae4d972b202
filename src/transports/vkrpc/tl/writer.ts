import { checkInteger, invalidArgument } from '../errors.js'
import { LONG_STRING, MEDIUM_STRING, MEDIUM_STRING_LIMIT, paddingAfter } from './layout.js'

/** Enough for the headers of most messages. */
const FIRST_BYTES = 32

/** Writes TL values in turn. A value that its type cannot hold throws `VKRPC_INVALID_ARGUMENT`. */
export class TlWriter {
  private buffer = Buffer.allocUnsafe(FIRST_BYTES)
  private at = 0

  /** TL's `#`: an unsigned 32-bit number, such as a magic. */
  nat(value: number): this {
    checkInteger('A TL #', value, 0, 2 ** 32 - 1)
    this.at = this.room(4).writeUInt32LE(value, this.at)
    return this
  }

  int(value: number): this {
    checkInteger('A TL int', value, -(2 ** 31), 2 ** 31 - 1)
    this.at = this.room(4).writeInt32LE(value, this.at)
    return this
  }

  long(value: bigint | number): this {
    const exact = Number.isSafeInteger(value) ? BigInt(value) : value
    if (typeof exact !== 'bigint' || BigInt.asIntN(64, exact) !== exact)
      throw invalidArgument(`A TL long must be a signed 64-bit integer, not ${String(value)}.`)
    this.at = this.room(8).writeBigInt64LE(exact, this.at)
    return this
  }

  double(value: number): this {
    this.at = this.room(8).writeDoubleLE(value, this.at)
    return this
  }

  raw(bytes: Uint8Array): this {
    this.room(bytes.length).set(bytes, this.at)
    this.at += bytes.length
    return this
  }

  string(value: string | Uint8Array): this {
    const bytes = typeof value === 'string' ? Buffer.from(value) : value
    const start = this.at
    if (bytes.length < MEDIUM_STRING) this.at = this.room(1).writeUInt8(bytes.length, this.at)
    else if (bytes.length < MEDIUM_STRING_LIMIT) this.nat(bytes.length * 256 + MEDIUM_STRING)
    else this.long(bytes.length * 256 + LONG_STRING)
    this.raw(bytes)
    return this.raw(new Uint8Array(paddingAfter(this.at - start)))
  }

  /** A bare vector. */
  vector<Item>(items: readonly Item[], item: (writer: this, item: Item) => unknown): this {
    this.nat(items.length)
    for (const each of items) item(this, each)
    return this
  }

  /** Keys go in the order of their bytes, as Go writes them. */
  dictionary<Value>(entries: Readonly<Record<string, Value>>, value: (writer: this, value: Value) => unknown): this {
    const sorted = Object.entries(entries)
      .map(([key, each]) => [Buffer.from(key), each] as const)
      .sort(([a], [b]) => a.compare(b))
    return this.vector(sorted, (_, [key, each]) => value(this.string(key), each))
  }

  finish(): Buffer {
    return this.buffer.subarray(0, this.at)
  }

  private room(bytes: number): Buffer {
    if (this.at + bytes > this.buffer.length) {
      const larger = Buffer.allocUnsafe(Math.max(this.at + bytes + FIRST_BYTES, this.buffer.length * 2))
      this.buffer.copy(larger, 0, 0, this.at)
      this.buffer = larger
    }
    return this.buffer
  }
}
