import type { MaepNode } from '../api/maep-node.js'
import { startDaemon, type DaemonOptions } from './daemon.js'

const STOP_SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const

/** Makes this process a daemon, until a signal or `node.stop` ends it. */
export async function runDaemonProcess(
  options: DaemonOptions,
  onReady: (node: MaepNode) => Promise<void>,
): Promise<void> {
  process.umask(0o077)
  const signalled = new Promise((resolve) => STOP_SIGNALS.forEach((signal) => process.once(signal, resolve)))
  const { node, stopped, logger } = await startDaemon(options)
  // Our own work catches its errors. What arrives here was thrown inside a library's event handler, perhaps at a
  // stranger's bidding, and has touched none of our state.
  process.on('uncaughtException', (err) => logger.error({ err }, 'uncaught exception'))
  process.on('unhandledRejection', (err) => logger.error({ err }, 'unhandled rejection'))
  try {
    await onReady(node)
    await Promise.race([signalled, stopped])
  } finally {
    await node.close()
    await stopped
  }
}
