// What the reader and the writer agree on. The schema is in proto/vkrpc.tl.

/** The magics of TL's own boxed types. */
export const Tl = {
  vector: 0x1cb5c415,
  string: 0xb5286e24,
  true: 0x3fedd339,
  boolTrue: 0x997275b5,
  boolFalse: 0xbc799737,
  stat: 0x9d56e6b2,
  pid: 0x46409ccf,
  present: 0x3f9c8ef8,
  absent: 0x27930a7b,
} as const

/** A string's first byte is its length, or one of these two: the length then follows in 3 or in 7 bytes. */
export const MEDIUM_STRING = 0xfe
export const LONG_STRING = 0xff
export const MEDIUM_STRING_LIMIT = 2 ** 24

/** How many zeros bring `length` bytes to a multiple of four. */
export function paddingAfter(length: number): number {
  return -length & 3
}
