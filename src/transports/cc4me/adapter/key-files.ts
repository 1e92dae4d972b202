// I-04: an admin key is kept apart from the node's own keys, in a file that can be carried elsewhere.
import { existsSync } from 'node:fs'
import { errnoOf, writeDurably } from '../../../store/files.js'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { readSecretFile } from '../../mailbox/payment/secret-file.js'
import { PrivateKey } from '../protocol/keys.js'

export async function readKeyFile(path: string, what: string): Promise<PrivateKey> {
  const text = await readSecretFile(path, what)
  try {
    return PrivateKey.from(text)
  } catch {
    throw new MaepError('ERR_CONFIG', `${what} ${path} is not an Ed25519 key in PKCS8 form, as base64 or PEM.`)
  }
}

export async function readAdminKey(path: string): Promise<PrivateKey> {
  if (existsSync(path)) return readKeyFile(path, 'The admin key')
  throw new MaepError('ERR_CONFIG', `There is no admin key in ${path}. Make one with "maepd cc4me admin key".`)
}

/** A file that is there already stays as it is. */
export async function ensureAdminKey(path: string): Promise<PrivateKey> {
  try {
    await writeDurably(path, `${PrivateKey.generate().toPkcs8().toString('base64')}\n`, { exclusive: true })
  } catch (error) {
    if (errnoOf(error) !== 'EEXIST') throw new MaepError('ERR_STORAGE', `${path} cannot be made: ${messageOf(error)}.`)
  }
  return readAdminKey(path)
}
