// The files of a node that is not running.
import { cpSync, readdirSync, readFileSync } from 'node:fs'
import { join, relative } from 'node:path'
import { Vault } from '../../dist/crypto/vault.js'
import { sessionCodec, skippedKeysCodec } from '../../dist/sessions/session.js'
import { LevelDisk } from '../../dist/store/level-disk.js'
import { unlockStorageKey } from '../../dist/store/store-file.js'
import { temporaryFolder } from './cleanup.js'

export function copyOf(home) {
  const copy = temporaryFolder()
  cpSync(home, copy, { recursive: true })
  return copy
}

/** The bytes of every file, by relative path. */
export function filesOf(folder) {
  const paths = readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => join(entry.parentPath, entry.name))
  return Object.fromEntries(paths.map((path) => [relative(folder, path), readFileSync(path)]))
}

/** Gives a function that lists a sealed table as `{key, sealed, clear}`. The home itself stays untouched. */
export async function sealedTablesOf(home) {
  const copy = copyOf(home)
  const vault = new Vault(await unlockStorageKey(copy, undefined))
  const disk = await LevelDisk.open(join(copy, 'db'))
  const rows = []
  for await (const row of disk.snapshot()) rows.push(row)
  await disk.close()
  return (table) =>
    rows
      .filter(([key]) => key.startsWith(`s/${table}/`))
      .map(([key, sealed]) => ({ key: key.slice(table.length + 3), sealed, clear: vault.open(key, sealed) }))
}

/** Every private key that the store holds. */
export async function secretsOf(home) {
  const table = await sealedTablesOf(home)
  const bytes = (text) => Buffer.from(text, 'base64url')
  return {
    seed: bytes(JSON.parse(table('identity')[0].clear).seed),
    signedPrekeys: new Map(
      JSON.parse(table('signed-prekeys')[0].clear).map((key) => [key.prekey.id, bytes(key.secret)]),
    ),
    oneTimePrekeys: new Map(table('one-time-prekey').map(({ key, clear }) => [key, bytes(JSON.parse(clear))])),
    sessions: table('session').map(({ clear }) => sessionCodec.decode(clear)),
    skippedKeys: table('skipped-keys').flatMap(({ clear }) =>
      [...skippedKeysCodec.decode(clear).values()].map(({ key }) => key),
    ),
  }
}
