import { rm } from 'node:fs/promises'
import { Hono } from 'hono'
import { logPath, prepareHome, socketPath } from '../node/home.js'
import { serveHttp } from '../relay/http.js'
import { relayFolder } from '../relay/paths.js'
import type { Logger } from '../runtime/logger.js'
import { hasStore } from '../store/store-file.js'
import { withOperator, type Operator } from '../transports/cc4me/relay/operator.js'
import { startCc4meRelay, type Cc4meRelayOptions, type Cc4meRelayStatus } from '../transports/cc4me/relay/relay.js'
import { hasSymbol, MaepError } from '../wire/errors.js'
import { createLogger } from './log.js'
import { runServer } from './server-process.js'

export type Cc4meRelaySettings = Omit<Cc4meRelayOptions, 'folder' | 'logger'>

/** What the operator's commands ask for, on the relay's private socket or straight from its store. */
export type OperatorRequest =
  | { action: 'list_admins' }
  | { action: 'add_admin'; name: string; key: string }
  | { action: 'remove_admin'; name: string }
  | { action: 'import'; agents: unknown }

/** Makes this process a CC4Me relay, until a signal ends it. */
export function runCc4meRelayProcess(
  { home, cc4meHome }: { home: string; cc4meHome: string },
  settings: Cc4meRelaySettings,
  onReady: (status: Cc4meRelayStatus) => Promise<void>,
): Promise<void> {
  return runServer(async () => {
    const folder = relayFolder(cc4meHome)
    const path = socketPath(folder)
    for (const each of [home, cc4meHome, folder]) prepareHome(each)
    const logger = createLogger({ path: logPath(folder), level: 'info', toStderr: true })
    const relay = await startCc4meRelay({ ...settings, folder, logger }).catch((error: unknown) => {
      // The store's own advice is "maepd stop", which would stop a node.
      if (!hasSymbol(error, 'ERR_HOME_IN_USE')) throw error
      throw new MaepError('ERR_HOME_IN_USE', `A CC4Me relay is running in ${home} already. Choose another --home.`)
    })
    try {
      // We hold the database's lock, so a socket that is there was left by a crash.
      if (process.platform !== 'win32') await rm(path, { force: true })
      const routes = new Hono()
        .get('/status', (context) => context.json(relay.status()))
        .post('/operate', async (context) => context.json(await carryOut(relay.operator, await context.req.json())))
        .onError((error, context) => context.json({ error: MaepError.from(error).toJSON() }, 400))
      const socket = await serveHttp([routes], { path }, logger)
      const status = relay.status()
      logStart(logger, status)
      return { logger, announceReady: () => onReady(status), stop: () => socket.close().finally(() => relay.stop()) }
    } catch (error) {
      await relay.stop()
      throw error
    }
  })
}

export async function operateStoppedRelay(
  cc4meHome: string,
  request: OperatorRequest,
  passphrase?: string,
): Promise<object> {
  const folder = relayFolder(cc4meHome)
  if (!hasStore(folder)) {
    const cure = 'Give the --home of "maepd cc4me relay run".'
    throw new MaepError('ERR_NOT_FOUND', `No CC4Me relay has ever run in ${folder}. ${cure}`)
  }
  const logger = createLogger({ path: logPath(folder), level: 'info', toStderr: false })
  return withOperator({ folder, passphrase, logger }, (operator) => carryOut(operator, request))
}

async function carryOut(operator: Operator, request: OperatorRequest): Promise<object> {
  if (request.action === 'import') return operator.importAgents(request.agents)
  if (request.action === 'add_admin') await operator.addAdmin(request.name, request.key)
  if (request.action === 'remove_admin') await operator.removeAdmin(request.name)
  return { admins: operator.admins() }
}

function logStart(logger: Logger, { addresses, tls, mail, mail_error: error, v1_sunset }: Cc4meRelayStatus): void {
  logger.info({ event: 'start', addresses, tls, v1_sunset }, 'CC4Me relay started')
  if ('folder' in mail) logger.warn({ event: 'mail', ...mail }, 'no SMTP server is set: mail is written to a folder')
  if (error) logger.warn({ event: 'mail', ...mail, error }, 'the SMTP server cannot be used: nobody can register')
}
