import { join } from 'node:path'
import { logPath, prepareHome } from '../node/home.js'
import { DEFAULT_DIFFICULTY, startCourier, type CourierLimits } from '../transports/courier/index.js'
import { MINUTE } from '../wire/limits.js'
import { createLogger } from './log.js'
import { runServer } from './server-process.js'

const COUNTS_INTERVAL_MS = 10 * MINUTE

/** The flags of `maepd courier run`. */
export interface CourierFlags {
  listen: { host: string; port: number }
  difficulty?: number
  maxMembers?: number
  queueLength?: number
  maxQueued?: number
  passphrase?: string
}

export interface CourierStatus {
  addresses: string[]
  public_key: string
  difficulty: number
}

/** Makes this process a courier, until a signal ends it. It has a folder of its own, so a node can share the home. */
export function runCourierProcess(
  home: string,
  flags: CourierFlags,
  onReady: (status: CourierStatus) => Promise<void>,
): Promise<void> {
  return runServer(async () => {
    const folder = join(home, 'courier')
    for (const each of [home, folder]) prepareHome(each)
    const logger = createLogger({ path: logPath(folder), level: 'info', toStderr: true })
    const { listen, difficulty = DEFAULT_DIFFICULTY, passphrase } = flags
    const courier = await startCourier({ ...listen, folder, difficulty, limits: limitsOf(flags), passphrase, logger })
    const status = { addresses: courier.addresses, public_key: courier.publicKey.toString('hex'), difficulty }
    logger.info(status, 'courier started')
    const logCounts = (): void => logger.info({ ...courier.counts() }, 'courier counts')
    const interval = setInterval(logCounts, COUNTS_INTERVAL_MS)
    const stop = async (): Promise<void> => {
      clearInterval(interval)
      try {
        logCounts()
      } finally {
        await courier.stop()
      }
    }
    return { logger, announceReady: () => onReady(status), stop }
  })
}

function limitsOf(flags: CourierFlags): Partial<CourierLimits> {
  const given = { members: flags.maxMembers, mailPerMember: flags.queueLength, mail: flags.maxQueued }
  return Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined))
}
