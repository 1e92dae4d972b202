import type { Logger } from '../../../runtime/logger.js'
import type { Runtime } from '../../../runtime/runtime.js'
import type { Settings } from './options.js'
import type { RelayClient } from './relay-client.js'
import type { Shelf } from './shelf.js'
import type { Announcer } from './types.js'

/** What every part of an agent is given. */
export interface Basics {
  settings: Settings
  runtime: Runtime
  log: Logger
  shelf: Shelf
  events: Announcer
  relay: RelayClient
}
