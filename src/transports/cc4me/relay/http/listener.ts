import { lookup } from 'node:dns/promises'
import { once } from 'node:events'
import { readFile } from 'node:fs/promises'
import { createServer, STATUS_CODES, type RequestListener, type Server } from 'node:http'
import { createServer as createTlsServer } from 'node:https'
import type { AddressInfo, Socket } from 'node:net'
import type { Duplex } from 'node:stream'
import { createSecureContext, type SecureContextOptions } from 'node:tls'
import { getRequestListener } from '@hono/node-server'
import type { Runtime } from '../../../../runtime/runtime.js'
import { errnoOf } from '../../../../store/files.js'
import { Table } from '../../../../store/table.js'
import { MaepError, messageOf } from '../../../../wire/errors.js'
import { HOUR, SECOND } from '../../../../wire/limits.js'
import { decodeSavedText } from '../../../../wire/saved-text.js'
import { explainNetworkError, listenAt, routesOf } from '../../../carrier/endpoints.js'
import type { Cc4meRelayOptions } from '../options.js'
import type { RecordParts } from '../records/parts.js'
import { Refusal } from '../refusal.js'
import type { RelayApp } from './front-desk.js'
import { isLoopback, networkOf, type Sources } from './sources.js'

/** Each may hold a body of 128 KiB, and all of that fits in 512 MB. */
const MAX_CONNECTIONS = 2048
/** So that one caller cannot hold them all. A proxy is exempt. */
const MAX_CONNECTIONS_PER_ADDRESS = 128
const REQUEST_TIMEOUT_MS = 15 * SECOND
const CERTIFICATE_CHECK_MS = HOUR
/** For the answers that are under way when the relay stops. */
const CLOSING_MS = 2 * SECOND
const TIMEOUTS = {
  requestTimeout: REQUEST_TIMEOUT_MS,
  headersTimeout: REQUEST_TIMEOUT_MS,
  handshakeTimeout: REQUEST_TIMEOUT_MS,
  connectionsCheckingInterval: 5 * SECOND,
}

const NOT_HTTP = new Refusal(400, 'bad_request', 'That is not a request that the relay can read.')
const PARSER_REFUSALS: Record<string, Refusal> = {
  HPE_HEADER_OVERFLOW: new Refusal(431, 'too_large', 'The URL and the headers are too long.'),
  ERR_HTTP_REQUEST_TIMEOUT: new Refusal(408, 'timeout', 'The request took too long to arrive.'),
}

type Where = Pick<Cc4meRelayOptions, 'host' | 'port' | 'tls' | 'proxies'>

export interface Listener {
  addresses: string[]
  port: number
  close(): Promise<void>
}

export async function listen(
  app: RelayApp,
  where: Where,
  sources: Sources,
  { store, runtime }: RecordParts,
): Promise<Listener> {
  const { address: host } = await lookup(where.host).catch((error: unknown) => {
    throw new MaepError('ERR_LISTEN', `Cannot listen on ${where.host}: ${explainNetworkError(error)}.`)
  })
  if (!mayListen(host, where)) {
    const cure = 'Give a certificate (--tls-cert and --tls-key), or declare the proxy that ends TLS (--proxy).'
    throw new MaepError('ERR_CONFIG', `Without TLS the relay listens on loopback only. ${cure}`)
  }
  const handle = getRequestListener(app.fetch, {
    overrideGlobalObjects: false,
    errorHandler: () => Response.json(NOT_HTTP, { status: NOT_HTTP.status }),
  })
  const onRequest: RequestListener = (incoming, outgoing) => {
    // The SDK doubles the slash if its relay URL ends in one, and signs the path with one.
    incoming.url = incoming.url?.replace(/^\/+/, '/')
    void handle(incoming, outgoing)
  }
  const server = where.tls ? await secureServer(where.tls, onRequest, runtime) : createServer(TIMEOUTS, onRequest)
  server.maxConnections = MAX_CONNECTIONS
  const sockets = trackSockets(server, sources)
  server.on('clientError', refuseUnreadable)
  const endpoint = { scheme: where.tls ? 'https' : 'http', host, port: where.port }
  const { port } = await listenAt(endpoint, { ports: new Table(store, 'port'), log: runtime.log }, async (port) => {
    await once(server.listen({ host, port }), 'listening')
    return server.address() as AddressInfo
  })
  server.on('error', (error) => runtime.log.warn({ event: 'accept', error: error.message }, 'a connection was lost'))
  return {
    addresses: routesOf({ ...endpoint, port }).reverse(),
    port,
    async close() {
      const closed = once(server.close(), 'close')
      // Real timers: a clock that was passed in may be standing still.
      const sweep = setInterval(() => server.closeIdleConnections(), CLOSING_MS / 100)
      const cut = setTimeout(() => sockets.forEach((socket) => socket.destroy()), CLOSING_MS)
      await closed
      clearInterval(sweep)
      clearTimeout(cut)
    },
  }
}

