import type { MaepNode } from '../api/maep-node.js'
import { startDaemon, type DaemonOptions } from './daemon.js'
import { runServer } from './server-process.js'

/** Makes this process a daemon, until a signal or `node.stop` ends it. */
export function runDaemonProcess(options: DaemonOptions, onReady: (node: MaepNode) => Promise<void>): Promise<void> {
  return runServer(async () => {
    const { node, stopped, logger } = await startDaemon(options)
    return { logger, stopped, announceReady: () => onReady(node), stop: () => node.close().then(() => stopped) }
  })
}
