import { chmodSync, mkdirSync, statSync } from 'node:fs'
import { homedir } from 'node:os'
import { join, resolve } from 'node:path'
import { MaepError, messageOf } from '../wire/errors.js'

/** The least that any Unix allows. Node would cut a longer path short without a word. */
const MAX_SOCKET_PATH_BYTES = process.platform === 'linux' ? 107 : 103

export function resolveHome(given?: string): string {
  return resolve(given || process.env.MAEP_HOME || join(homedir(), '.maep'))
}

/** Makes the home on first use, and keeps it private: whoever can enter it can use the socket and read the key. */
export function prepareHome(home: string): void {
  try {
    mkdirSync(home, { recursive: true, mode: 0o700 })
    const { mode } = statSync(home)
    if (mode & 0o1000) throw new Error('it is a folder that all users share')
    if (mode & 0o077) chmodSync(home, 0o700)
  } catch (error) {
    throw new MaepError('ERR_CONFIG', `${home} cannot be the home (${messageOf(error)}). Choose another with --home.`)
  }
}

export function configPath(home: string): string {
  return join(home, 'config.json')
}

export function logPath(home: string): string {
  return join(home, 'maepd.log')
}

export function socketPath(home: string): string {
  const path = join(home, 'maepd.sock')
  if (process.platform === 'win32') return `\\\\.\\pipe\\${path}`
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path
  throw new MaepError(
    'ERR_CONFIG',
    `${path} is too long for a socket (the limit is ${MAX_SOCKET_PATH_BYTES} bytes). Use a shorter --home, or a symbolic link to this one.`,
  )
}
