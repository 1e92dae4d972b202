import { checkInteger, UepsError } from './errors.js'
import { FIELD_PREFIX_BYTES, HEADER_FIELDS, MAX_PAYLOAD_BYTES, Tag, type Header } from './frame.js'
import { MAC_BYTES, toMacKey, type Key } from './mac-key.js'

const DEFAULTS: Partial<Header> = { version: 0x09, currentLayer: 5, targetLayer: 5, threatScore: 0 }
const HEADER_BYTES = HEADER_FIELDS.reduce((total, [, bytes]) => total + FIELD_PREFIX_BYTES + bytes, 0)
/** What a frame adds to its payload. */
export const OVERHEAD_BYTES = HEADER_BYTES + 2 * FIELD_PREFIX_BYTES + MAC_BYTES

export interface FrameInput extends Partial<Header> {
  intent: number
  /** A string stands for its UTF-8 bytes. By default it is empty. */
  payload?: Uint8Array | string
}

/** Writes the header, the HMAC and the payload. */
export function buildFrame(input: FrameInput, key: Key): Buffer {
  const payload = payloadOf(input)
  const frame = Buffer.allocUnsafe(OVERHEAD_BYTES + payload.length)
  let at = 0
  const open = (tag: number, length: number): number => frame.writeUInt16BE(length, frame.writeUInt8(tag, at))
  for (const [name, bytes] of HEADER_FIELDS) {
    const value = checkInteger(name, (input[name] ?? DEFAULTS[name]) as number, 256 ** bytes - 1)
    at = frame.writeUIntBE(value, open(Tag[name], bytes), bytes)
  }
  frame.set(toMacKey(key).sign(frame.subarray(0, at), payload), open(Tag.hmac, MAC_BYTES))
  at += FIELD_PREFIX_BYTES + MAC_BYTES
  frame.set(payload, open(Tag.payload, payload.length))
  return frame
}

function payloadOf({ payload = '' }: FrameInput): Uint8Array {
  const bytes = typeof payload === 'string' ? Buffer.from(payload) : payload
  if (!(bytes instanceof Uint8Array))
    throw new UepsError('UEPS_INVALID_ARGUMENT', 'A payload must be a Uint8Array or a string.')
  if (bytes.length <= MAX_PAYLOAD_BYTES) return bytes
  throw new UepsError('UEPS_TOO_LARGE', `A payload of ${bytes.length} bytes is over the limit of ${MAX_PAYLOAD_BYTES}.`)
}
