/** The list in which one of libp2p's decoders keeps a message that has come in part. */
export interface Pieces {
  byteLength: number
  append(piece: unknown): void
  consume(bytes: number): void
  subarray(): Uint8Array
}

const MAX_PIECES = 1024

/**
 * Each piece costs the list some 200 bytes, and taking a message off it takes time by the square of their number. So
 * a peer that sent a byte at a time could stop the process for minutes. This joins the pieces now and then.
 */
export function boundPieces(list: Pieces | undefined, maxBytes = Infinity): void {
  if (!list) return
  const append = list.append.bind(list)
  let count = 0
  list.append = (piece) => {
    if (list.byteLength > maxBytes) throw new Error(`a frame of more than ${maxBytes} bytes`)
    if (list.byteLength === 0) count = 0
    else if (++count === MAX_PIECES) {
      const joined = list.subarray()
      list.consume(joined.length)
      append(joined)
      count = 0
    }
    append(piece)
  }
}
