export interface Codec<Value> {
  encode(value: Value): Buffer
  decode(bytes: Buffer): Value
}

export function jsonCodec<Value>(): Codec<Value> {
  return {
    encode: (value) => Buffer.from(JSON.stringify(value)),
    decode: (bytes) => JSON.parse(bytes.toString()) as Value,
  }
}

/** A line of JSON with the fields that `headOf` picks, and then `plaintext` as it is, which saves escaping it. */
export function withPlaintextCodec<Value extends { plaintext: Buffer }>(
  headOf: (value: Value) => Omit<Value, 'plaintext'>,
): Codec<Value> {
  return {
    encode(value) {
      const head = `${JSON.stringify(headOf(value))}\n`
      const headBytes = Buffer.byteLength(head)
      const bytes = Buffer.allocUnsafe(headBytes + value.plaintext.length)
      bytes.write(head)
      bytes.set(value.plaintext, headBytes)
      return bytes
    },
    decode(bytes) {
      const lineEnd = bytes.indexOf(0x0a)
      const value = JSON.parse(bytes.toString('utf8', 0, lineEnd)) as Value
      value.plaintext = bytes.subarray(lineEnd + 1)
      return value
    },
  }
}

/** A number as a key that sorts like the number. */
export function sortable(count: number): string {
  return count.toString(16).padStart(12, '0')
}