export function mayListen(host: string, { tls, proxies = [] }: Pick<Where, 'tls' | 'proxies'>): boolean {
  return tls !== undefined || proxies.length > 0 || isLoopback(host)
}

async function secureServer(
  files: NonNullable<Where['tls']>,
  handle: RequestListener,
  runtime: Runtime,
): Promise<Server> {
  const server = createTlsServer({ ...TIMEOUTS, ...(await readCertificate(files)) }, handle)
  const renew = async (): Promise<void> => {
    runtime.after(CERTIFICATE_CHECK_MS, renew)
    try {
      server.setSecureContext(await readCertificate(files))
    } catch (error) {
      runtime.log.warn({ event: 'tls.renew', error: messageOf(error) }, 'the certificate in use stays')
    }
  }
  runtime.after(CERTIFICATE_CHECK_MS, renew)
  return server
}

async function readCertificate({ certificateFile, keyFile }: NonNullable<Where['tls']>): Promise<SecureContextOptions> {
  const read = async (path: string): Promise<string> => decodeSavedText(await readFile(path), path)
  try {
    const options = { cert: await read(certificateFile), key: await read(keyFile), minVersion: 'TLSv1.3' } as const
    if (!options.cert.trim() || !options.key.trim()) throw new Error('one of them is empty')
    createSecureContext(options)
    return options
  } catch (error) {
    const why = `${certificateFile} and ${keyFile} are not a certificate and its key in PEM (${messageOf(error)}).`
    throw new MaepError('ERR_CONFIG', why)
  }
}

function trackSockets(server: Server, sources: Sources): Set<Socket> {
  const sockets = new Set<Socket>()
  const byNetwork = new Map<string, number>()
  server.on('connection', (socket: Socket) => {
    const address = socket.remoteAddress ?? ''
    const network = networkOf(address)
    const count = (byNetwork.get(network) ?? 0) + 1
    if (count > MAX_CONNECTIONS_PER_ADDRESS && !isLoopback(address) && !sources.isProxy(address)) {
      return void socket.destroy()
    }
    sockets.add(socket)
    byNetwork.set(network, count)
    socket.once('close', () => {
      sockets.delete(socket)
      const left = (byNetwork.get(network) ?? 1) - 1
      if (left > 0) byNetwork.set(network, left)
      else byNetwork.delete(network)
    })
  })
  // A connection on which nothing moves, such as one whose peer never reads its answer.
  server.timeout = 2 * REQUEST_TIMEOUT_MS
  return sockets
}

/** Node's own answers to these have no body, and the SDK repeats a request whose answer is not JSON. */
function refuseUnreadable(error: Error, socket: Duplex): void {
  const code = errnoOf(error) ?? ''
  const refusal = PARSER_REFUSALS[code] ?? (code.startsWith('HPE_') ? NOT_HTTP : undefined)
  if (refusal && socket.writable) {
    const body = JSON.stringify(refusal)
    const head = `HTTP/1.1 ${refusal.status} ${STATUS_CODES[refusal.status]}\r\nContent-Type: application/json`
    socket.write(`${head}\r\nContent-Length: ${body.length}\r\nConnection: close\r\n\r\n${body}`)
  }
  socket.destroy()
}
