import { mkdir } from 'node:fs/promises'
import { join } from 'node:path'
import { Vault } from '../../../../crypto/vault.js'
import { Runtime } from '../../../../runtime/runtime.js'
import { LevelDisk } from '../../../../store/level-disk.js'
import { Schedule } from '../../../../store/schedule.js'
import { DATABASE_FOLDER, unlockStorageKey } from '../../../../store/store-file.js'
import { Store } from '../../../../store/store.js'
import type { RecordOptions } from '../options.js'
import { Admins } from './admins.js'
import { Agents } from './agents.js'
import { Broadcasts } from './broadcasts.js'
import { Contacts } from './contacts.js'
import { Expiring } from './expiring.js'
import { Heartbeats } from './heartbeats.js'
import type { RecordParts } from './parts.js'
import { V1Inboxes } from './v1-inboxes.js'
import { Verifications } from './verifications.js'

/** All that a relay knows. */
export interface Records extends RecordParts {
  agents: Agents
  admins: Admins
  contacts: Contacts
  heartbeats: Heartbeats
  verifications: Verifications
  broadcasts: Broadcasts
  v1Inboxes: V1Inboxes
  /** Those of requests that changed something. They are on disk, so that a restart opens no window for a replay. */
  usedSignatures: Expiring<true>
  close(): Promise<void>
}

export async function openRecords(options: RecordOptions): Promise<Records> {
  const { folder, openDisk = (path) => LevelDisk.open(path) } = options
  await mkdir(folder, { recursive: true, mode: 0o700 })
  const runtime = new Runtime({ clock: options.clock, log: options.logger })
  const vault = new Vault(await unlockStorageKey(folder, options.passphrase), runtime.random)
  const store = new Store(await openDisk(join(folder, DATABASE_FOLDER)), vault, runtime)
  const parts = { store, runtime, schedule: new Schedule(store, runtime) }
  const agents = new Agents(parts, options.maxAgents)
  const admins = new Admins(parts, agents)
  return {
    ...parts,
    agents,
    admins,
    contacts: new Contacts(parts, agents),
    heartbeats: new Heartbeats(parts, options.offlineAfterMs),
    verifications: new Verifications(parts),
    broadcasts: new Broadcasts(parts, admins),
    v1Inboxes: new V1Inboxes(parts),
    usedSignatures: new Expiring(parts, 'used-signature'),
    close() {
      runtime.stop()
      return store.close()
    },
  }
}
