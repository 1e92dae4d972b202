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

/** A line of JSON and then `plaintext` as it is, which saves escaping and parsing a payload again. */
export function withPlaintextCodec<Value extends { plaintext: Buffer }>(): Codec<Value> {
  return {
    encode: ({ plaintext, ...head }) => Buffer.concat([Buffer.from(`${JSON.stringify(head)}\n`), plaintext]),
    decode(bytes) {
      const lineEnd = bytes.indexOf(0x0a)
      const value = JSON.parse(bytes.toString('utf8', 0, lineEnd)) as Value
      value.plaintext = bytes.subarray(lineEnd + 1)
      return value
    },
  }
}

export const bytesCodec: Codec<Buffer> = { encode: (bytes) => bytes, decode: (bytes) => bytes }

/** A number as a key that sorts like the number. */
export function sortable(count: number): string {
  return count.toString(16).padStart(12, '0')
}
