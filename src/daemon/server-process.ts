import type { Logger } from '../runtime/logger.js'

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

export interface Server {
  logger: Logger
  announceReady(): Promise<void>
  /** Resolves if the server stops by itself. */
  stopped?: Promise<void>
  stop(): Promise<void>
}

/** Gives this process over to a server, until a signal comes or the server stops. */
export async function runServer(start: () => Promise<Server>): Promise<void> {
  process.umask(0o077)
  const signalled = new Promise((resolve) => STOP_SIGNALS.forEach((signal) => process.once(signal, resolve)))
  const server = await start()
  // Our own work catches its errors. What arrives here was thrown inside a library's event handler, perhaps at a
  // stranger's bidding, and has touched none of our state.
  process.on('uncaughtException', (err) => server.logger.error({ err }, 'uncaught exception'))
  process.on('unhandledRejection', (err) => server.logger.error({ err }, 'unhandled rejection'))
  try {
    await server.announceReady()
    await Promise.race([signalled, server.stopped ?? signalled])
  } finally {
    await server.stop()
  }
}
