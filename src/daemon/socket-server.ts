import { once } from 'node:events'
import { chmod, rm } from 'node:fs/promises'
import { createServer, type Socket } from 'node:net'
import type { Core } from '../node/core.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import { ClientConnection } from './client-connection.js'

const MAX_CLIENTS = 1024
/** For a client to read its last answers. */
const GOODBYE_MS = SECOND

export interface SocketServer {
  /** Removes the socket. This must come before the database is unlocked, or it could remove a successor's. */
  stopListening(): void
  hangUp(): Promise<void>
}

/** The caller holds the database's lock, so a socket file that is already there was left by a crash. */
export async function serveSocket(core: Core, path: string): Promise<SocketServer> {
  const clients = new Map<Socket, ClientConnection>()
  const server = createServer({ allowHalfOpen: true }, (socket) => {
    clients.set(socket, new ClientConnection(socket, core))
    socket.on('close', () => clients.delete(socket))
  })
  server.maxConnections = MAX_CLIENTS
  const isFile = process.platform !== 'win32'
  try {
    if (isFile) await rm(path, { force: true })
    await once(server.listen(path), 'listening')
    // Until now the home's own mode has kept others out.
    if (isFile) await chmod(path, 0o600)
  } catch (error) {
    server.close()
    throw new MaepError('ERR_LISTEN', `Cannot make the socket ${path} (${messageOf(error)}). Choose another --home.`)
  }
  server.on('error', (err) => core.runtime.log.warn({ err }, 'a client could not be accepted'))
  const closed = new Promise((resolve) => server.once('close', resolve))
  return {
    stopListening: () => void server.close(),
    async hangUp() {
      for (const client of clients.values()) client.end()
      const force = setTimeout(() => clients.forEach((_client, socket) => socket.destroy()), GOODBYE_MS)
      await closed
      clearTimeout(force)
    },
  }
}
