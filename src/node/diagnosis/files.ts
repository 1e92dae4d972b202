// The checks that need no daemon, and so can say why there is none.
import { statfsSync, statSync, type Stats } from 'node:fs'
import { join } from 'node:path'
import { hasPassphrase, hasStore, STORE_FILE } from '../../store/store-file.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import { MIB } from '../../wire/limits.js'
import { loadConfig } from '../config.js'
import { configPath, socketPath } from '../home.js'
import { fail, ok, warn, type Finding } from './finding.js'

/** A compaction rewrites tables beside the old ones. */
const COMFORTABLE_FREE_BYTES = 256 * MIB

export async function checkFiles(home: string): Promise<Finding[]> {
  let stats: Stats | undefined
  try {
    socketPath(home)
    stats = statSync(home, { throwIfNoEntry: false })
  } catch (error) {
    return [fail('home', MaepError.from(error).details, 'Choose another --home, or run as the user who owns it.')]
  }
  if (!stats) return [warn('home', `${home} is not there.`, '"maepd start" makes it. If you have one, check --home.')]
  if (!stats.isDirectory()) return [fail('home', `${home} is not a folder.`, 'Choose another --home.')]
  const [key, config] = await Promise.all([checkStoreFile(home), checkConfig(home)])
  return [checkPrivacy('home', home, stats, '700'), ...key, config, checkDisk(home)]
}

function checkPrivacy(check: string, path: string, { mode, uid }: Stats, wanted: string): Finding {
  const user = process.getuid?.()
  // Windows has neither modes nor user ids.
  if (user === undefined) return ok(check, path)
  if (uid !== user)
    return warn(check, `${path} belongs to user ${uid}.`, 'Run maepd as that user, or new files will shut it out.')
  if ((mode & 0o077) === 0) return ok(check, `${path} is private.`)
  const details = `${path} has mode ${(mode & 0o777).toString(8)}, which lets other users in.`
  return fail(check, details, `Give it mode ${wanted} with chmod.`)
}

async function checkStoreFile(home: string): Promise<Finding[]> {
  if (!hasStore(home)) return []
  const path = join(home, STORE_FILE)
  try {
    const details = (await hasPassphrase(home)) ? 'A passphrase protects it.' : 'It has no passphrase.'
    const privacy = checkPrivacy('storage key', path, statSync(path), '600')
    return [{ ...privacy, details: `${privacy.details} ${details}` }]
  } catch (error) {
    return [fail('storage key', MaepError.from(error).details, 'The daemon cannot start until that is mended.')]
  }
}

async function checkConfig(home: string): Promise<Finding> {
  try {
    await loadConfig(home)
    const isThere = statSync(configPath(home), { throwIfNoEntry: false })
    return ok('settings', isThere ? 'config.json is valid.' : 'There is no config.json, so the defaults apply.')
  } catch (error) {
    const advice = 'Mend the file, or remove the setting with "maepd config unset KEY". Until then no daemon can start.'
    return fail('settings', MaepError.from(error).details, advice)
  }
}

function checkDisk(home: string): Finding {
  try {
    const { bavail, bsize } = statfsSync(home)
    const details = `${Math.floor((bavail * bsize) / MIB).toLocaleString('en')} MiB are free.`
    if (bavail * bsize >= COMFORTABLE_FREE_BYTES) return ok('disk', details)
    return warn('disk', details, 'Make room. On a full disk the node accepts no message.')
  } catch (error) {
    return warn('disk', `Its free space cannot be read: ${messageOf(error)}.`, 'Check it with df.')
  }
}
