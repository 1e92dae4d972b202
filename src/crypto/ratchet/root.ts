// The Diffie-Hellman ratchet: Double Ratchet §2.3, with KDF_RK as §5.2 recommends.
import { MaepError } from '../../wire/errors.js'
import { hkdfSha512, x25519 } from '../primitives.js'
import { KEY_BYTES } from '../sizes.js'
import type { Chain, ChainKey } from './chain.js'

export type RootKey = Buffer & { readonly role: 'root key' }

const INFO = 'MAEP-v2-ratchet'

export function turnRoot(rootKey: RootKey, ourSecret: Buffer, theirKey: Buffer): { rootKey: RootKey; chain: Chain } {
  const shared = x25519(ourSecret, theirKey)
  if (!shared) throw new MaepError('ERR_RATCHET_STATE_INVALID', 'The ratchet key is a point of low order.')
  const output = hkdfSha512(shared, rootKey, INFO, 64)
  return {
    rootKey: output.subarray(0, KEY_BYTES) as RootKey,
    chain: { key: output.subarray(KEY_BYTES) as ChainKey, index: 0 },
  }
}
