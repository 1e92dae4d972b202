// The symmetric-key ratchet: Double Ratchet §2.2, with KDF_CK as §5.2 recommends.
import { hmacSha512Half } from '../primitives.js'

export type ChainKey = Buffer & { readonly role: 'chain key' }
export type MessageKey = Buffer & { readonly role: 'message key' }

/** A sending or receiving chain, at the message that it will next seal or open. */
export interface Chain {
  readonly key: ChainKey
  readonly index: number
}

const MESSAGE_KEY_CONSTANT = Buffer.of(0x01)
const CHAIN_KEY_CONSTANT = Buffer.of(0x02)

export function messageKey(chain: Chain): MessageKey {
  return hmacSha512Half(chain.key, MESSAGE_KEY_CONSTANT) as MessageKey
}

export function advance(chain: Chain): Chain {
  return { key: hmacSha512Half(chain.key, CHAIN_KEY_CONSTANT) as ChainKey, index: chain.index + 1 }
}
