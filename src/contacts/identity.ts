import { IdentityKey } from '../crypto/identity-key.js'
import { KEY_BYTES } from '../crypto/sizes.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { toBase64url } from '../wire/base64url.js'
import { peerIdOf } from './peer-id.js'

/** Who this node is. The one key is both its libp2p host key and its signing key. */
export interface Identity {
  readonly key: IdentityKey
  readonly peerId: string
  /** An alias, never a credential. */
  readonly nodeUuid: string
}

/** Makes the identity on first use. */
export async function loadIdentity(store: Store, runtime: Runtime): Promise<Identity> {
  const table = new Table<{ seed: string; nodeUuid: string }>(store, 'identity', { sealed: true })
  let row = table.get('self')
  if (!row) {
    row = { seed: toBase64url(runtime.random(KEY_BYTES)), nodeUuid: runtime.newId() }
    table.put('self', row)
    await store.committed()
  }
  const key = new IdentityKey(Buffer.from(row.seed, 'base64url'))
  return { key, peerId: peerIdOf(key.publicKey), nodeUuid: row.nodeUuid }
}
