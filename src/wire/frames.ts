import { decode } from 'it-length-prefixed'
import { MaepError } from './errors.js'
import { MAX_FRAME_BYTES } from './limits.js'

const LENGTH_BYTES = 4
/** The decoder takes time by the square of a frame's chunks, so smaller ones than this are joined first. */
const MIN_CHUNK_BYTES = 1024

type Chunks = Extract<Parameters<typeof decode>[0], AsyncIterable<unknown>>

/** `u32_be_len || frame_bytes` for each frame (MAEP v2 §6.4), in one buffer so that they cost one write. */
export function encodeFrames(frames: readonly Uint8Array[]): Buffer {
  const bytes = Buffer.allocUnsafe(frames.reduce((total, frame) => total + LENGTH_BYTES + frame.length, 0))
  let offset = 0
  for (const frame of frames) {
    offset = bytes.writeUInt32BE(frame.length, offset)
    bytes.set(frame, offset)
    offset += frame.length
  }
  return bytes
}

/** Splits a byte stream into frames. An oversized length throws as soon as its four bytes have come. */
export function decodeFrames(chunks: Chunks): AsyncIterable<{ subarray(): Uint8Array }> {
  let frameEnd = 0
  const onLength = (length: number): void => void (frameEnd += LENGTH_BYTES + length)
  return decode(
    withoutCrumbs(chunks, () => frameEnd),
    { lengthDecoder, onLength, maxDataLength: MAX_FRAME_BYTES },
  )
}

/** Holds small chunks back, but never those that reach `awaitedOffset`. */
async function* withoutCrumbs(chunks: Chunks, awaitedOffset: () => number): Chunks {
  let offset = 0
  let crumbs: Buffer | undefined
  for await (const chunk of chunks) {
    offset += chunk.byteLength
    const whole = crumbs ? Buffer.concat([crumbs, chunk.subarray()]) : chunk
    const isHeld = offset < awaitedOffset() && whole.byteLength < MIN_CHUNK_BYTES
    crumbs = isHeld ? Buffer.from(whole.subarray()) : undefined
    if (!isHeld) yield whole
  }
  if (crumbs) yield crumbs
}

function lengthDecoder(buffered: { byteLength: number; get(index: number): number }): number {
  // it-length-prefixed takes a RangeError to mean "wait for more".
  if (buffered.byteLength < LENGTH_BYTES) throw new RangeError('The length is incomplete')
  const length = buffered.get(0) * 2 ** 24 + (buffered.get(1) << 16) + (buffered.get(2) << 8) + buffered.get(3)
  if (length > MAX_FRAME_BYTES) throw frameTooLarge(length)
  return length
}
lengthDecoder.bytes = LENGTH_BYTES

export function frameTooLarge(length: number): MaepError {
  return new MaepError('ERR_PAYLOAD_TOO_LARGE', `A frame of ${length} bytes is over the limit of ${MAX_FRAME_BYTES}.`)
}
