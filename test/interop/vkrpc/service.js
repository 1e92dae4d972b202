// What both servers do. A request is one of these words, and then its arguments.
export const Tag = {
  /** Answers with the request. */
  echo: 0x7e570001,
  /** Fails with the 32-bit code and the text that follow. */
  fail: 0x7e570002,
  /** An echo that waits for the command "release", and heeds no cancellation. */
  hold: 0x7e570003,
  /** Waits until the server gives up on it. */
  stall: 0x7e570004,
  /** A long poll, whose empty reply is this word. */
  poll: 0x7e570005,
  /** Answers with this word and JSON of the headers that it saw, and sets three fields of the result extra. */
  describe: 0x7e570006,
}

export function request(tag, ...rest) {
  const head = Buffer.alloc(4)
  head.writeUInt32LE(tag)
  return Buffer.concat([head, ...rest.map((part) => Buffer.from(part))])
}
