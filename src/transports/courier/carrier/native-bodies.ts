// A native message is bytes, with no topic. These are its forms in an outbox and an inbox.
import { isUtf8 } from 'node:buffer'
import { isRecord } from '../../../wire/errors.js'

/** `{text}` goes as its UTF-8, and any other body as its JSON. */
export function bytesOfBody(body: unknown): Buffer {
  const isText = isRecord(body) && typeof body.text === 'string' && Object.keys(body).length === 1
  return Buffer.from(isText ? (body.text as string) : JSON.stringify(body))
}

export function bodyOfBytes(bytes: Buffer): { text: string } | { base64: string } {
  return isUtf8(bytes) ? { text: bytes.toString() } : { base64: bytes.toString('base64') }
}
