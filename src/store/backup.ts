// A backup is a line of JSON, then sealed records, each behind a u32 length: the manifest, pages of rows, and an
// empty record that marks the end. A record is bound to the first line and to its position, so none can be moved,
// and a file that was cut short is noticed.
import { existsSync } from 'node:fs'
import { mkdtemp, open, rename, rm, type FileHandle } from 'node:fs/promises'
import { join } from 'node:path'
import { isStretching, newStretching } from '../crypto/passphrase.js'
import { secureRandom } from '../crypto/random.js'
import type { Vault } from '../crypto/vault.js'
import { isRecord, MaepError } from '../wire/errors.js'
import { encodeFrames } from '../wire/frames.js'
import { KIB, MIB } from '../wire/limits.js'
import type { Disk, Row } from './disk.js'
import { syncFolder, writeDurably } from './files.js'
import { LevelDisk } from './level-disk.js'
import { openWithPassphrase, vaultFor } from './passphrase-readings.js'
import {
  assertKnownFormat,
  assertUsablePassphrase,
  DATABASE_FOLDER,
  STORE_FILE,
  STORE_FORMAT,
  writeStoreFile,
} from './store-file.js'

const FILE_TYPE = 'maepd-backup'
const MAX_FIRST_LINE_BYTES = KIB
const PAGE_BYTES = MIB
const MAX_RECORD_BYTES = 64 * MIB

export interface Manifest {
  peer_id: string
  created_at: string
  storage_key: string
  /** The store had a passphrase, so the restored one gets the backup's. */
  protected: boolean
  /** The text of config.json. */
  config?: string
}

/** Writes a consistent copy of a disk that is in use. It never replaces a file. */
export async function writeBackup(path: string, passphrase: string, manifest: Manifest, disk: Disk): Promise<void> {
  assertUsablePassphrase(passphrase)
  const stretching = newStretching(secureRandom)
  const firstLine = `${JSON.stringify({ type: FILE_TYPE, format: STORE_FORMAT, stretching })}\n`
  const vault = await vaultFor(passphrase, stretching)
  let position = 0
  const record = (bytes: Uint8Array): Buffer => encodeFrames([vault.seal(`${firstLine}${position++}`, bytes)])

  async function* content(): AsyncGenerator<Buffer> {
    yield Buffer.from(firstLine)
    yield record(Buffer.from(JSON.stringify(manifest)))
    let page: Buffer[] = []
    let bytes = 0
    for await (const [key, value] of disk.snapshot()) {
      page.push(Buffer.from(key), value)
      bytes += key.length + value.length
      if (bytes < PAGE_BYTES) continue
      yield record(encodeFrames(page))
      ;[page, bytes] = [[], 0]
    }
    if (page.length > 0) yield record(encodeFrames(page))
    yield record(Buffer.alloc(0))
  }
  await writeDurably(path, content(), { exclusive: true })
}

export interface RestoreOptions {
  /** Moves a store that is already in the home into a folder beside it. */
  replace?: boolean
}

/** Restores into a home whose node is stopped. Nothing there changes until the whole backup has been read. */
export async function restoreBackup(
  path: string,
  passphrase: string,
  home: string,
  options: RestoreOptions = {},
): Promise<{ manifest: Manifest; replacedStore?: string }> {
  const present = [DATABASE_FOLDER, STORE_FILE].filter((name) => existsSync(join(home, name)))
  if (present.length > 0 && !options.replace) {
    throw new MaepError(
      'ERR_HOME_IN_USE',
      `${home} already holds a node. Restore into another --home, or add --replace to move this one aside.`,
    )
  }
  const staging = await mkdtemp(join(home, 'restoring-'))
  try {
    const manifest = await unpack(path, passphrase, join(staging, DATABASE_FOLDER))
    const storePassphrase = manifest.protected ? passphrase : undefined
    await writeStoreFile(staging, Buffer.from(manifest.storage_key, 'base64url'), storePassphrase)
    const replacedStore = present.length > 0 ? await moveAside(home, present) : undefined
    // The database goes first: without its key it is refused, whereas a key alone would start a new identity.
    for (const name of [DATABASE_FOLDER, STORE_FILE]) await rename(join(staging, name), join(home, name))
    await syncFolder(home)
    return { manifest, replacedStore }
  } finally {
    await rm(staging, { recursive: true, force: true })
  }
}

async function moveAside(home: string, names: string[]): Promise<string> {
  if (names.includes(DATABASE_FOLDER)) {
    // Taking the lock shows that no node is running. A damaged database, which is why one restores, may stay shut.
    await LevelDisk.open(join(home, DATABASE_FOLDER)).then(
      (disk) => disk.close(),
      (error: MaepError) => (error.symbol === 'ERR_HOME_IN_USE' ? Promise.reject(error) : undefined),
    )
  }
  const folder = await mkdtemp(join(home, 'replaced-'))
  for (const name of names) await rename(join(home, name), join(folder, name))
  return folder
}

async function unpack(path: string, passphrase: string, folder: string): Promise<Manifest> {
  const file = await open(path, 'r')
  try {
    const next = await openRecords(file, path, passphrase)
    const manifest = JSON.parse((await next()).toString()) as Manifest
    const disk = await LevelDisk.open(folder)
    try {
      for (let page = await next(); page.length > 0; page = await next()) await disk.write(rowsOf(page))
    } finally {
      await disk.close()
    }
    return manifest
  } finally {
    await file.close()
  }
}

async function openRecords(file: FileHandle, path: string, passphrase: string): Promise<() => Promise<Buffer>> {
  const readAt = async (offset: number, length: number): Promise<Buffer> => {
    const { buffer, bytesRead } = await file.read(Buffer.alloc(length), 0, length, offset)
    return buffer.subarray(0, bytesRead)
  }
  const start = await readAt(0, MAX_FIRST_LINE_BYTES)
  let offset = start.indexOf(0x0a) + 1
  const firstLine = start.toString('utf8', 0, offset)
  const head = parseFirstLine(firstLine)
  if (head?.type !== FILE_TYPE) throw new MaepError('ERR_BACKUP_INVALID', `${path} is not a maepd backup.`)
  assertKnownFormat(Number(head.format), path)
  const damaged = new MaepError('ERR_BACKUP_INVALID', `${path} is damaged or cut short. Nothing was restored.`)
  if (!isStretching(head.stretching)) throw damaged
  const { stretching } = head
  let vault: Vault | undefined
  let position = 0
  return async () => {
    const prefix = await readAt(offset, 4)
    if (prefix.length < 4 || prefix.readUInt32BE() > MAX_RECORD_BYTES) throw damaged
    const sealed = await readAt(offset + 4, prefix.readUInt32BE())
    if (sealed.length < prefix.readUInt32BE()) throw damaged
    offset += 4 + sealed.length
    const label = `${firstLine}${position++}`
    vault ??= (await openWithPassphrase(passphrase, stretching, path, (each) => each.open(label, sealed))).vault
    const record = vault.open(label, sealed)
    if (record) return record
    throw damaged
  }
}

function parseFirstLine(line: string): Record<string, unknown> | undefined {
  try {
    const head: unknown = JSON.parse(line)
    return isRecord(head) ? head : undefined
  } catch {
    return undefined
  }
}

function rowsOf(page: Buffer): Row[] {
  const rows: Row[] = []
  let offset = 0
  const field = (): Buffer => page.subarray(offset + 4, (offset += 4 + page.readUInt32BE(offset)))
  while (offset < page.length) rows.push([field().toString(), field()])
  return rows
}
