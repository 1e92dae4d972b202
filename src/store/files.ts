import { link, open, readFile, rename, rm } from 'node:fs/promises'
import { dirname } from 'node:path'
import { secureRandom } from '../crypto/random.js'

export function errnoOf(error: unknown): string | undefined {
  return (error as NodeJS.ErrnoException | undefined)?.code
}

export async function readIfPresent(path: string): Promise<Buffer | undefined> {
  try {
    return await readFile(path)
  } catch (error) {
    if (errnoOf(error) === 'ENOENT') return undefined
    throw error
  }
}

/**
 * Writes a private file so that a crash leaves the old one or the new one, whole.
 * With `exclusive`, a file that is already there stays, and the error is EEXIST.
 */
export async function writeDurably(
  path: string,
  content: string | AsyncIterable<Uint8Array>,
  { exclusive = false } = {},
): Promise<void> {
  const draft = `${path}.${secureRandom(6).toString('hex')}.tmp`
  try {
    const file = await open(draft, 'wx', 0o600)
    try {
      for await (const part of typeof content === 'string' ? [content] : content) await file.appendFile(part)
      await file.sync()
    } finally {
      await file.close()
    }
    await (exclusive ? link(draft, path) : rename(draft, path))
  } finally {
    await rm(draft, { force: true })
  }
  await syncFolder(dirname(path))
}

export async function syncFolder(path: string): Promise<void> {
  // Windows cannot open a folder, and journals its entries anyway.
  if (process.platform === 'win32') return
  const folder = await open(path, 'r')
  await folder.sync().finally(() => folder.close())
}
