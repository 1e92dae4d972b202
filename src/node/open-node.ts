import { dirname, join } from 'node:path'
import { Vault } from '../crypto/vault.js'
import type { Transport } from '../delivery/transport.js'
import type { Clock } from '../runtime/clock.js'
import type { Logger } from '../runtime/logger.js'
import { Runtime } from '../runtime/runtime.js'
import { writeBackup } from '../store/backup.js'
import { errnoOf, readIfPresent } from '../store/files.js'
import { LevelDisk } from '../store/level-disk.js'
import { DATABASE_FOLDER, hasPassphrase, unlockStorageKey } from '../store/store-file.js'
import { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { toBase64url } from '../wire/base64url.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { formatTime } from '../wire/fields.js'
import { decodeSavedText } from '../wire/saved-text.js'
import { adapterSlots, inOrderOfPreference, isMultiaddr } from './adapters.js'
import { loadConfig, type Config, type ConfigInput } from './config.js'
import { startCore, type Core, type CoreOptions, type Residence } from './core.js'
import { builtInTransports, checkRelays } from './built-in-transports.js'
import { configPath, prepareHome, resolveHome } from './home.js'

const DEFAULT_LISTEN = ['/ip4/0.0.0.0/tcp/0']

export interface NodeOptions {
  /** Else `MAEP_HOME`, else `~/.maep`. */
  home?: string
  /** Remembered for later starts that give none. `[]` makes a node that only dials out. */
  listen?: string[]
  /** Multiaddrs of relays, each ending in its peer id. Remembered like `listen`; `[]` forgets them. */
  relays?: string[]
  /** Unlocks the store, or protects a new one. */
  passphrase?: string
  /** Settings that go before those of config.json. */
  config?: ConfigInput
  /** More transports, tried after the built-in ones unless the `prefer` setting names them. */
  transports?: Transport[]
  /** A pino logger, or one like it. By default nothing is logged. */
  logger?: Logger
  clock?: Clock
}

/** Starts the node that lives in a home folder. */
export async function openNode(options: NodeOptions = {}): Promise<Core> {
  const home = resolveHome(options.home)
  prepareHome(home)
  const config = await loadConfig(home, {
    ...options.config,
    listen: options.listen ?? options.config?.listen,
    relays: options.relays ?? options.config?.relays,
  })
  checkRelays(config.relays ?? [])
  const runtime = new Runtime({ clock: options.clock, log: options.logger })
  const storageKey = await unlockStorageKey(home, options.passphrase)
  if (options.passphrase !== undefined && !(await hasPassphrase(home))) {
    runtime.log.warn({}, 'a passphrase was given, but the store has none: set one with "maepd keys passphrase"')
  }
  const store = new Store(
    await LevelDisk.open(join(home, DATABASE_FOLDER)),
    new Vault(storageKey, runtime.random),
    runtime,
  )

  const remembered = new Table<string[]>(store, 'remembered-option')
  const listen = config.listen ?? remembered.get('listen') ?? DEFAULT_LISTEN
  const relays = config.relays ?? remembered.get('relays') ?? []
  const ways = await waysOut(store, { ...config, listen, relays }, options.transports)
  const residence = residenceOf(home, storageKey, store, runtime)
  const core = await startCore({ runtime, store, config, residence, ...ways })
  // Only now, so that an address that does not work is not tried again at the next start.
  runtime.run(() => {
    if (options.listen) remembered.put('listen', listen)
    if (options.relays) remembered.put('relays', relays)
  })
  await store.committed().catch(() => {})
  return core
}

async function waysOut(
  store: Store,
  config: Config & { listen: string[]; relays: string[] },
  thirdParty: Transport[] | undefined,
): Promise<Pick<CoreOptions, 'transports' | 'mailbox' | 'adapters' | 'v1'>> {
  try {
    const forLibp2p = { listen: config.listen.filter(isMultiaddr), announce: config.announce.filter(isMultiaddr) }
    const { live, mailbox, v1 } = builtInTransports(store, { ...config, ...forLibp2p })
    const adapters = adapterSlots(store, config, thirdParty)
    return { transports: inOrderOfPreference([...live, mailbox, ...adapters], config.prefer), mailbox, adapters, v1 }
  } catch (error) {
    await store.close()
    throw error
  }
}

function residenceOf(home: string, storageKey: Buffer, store: Store, runtime: Runtime): Residence {
  return {
    home,
    hasPassphrase: () => hasPassphrase(home),
    async backUp(path, passphrase, peerId) {
      const config = await readIfPresent(configPath(home))
      const manifest = {
        peer_id: peerId,
        created_at: formatTime(runtime.now()),
        storage_key: toBase64url(storageKey),
        protected: await hasPassphrase(home),
        config: config && decodeSavedText(config, configPath(home)),
      }
      await writeBackup(path, passphrase, manifest, store.disk).catch((error: unknown) => {
        throw explainBackupFailure(error, path)
      })
    },
  }
}

function explainBackupFailure(error: unknown, path: string): MaepError {
  if (error instanceof MaepError) return error
  if (errnoOf(error) === 'EEXIST')
    return new MaepError('ERR_INVALID_PARAMS', `${path} already exists. Choose another name.`)
  if (errnoOf(error) === 'ENOENT')
    return new MaepError('ERR_INVALID_PARAMS', `There is no folder ${dirname(path)}. Make it first.`)
  return new MaepError('ERR_STORAGE', `The backup could not be written to ${path}: ${messageOf(error)}.`)
}
