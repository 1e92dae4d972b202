import { LocalEndpoint } from '../api/local-endpoint.js'
import { MaepNode } from '../api/maep-node.js'
import { loadConfig } from '../node/config.js'
import { logPath, prepareHome, socketPath } from '../node/home.js'
import { openNode, type NodeOptions } from '../node/open-node.js'
import type { Logger } from '../runtime/logger.js'
import { parseHostAndPort } from '../wire/host-and-port.js'
import { createLogger } from './log.js'
import type { MetricsServer } from './metrics.js'
import { serveSocket } from './socket-server.js'

export interface DaemonOptions extends Omit<NodeOptions, 'logger'> {
  home: string
  logToStderr?: boolean
}

export interface Daemon {
  /** Closing it stops the daemon. */
  node: MaepNode
  /** Resolves once the node has stopped, for whatever reason, and every client has been let go. */
  stopped: Promise<void>
  logger: Logger
}

/** A node with a socket and a log. */
export async function startDaemon({ logToStderr = false, ...options }: DaemonOptions): Promise<Daemon> {
  const { home } = options
  const path = socketPath(home)
  prepareHome(home)
  const { log_level: level } = await loadConfig(home, options.config)
  const logger = createLogger({ path: logPath(home), level, toStderr: logToStderr })
  const core = await openNode({ ...options, logger })
  let metrics: MetricsServer | undefined
  let server: Awaited<ReturnType<typeof serveSocket>>
  try {
    const where = parseHostAndPort(core.config.metrics ?? '')
    if (where) metrics = await (await import('./metrics.js')).serveMetrics(core, home, where)
    core.metricsUrl = metrics?.url
    server = await serveSocket(core, path)
  } catch (error) {
    await Promise.all([metrics?.close(), core.stop()])
    throw error
  }
  core.runtime.signal.addEventListener('abort', () => server.stopListening())
  logger.info(
    { peer_id: core.identity.peerId, addresses: core.ownCard.reachability.addresses, pid: process.pid },
    'started',
  )

  const node = new MaepNode(new LocalEndpoint(core))
  const stopped = node.closed
    .finally(() => metrics?.close())
    .finally(() => server.hangUp())
    .then(() => logger.info({}, 'stopped'))
  return { node, stopped, logger }
}
