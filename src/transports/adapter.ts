import type { Transport } from '../delivery/transport.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'

/** What a built-in adapter is made from. */
export interface AdapterOptions<Settings = unknown> {
  store: Store
  /** The `listen` and `announce` settings that have one of its schemes. */
  listen: readonly string[]
  announce: readonly string[]
  /** All of the node's settings, of which an adapter declares the part that it reads. */
  settings: Settings
}

/** The one export of each `adapter.ts`. */
export type CreateAdapter<Settings = unknown> = (options: AdapterOptions<Settings>) => Transport

/** An adapter that has joined a network puts its name here, and from then on starts with the node. */
export function enrolledAdapters(store: Store): Table<true> {
  return new Table(store, 'enrolled-adapter')
}
