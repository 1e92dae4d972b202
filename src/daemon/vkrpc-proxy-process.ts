import { join } from 'node:path'
import { logPath, prepareHome } from '../node/home.js'
import { systemClock } from '../runtime/clock.js'
import { RateLimit } from '../runtime/rate-limit.js'
import { explainNetworkError } from '../transports/carrier/endpoints.js'
import { RpcProxy, type ClusterOptions, type ProxyOptions } from '../transports/vkrpc/index.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import { createLogger } from './log.js'
import { runServer } from './server-process.js'

/** For all sources together, because anyone can cause one. */
const WARNINGS = { burst: 32, refillMs: SECOND }

/** The flags of `maepd vkrpc proxy run`. */
export interface ProxyFlags {
  listen: string[]
  /** In the order of their numbers within each actor. */
  shard: { actorId: bigint; urls: string[] }[]
  secret?: Buffer
  upstreamSecret?: Buffer
  minVersion?: number
  memory?: number
}

export interface ProxyStatus {
  addresses: string[]
}

/** Makes this process a VK RPC proxy, until a signal ends it. Its log has a folder of its own in the home. */
export function runProxyProcess(
  home: string,
  flags: ProxyFlags,
  onReady: (status: ProxyStatus) => Promise<void>,
): Promise<void> {
  return runServer(async () => {
    const folder = join(home, 'vkrpc-proxy')
    for (const each of [home, folder]) prepareHome(each)
    const logger = createLogger({ path: logPath(folder), level: 'info', toStderr: true })
    const warnings = new RateLimit(systemClock, WARNINGS)
    const proxy = createProxy(flags, (error, address) => {
      if (warnings.take('')) logger.warn({ address, details: error.message }, 'a connection failed')
    })
    const addresses: string[] = []
    for (const url of flags.listen) {
      try {
        addresses.push((await proxy.listen(url)).url)
      } catch (error) {
        await proxy.close()
        throw new MaepError('ERR_LISTEN', `Cannot listen on ${url}: ${explainNetworkError(error)}`)
      }
    }
    logger.info({ addresses }, 'proxy started')
    return { logger, announceReady: () => onReady({ addresses }), stop: () => proxy.shutdown() }
  })
}

function createProxy(flags: ProxyFlags, onError: ProxyOptions['onError']): RpcProxy {
  const { secret, upstreamSecret = secret, minVersion, memory: memoryBytes } = flags
  const clusters = [...new Set(flags.shard.map(({ actorId }) => actorId))].map((actorId): ClusterOptions => ({
    actorId,
    shards: flags.shard.filter((shard) => shard.actorId === actorId).map(({ urls }) => urls),
  }))
  const upstream = { key: upstreamSecret, minVersion }
  try {
    return new RpcProxy({ clusters, keys: secret && [secret], upstream, minVersion, memoryBytes, onError })
  } catch (error) {
    throw new MaepError('ERR_CONFIG', messageOf(error))
  }
}
