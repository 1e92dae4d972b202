// The HTTP side of an inbox. Every answer is JSON, and every size and wait has a bound.
import { isUtf8 } from 'node:buffer'
import { once } from 'node:events'
import { createServer as createHttpServer, type IncomingMessage, type ServerResponse } from 'node:http'
import { createServer as createHttpsServer } from 'node:https'
import type { AddressInfo } from 'node:net'
import type { Duplex } from 'node:stream'
import type { Logger } from '../../../runtime/logger.js'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { parseJson } from '../../../wire/exact-json.js'
import { GatheredBytes } from '../../../wire/gathered-bytes.js'
import { MIB, SECOND } from '../../../wire/limits.js'
import { explainNetworkError, formatEndpoint } from '../../carrier/endpoints.js'
import { Cc4meProtocolError } from '../protocol/errors.js'

const DEFAULT_HOST = '127.0.0.1'
export const MAX_BODY_BYTES = MIB
/** So much of a longer body is read and dropped, because a client that is cut off while it writes sees no answer. */
const MAX_DRAINED_BYTES = 16 * MIB
/** With the size of a body, this bounds the memory that strangers can take. */
const MAX_CONNECTIONS = 256
const TIMEOUTS = { headersTimeout: 10 * SECOND, requestTimeout: 30 * SECOND, connectionsCheckingInterval: 5 * SECOND }

const STATUS_BY_SYMBOL: Record<string, number> = {
  ERR_PARSE: 400,
  ERR_INVALID_PARAMS: 400,
  ERR_TOKEN_INVALID: 401,
  ERR_UNAUTHORIZED: 403,
  ERR_UNKNOWN_PEER: 403,
  ERR_CONTACT_CONFLICTED: 403,
  ERR_NOT_FOUND: 404,
  ERR_METHOD_NOT_ALLOWED: 405,
  ERR_PAYLOAD_TOO_LARGE: 413,
  ERR_RATE_LIMITED: 429,
  ERR_CLOSED: 503,
}

export interface ListenOptions {
  /** By default 127.0.0.1, which suits a tunnel or a proxy on the same machine. */
  host?: string
  /** 0 picks a free one. */
  port: number
  /** PEM. With it the listener speaks TLS 1.3. */
  tls?: { cert: string | Buffer; key: string | Buffer }
}

export interface Listener {
  /** With no path. */
  url: string
  port: number
  close(): Promise<void>
}

export type RequestHandler = (request: IncomingMessage, response: ServerResponse) => void

/** Answers 200 with what `serve` gives, or with the reason that it throws. */
export function jsonHandler(serve: (request: IncomingMessage) => Promise<object>, log: Logger): RequestHandler {
  return (request, response) => {
    const answer = (status: number, body: object): void => {
      if (!response.headersSent) response.writeHead(status, { 'Content-Type': 'application/json' })
      response.end(JSON.stringify(body))
    }
    serve(request).then(
      (body) => answer(200, body),
      (error: unknown) => {
        const status = statusFor(error)
        log[status ? 'debug' : 'warn']({ status, details: messageOf(error) }, 'a CC4Me message was refused')
        // The host's own failure is nobody else's business.
        answer(status ?? 500, { ok: false, error: status ? messageOf(error) : 'The message could not be stored.' })
      },
    )
  }
}

export async function readJson(request: IncomingMessage): Promise<unknown> {
  const body = await readBody(request)
  if (!isUtf8(body)) throw new MaepError('ERR_PARSE', 'The body is not UTF-8.')
  return parseJson(body.toString())
}

export function listen(options: ListenOptions, handler: RequestHandler): Promise<Listener> {
  return bind(options, handler).catch((error: unknown) => {
    throw new MaepError('ERR_LISTEN', `Cannot listen on ${urlOf(options)}: ${explainNetworkError(error)}.`)
  })
}

/** Like `listen`, but it rejects with the system's own error. */
export async function bind(options: ListenOptions, handler: RequestHandler): Promise<Listener> {
  const { host = DEFAULT_HOST, tls } = options
  const server = tls
    ? createHttpsServer({ ...TIMEOUTS, ...tls, minVersion: 'TLSv1.3', handshakeTimeout: TIMEOUTS.headersTimeout })
    : createHttpServer(TIMEOUTS)
  // closeAllConnections would miss those that are still in their TLS handshake.
  const sockets = new Set<Duplex>()
  server.on('connection', (socket: Duplex) => sockets.add(socket.once('close', () => sockets.delete(socket))))
  server.maxConnections = MAX_CONNECTIONS
  await once(server.on('request', handler).listen(options.port, host), 'listening')
  server.on('error', () => {})
  const { port } = server.address() as AddressInfo
  const close = (): Promise<void> =>
    new Promise((resolve) => {
      server.close(() => resolve())
      for (const socket of sockets) socket.destroy()
    })
  return { url: urlOf({ ...options, port }), port, close }
}

function urlOf({ host = DEFAULT_HOST, port, tls }: ListenOptions): string {
  return formatEndpoint({ scheme: tls ? 'https' : 'http', host, port })
}

function readBody(request: IncomingMessage): Promise<Buffer> {
  if (request.readableEnded) throw new Error('The body has been read already. Give it to receiveMessage instead.')
  return new Promise((resolve, reject) => {
    const gathered = new GatheredBytes()
    let bytes = 0
    const refuse = (): void =>
      reject(new MaepError('ERR_PAYLOAD_TOO_LARGE', `The body has more than ${MAX_BODY_BYTES} bytes.`))
    // An answer ends a connection that is not kept alive, so there it waits for the end of the body.
    const canAnswerEarly = request.httpVersion === '1.1' && !/close/i.test(request.headers.connection ?? '')
    if (canAnswerEarly && Number(request.headers['content-length']) > MAX_BODY_BYTES) refuse()
    request.on('data', (chunk: Buffer) => {
      if ((bytes += chunk.length) <= MAX_BODY_BYTES) return void gathered.add(chunk)
      if (canAnswerEarly) refuse()
      if (bytes > MAX_DRAINED_BYTES) request.socket.destroy()
    })
    request.once('end', () => (bytes > MAX_BODY_BYTES ? refuse() : resolve(gathered.bytes)))
    request.on('error', () => reject(new MaepError('ERR_PARSE', 'The body broke off.')))
  })
}

function statusFor(error: unknown): number | undefined {
  if (error instanceof Cc4meProtocolError) return error.fault === 'signature' ? 401 : 400
  return error instanceof MaepError ? STATUS_BY_SYMBOL[error.symbol] : undefined
}
