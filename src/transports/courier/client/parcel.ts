// A message of up to 332 bytes is one encrypted payload, as it is. A longer one goes as payloads of `0xFF | fragment`.
import type { Random } from '../../../crypto/random.js'
import { MaepError } from '../../../wire/errors.js'
import { splitFrame } from '../../../wire/fragments.js'
import { MAX_FRAME_BYTES } from '../../../wire/limits.js'
import { assertKey } from '../datagram.js'
import { MAX_PLAINTEXT_BYTES } from '../encryption.js'

/** No UTF-8 text has this byte. */
export const FRAGMENT_MARK = 0xff
export const MAX_MESSAGE_BYTES = MAX_FRAME_BYTES

export interface Piece {
  plaintext: Buffer
  /** Kept once it is made, because the courier knows a repeat only by its signature. */
  sent?: { datagram: Buffer; at: number }
}

/** A message on its way. If sending fails, sending the same parcel again goes on where it stopped. */
export class Parcel {
  /** Those that the courier has not yet accepted. */
  readonly pieces: Set<Piece>

  constructor(
    readonly to: Buffer,
    message: Uint8Array | string,
    random: Random,
  ) {
    assertKey(to)
    const bytes = Buffer.from(message)
    if (bytes.length > MAX_MESSAGE_BYTES) {
      throw new MaepError(
        'ERR_PAYLOAD_TOO_LARGE',
        `A message may have ${MAX_MESSAGE_BYTES} bytes, and this one has ${bytes.length}.`,
      )
    }
    const isShort = bytes.length <= MAX_PLAINTEXT_BYTES && bytes[0] !== FRAGMENT_MARK
    const marked = (packet: Buffer): Buffer => Buffer.concat([Buffer.of(FRAGMENT_MARK), packet])
    const plaintexts = isShort
      ? [bytes]
      : splitFrame(bytes, MAX_PLAINTEXT_BYTES - 1, random(4).readUInt32BE()).map(marked)
    this.pieces = new Set(plaintexts.map((plaintext) => ({ plaintext })))
  }
}
