import { once } from 'node:events'
import type { Server } from 'node:http'
import type { AddressInfo, ListenOptions } from 'node:net'
import { createAdaptorServer } from '@hono/node-server'
import { Hono } from 'hono'
import { collectDefaultMetrics, Counter, Gauge, Registry } from 'prom-client'
import { Chore } from '../runtime/chore.js'
import type { Logger } from '../runtime/logger.js'
import type { Store } from '../store/store.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'

const MAX_CONNECTIONS = 1024
const REQUEST_TIMEOUT_MS = 15 * SECOND

export interface HttpServer {
  port?: number
  close(): Promise<void>
}

/** `/health` and `/metrics`. They hold totals only, and name no peer. */
export function monitoringRoutes(store: Store, own: () => Promise<Registry>): Hono {
  const process = new Registry()
  collectDefaultMetrics({ register: process, eventLoopMonitoringPrecision: 100 })
  let text = ''
  // A scrape reads the disk and needs no credentials, so however many come at once, one runs and the rest share the next.
  const scrape = new Chore(async () => void (text = await Registry.merge([await own(), process]).metrics()))
  return new Hono()
    .get('/health', (context) =>
      store.failure ? context.json({ status: 'storage_failed' }, 503) : context.json({ status: 'ok' }),
    )
    .get('/metrics', async (context) => {
      await scrape.run()
      return context.text(text, 200, { 'content-type': process.contentType })
    })
}

export function relayMetrics(counts: Record<string, number>): Registry {
  const registry = new Registry()
  for (const [key, value] of Object.entries(counts)) {
    const definition = { name: `maepd_relay_${key}`, help: key.replaceAll('_', ' '), registers: [registry] }
    if (key.endsWith('_total')) new Counter(definition).inc(value)
    else new Gauge(definition).set(value)
  }
  return registry
}

export async function serveHttp(routes: (Hono | undefined)[], where: ListenOptions, log: Logger): Promise<HttpServer> {
  const app = new Hono()
    .notFound((context) =>
      context.json({ error: new MaepError('ERR_NOT_FOUND', 'There is no such route.').toJSON() }, 404),
    )
    .onError((err, context) => {
      log.error({ err }, 'an HTTP request failed')
      return context.json({ error: new MaepError('ERR_INTERNAL', 'The server cannot do that just now.').toJSON() }, 500)
    })
  for (const each of routes) if (each) app.route('/', each)
  const serverOptions = { requestTimeout: REQUEST_TIMEOUT_MS, headersTimeout: REQUEST_TIMEOUT_MS }
  const server = createAdaptorServer({ fetch: app.fetch, serverOptions, overrideGlobalObjects: false }) as Server
  server.maxConnections = MAX_CONNECTIONS
  try {
    await once(server.listen(where), 'listening')
  } catch (error) {
    const reason = (error as NodeJS.ErrnoException).code === 'EADDRINUSE' ? 'the port is in use' : messageOf(error)
    throw new MaepError(
      'ERR_LISTEN',
      `Cannot serve HTTP on ${where.path ?? `${where.host}:${where.port}`}: ${reason}. Choose another address.`,
    )
  }
  return {
    port: (server.address() as AddressInfo).port,
    async close() {
      const closed = once(server.close(), 'close')
      server.closeAllConnections()
      await closed
    },
  }
}
