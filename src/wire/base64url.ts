/** Up to here, encoding again and comparing is the quickest check. */
const SHORT_TEXT = 1024

export function toBase64url(bytes: Uint8Array): string {
  return asBuffer(bytes).toString('base64url')
}

/** Accepts only the one spelling that `toBase64url` gives. */
export function fromBase64url(text: string): Buffer | undefined {
  const bytes = Buffer.from(text, 'base64url')
  if (text.length <= SHORT_TEXT) return bytes.toString('base64url') === text ? bytes : undefined
  // Node's decoder skips what it does not know, which shows in the length. It also takes "+" and "/", the low byte of
  // any character, and stray bits at the end.
  const isWhole = text.length === Math.ceil((bytes.length * 4) / 3) && Buffer.byteLength(text) === text.length
  if (!isWhole || text.includes('+') || text.includes('/')) return undefined
  return text.endsWith(bytes.toString('base64url', bytes.length - 3 - (bytes.length % 3))) ? bytes : undefined
}

/** A Buffer over the same memory. */
export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength)
}
