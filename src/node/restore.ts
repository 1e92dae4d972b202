import { existsSync } from 'node:fs'
import { restoreBackup, type RestoreOptions } from '../store/backup.js'
import { writeDurably } from '../store/files.js'
import { MaepError } from '../wire/errors.js'
import { configPath, prepareHome } from './home.js'

export interface Restored {
  peer_id: string
  created_at: string
  /** Where the store that was there before has gone. */
  replaced_store?: string
}

/** Settings that the home already has go before those in the backup. */
export async function restoreNode(
  path: string,
  passphrase: string,
  home: string,
  options: RestoreOptions,
): Promise<Restored> {
  if (!existsSync(path)) throw new MaepError('ERR_NOT_FOUND', `There is no file ${path}. Check the name.`)
  prepareHome(home)
  const { manifest, replacedStore } = await restoreBackup(path, passphrase, home, options)
  if (manifest.config !== undefined && !existsSync(configPath(home)))
    await writeDurably(configPath(home), manifest.config)
  return { peer_id: manifest.peer_id, created_at: manifest.created_at, replaced_store: replacedStore }
}
