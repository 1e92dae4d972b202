import type { Transport } from '../delivery/transport.js'
import type { Store } from '../store/store.js'

/** What a built-in adapter is made from. */
export interface AdapterOptions {
  store: Store
  /** The `listen` and `announce` settings that have one of its schemes. */
  listen: readonly string[]
  announce: readonly string[]
}

/** The one export of each `adapter.ts`. */
export type CreateAdapter = (options: AdapterOptions) => Transport
