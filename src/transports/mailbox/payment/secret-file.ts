import { constants, open } from 'node:fs/promises'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { KIB } from '../../../wire/limits.js'
import { pastedValue } from '../../../wire/pasted-text.js'
import { decodeSavedText } from '../../../wire/saved-text.js'

const MAX_SECRET_BYTES = 16 * KIB

/** The trimmed text of a file that only its owner can read. An error never quotes what the file holds. */
export async function readSecretFile(path: string, what: string): Promise<string> {
  try {
    // Without O_NONBLOCK, opening a named pipe would wait for ever.
    const file = await open(path, constants.O_RDONLY | constants.O_NONBLOCK)
    try {
      const stats = await file.stat()
      if (!stats.isFile() || stats.size > MAX_SECRET_BYTES) throw new Error('it is not a small, plain file')
      if (process.platform !== 'win32' && stats.mode & 0o077) throw new Error('others have access; run chmod 600 on it')
      return pastedValue(decodeSavedText(await file.readFile(), 'it'))
    } finally {
      await file.close()
    }
  } catch (error) {
    throw new MaepError('ERR_CONFIG', `${what} ${path} cannot be used: ${messageOf(error).replace(/\.$/, '')}.`)
  }
}
