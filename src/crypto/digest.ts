import { sha256 } from '@noble/hashes/sha2.js'
import { asBuffer } from '../wire/base64url.js'

/** SHA-256 of the parts, one after another. It makes fingerprints, ids and checksums, none of them per message. */
export function digest(...parts: (Uint8Array | string)[]): Buffer {
  const hash = sha256.create()
  for (const part of parts) hash.update(typeof part === 'string' ? Buffer.from(part) : part)
  return asBuffer(hash.digest())
}
