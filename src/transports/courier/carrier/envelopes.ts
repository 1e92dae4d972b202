// A message that begins with 0xFE, which no UTF-8 text does, is a sealed MAEP envelope.
import { readEnvelope, type RefusalEnvelope, type SealedEnvelope } from '../../../wire/envelope.js'
import { parseStrictJson } from '../../../wire/strict-json.js'

const ENVELOPE_MARK = 0xfe

export function wrapFrame(frame: Uint8Array): Buffer {
  return Buffer.concat([Buffer.of(ENVELOPE_MARK), frame])
}

export function unwrapFrame(message: Buffer): Buffer | undefined {
  return message[0] === ENVELOPE_MARK ? message.subarray(1) : undefined
}

/** What a frame says of itself, unverified. */
export function peekAt(frame: Uint8Array): SealedEnvelope | RefusalEnvelope | undefined {
  try {
    return readEnvelope(parseStrictJson(frame))
  } catch {
    return undefined
  }
}
