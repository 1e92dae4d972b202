import { once } from 'node:events'
import { createConnection } from 'node:net'
import { Connection, readSocket, type Receiving } from './connection.js'
import { toMacKey, type Key } from './mac-key.js'

const CONNECT_TIMEOUT_MS = 5000

export interface ConnectOptions extends Receiving<undefined> {
  host: string
  port: number
  key: Key
  /** Gives up connecting. It has no effect on a connection that has been made. */
  signal?: AbortSignal
}

/** Connects to a UEPS listener. Nothing is sent, so a wrong key does not show. */
export async function connect(options: ConnectOptions): Promise<Connection> {
  const { host, port, signal, onFrame } = options
  const key = toMacKey(options.key)
  signal?.throwIfAborted()
  const socket = createConnection({ host, port })
  const timeout = setTimeout(
    () => socket.destroy(new Error(`${host}:${port} did not answer within ${CONNECT_TIMEOUT_MS} ms`)),
    CONNECT_TIMEOUT_MS,
  )
  try {
    await once(socket, 'connect', { signal })
  } catch (error) {
    socket.on('error', () => {}).destroy()
    throw error
  } finally {
    clearTimeout(timeout)
  }
  const connection = new Connection(socket, key, undefined)
  void readSocket(socket, options, async (unverified) => {
    const frame = unverified.verify(key)
    await onFrame?.(frame, connection)
  })
  return connection
}
