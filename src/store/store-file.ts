// store.json says which format the database has and holds its storage key. It lies beside the database because
// opening LevelDB rewrites files, and a store that we must refuse has to stay untouched.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { isStretching, newStretching, type Stretching } from '../crypto/passphrase.js'
import { secureRandom } from '../crypto/random.js'
import { KEY_BYTES } from '../crypto/sizes.js'
import { fromBase64url, toBase64url } from '../wire/base64url.js'
import { isRecord, MaepError } from '../wire/errors.js'
import { decodeSavedText } from '../wire/saved-text.js'
import { errnoOf, readIfPresent, writeDurably } from './files.js'
import { openWithPassphrase, vaultFor } from './passphrase-readings.js'

export const STORE_FORMAT = 1
export const STORE_FILE = 'store.json'
export const DATABASE_FOLDER = 'db'

const WRAPPED_KEY = 'storage key'

interface StoreFile {
  format: number
  /** The storage key, sealed under the passphrase if there is `stretching`. */
  key: string
  stretching?: Stretching
}

/** Gives the storage key of a home, and makes one on first use. */
export async function unlockStorageKey(home: string, passphrase: string | undefined): Promise<Buffer> {
  const file = await readStoreFile(home)
  if (file) return unwrap(file, passphrase, home)
  if (existsSync(join(home, DATABASE_FOLDER))) {
    throw new MaepError(
      'ERR_STORE_FORMAT',
      `${join(home, STORE_FILE)} is missing, and the database cannot be read without it. Put it back, or restore a backup.`,
    )
  }
  const key = secureRandom(KEY_BYTES)
  try {
    await writeStoreFile(home, key, passphrase, { exclusive: true })
    return key
  } catch (error) {
    if (errnoOf(error) === 'EEXIST') return unlockStorageKey(home, passphrase)
    throw error
  }
}

export function hasStore(home: string): boolean {
  return existsSync(join(home, STORE_FILE))
}

export async function hasPassphrase(home: string): Promise<boolean> {
  return (await readStoreFile(home))?.stretching !== undefined
}

/** Sets, changes or removes the passphrase. The storage key stays the same, so the daemon may be running. */
export async function changePassphrase(home: string, current?: string, next?: string): Promise<void> {
  const isNew = (await readStoreFile(home)) === undefined
  const key = await unlockStorageKey(home, isNew ? next : current)
  if (!isNew) await writeStoreFile(home, key, next)
}

export async function writeStoreFile(
  home: string,
  key: Buffer,
  passphrase: string | undefined,
  options?: { exclusive: boolean },
): Promise<void> {
  const file: StoreFile = { format: STORE_FORMAT, key: toBase64url(key) }
  if (passphrase !== undefined) {
    assertUsablePassphrase(passphrase)
    file.stretching = newStretching(secureRandom)
    file.key = toBase64url((await vaultFor(passphrase, file.stretching)).seal(WRAPPED_KEY, key))
  }
  await writeDurably(join(home, STORE_FILE), `${JSON.stringify(file, null, 2)}\n`, options)
}

export function assertUsablePassphrase(passphrase: string): void {
  if (passphrase.trim() === '') throw new MaepError('ERR_PASSPHRASE', 'The passphrase is empty. Choose a longer one.')
}

export function assertKnownFormat(format: number, what: string): void {
  if (format <= STORE_FORMAT) return
  throw new MaepError(
    'ERR_STORE_FORMAT',
    `${what} has format ${format}, and this maepd reads up to ${STORE_FORMAT}. Nothing was changed. Upgrade maepd.`,
  )
}

async function readStoreFile(home: string): Promise<StoreFile | undefined> {
  const path = join(home, STORE_FILE)
  const bytes = await readIfPresent(path)
  if (!bytes) return undefined
  let file: unknown
  try {
    file = JSON.parse(decodeSavedText(bytes, path))
  } catch {
    throw damaged(home)
  }
  if (!isRecord(file) || typeof file.format !== 'number') throw damaged(home)
  assertKnownFormat(file.format, `The store in ${home}`)
  if (typeof file.key !== 'string' || (file.stretching !== undefined && !isStretching(file.stretching))) {
    throw damaged(home)
  }
  return { format: file.format, key: file.key, stretching: file.stretching }
}

async function unwrap(file: StoreFile, passphrase: string | undefined, home: string): Promise<Buffer> {
  const stored = fromBase64url(file.key)
  if (!stored || (!file.stretching && stored.length !== KEY_BYTES)) throw damaged(home)
  if (!file.stretching) return stored
  if (passphrase === undefined) {
    throw new MaepError(
      'ERR_PASSPHRASE',
      `The store in ${home} has a passphrase. Give it with --passphrase-file or MAEP_PASSPHRASE.`,
    )
  }
  return (await openWithPassphrase(passphrase, file.stretching, home, (vault) => vault.open(WRAPPED_KEY, stored)))
    .opened
}

function damaged(home: string): MaepError {
  return new MaepError(
    'ERR_STORE_FORMAT',
    `${join(home, STORE_FILE)} is damaged. Put a copy back, or restore a backup.`,
  )
}
