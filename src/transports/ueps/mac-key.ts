import { createHmac, timingSafeEqual } from 'node:crypto'
import { UepsError } from './errors.js'

export const MAC_BYTES = 32
export const MAC_VARIANTS = ['raw', 'hkdf'] as const

/** How a secret becomes the HMAC key. A frame does not reveal it, so the two sides must agree beforehand. */
export type MacVariant = (typeof MAC_VARIANTS)[number]

/** HKDF-Expand's input for its first block. There is no extract step, which is why `hkdfSync` would be wrong. */
const EXPANSION = Buffer.from('lthn-p2p-mac-v1\x01')

/** The key that frames to and from one peer are signed with. It is in a private field, which nothing prints. */
export class MacKey {
  readonly #key: Buffer

  /** A string stands for its UTF-8 bytes. */
  constructor(secret: Uint8Array | string, variant: MacVariant = 'raw') {
    if (!(typeof secret === 'string' || secret instanceof Uint8Array) || secret.length === 0)
      throw new UepsError('UEPS_INVALID_ARGUMENT', 'A secret must be at least one byte, as a Uint8Array or a string.')
    if (!MAC_VARIANTS.includes(variant))
      throw new UepsError(
        'UEPS_INVALID_ARGUMENT',
        `The MAC variant is "raw" or "hkdf", not ${JSON.stringify(variant)}.`,
      )
    this.#key = variant === 'raw' ? Buffer.from(secret) : createHmac('sha256', secret).update(EXPANSION).digest()
  }

  sign(fields: Uint8Array, payload: Uint8Array): Buffer {
    return createHmac('sha256', this.#key).update(fields).update(payload).digest()
  }

  /** Takes the same time wherever the two differ. */
  verify(fields: Uint8Array, payload: Uint8Array, mac: Uint8Array): boolean {
    return mac.length === MAC_BYTES && timingSafeEqual(this.sign(fields, payload), mac)
  }
}

/** A bare secret is a key of the raw variant. */
export type Key = MacKey | Uint8Array | string

export function toMacKey(key: Key): MacKey {
  return key instanceof MacKey ? key : new MacKey(key)
}
