import { lookup as systemLookup, type LookupAddress } from 'node:dns'
import { Agent as HttpAgent, request as httpRequest, type IncomingHttpHeaders } from 'node:http'
import { Agent as HttpsAgent, request as httpsRequest } from 'node:https'
import { isIP, type LookupFunction } from 'node:net'
import { within } from '../../../runtime/deadline.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { errnoOf } from '../../../store/files.js'
import { isRecord, MaepError } from '../../../wire/errors.js'
import { GatheredBytes } from '../../../wire/gathered-bytes.js'
import { KIB, SECOND } from '../../../wire/limits.js'
import { explainNetworkError } from '../../carrier/endpoints.js'
import type { AddressPolicy } from './address-policy.js'

/** From the name lookup to the last byte of the answer. The real SDK gives its relay as long. */
export const REQUEST_TIMEOUT_MS = 10 * SECOND
/** Below the 5 s after which Node's servers close an idle connection. */
const IDLE_MS = 4 * SECOND
const MAX_SOCKETS_PER_HOST = 16
/** An inbox answers with a few words. */
const DEFAULT_MAX_ANSWER_BYTES = 64 * KIB
const MAX_REASON_CHARS = 300

export interface HttpRequest {
  method: string
  headers?: Record<string, string>
  /** JSON text. */
  body?: string
  signal?: AbortSignal
  /** A longer answer is cut off there. */
  maxAnswerBytes?: number
}

export interface HttpAnswer {
  status: number
  headers: IncomingHttpHeaders
  /** Undefined if the body is not JSON. */
  json: unknown
  /** Absent on plain HTTP, and on a connection that was open already. */
  tlsHandshakeMs?: number
}

/** The policy has turned an address down. Nothing was sent, and no connection was made. */
export class AddressRefused extends Error {}

/** JSON over HTTP with a time limit. It follows no redirect, and connects only to addresses that its policy passes. */
export class HttpClient {
  private readonly plain: HttpAgent
  private readonly secure: HttpsAgent

  constructor(
    private readonly runtime: Runtime,
    private readonly policy: AddressPolicy,
    { ca }: { ca?: string | Buffer } = {},
  ) {
    const pool = { keepAlive: true, timeout: IDLE_MS, maxSockets: MAX_SOCKETS_PER_HOST }
    this.plain = new HttpAgent({ ...pool, lookup: guardedLookup(policy, false) })
    this.secure = new HttpsAgent({ ...pool, lookup: guardedLookup(policy, true), minVersion: 'TLSv1.3', ca })
  }

  /** Gives an answer of any status. With none it throws ERR_UNREACHABLE, whose `cause` may be an `AddressRefused`. */
  async send(target: string, request: HttpRequest): Promise<HttpAnswer> {
    const url = parseHttpUrl(target)
    if (!url) throw new MaepError('ERR_UNREACHABLE', 'The endpoint is not an http or https URL without a password.')
    try {
      // An address in the URL is never looked up.
      const host = url.hostname.replace(/^\[|\]$/g, '')
      const refusal = isIP(host) ? this.policy(host, url.protocol === 'https:') : undefined
      if (refusal) throw new AddressRefused(refusal)
      return await within(this.runtime, REQUEST_TIMEOUT_MS, (signal) => this.exchange(url, request, signal), request)
    } catch (error) {
      if (error instanceof MaepError) throw error
      const first: unknown = error instanceof AggregateError ? error.errors[0] : error
      throw new MaepError('ERR_UNREACHABLE', `${url.origin}: ${explainNetworkError(first).trim()}.`, { cause: error })
    }
  }

  close(): void {
    this.plain.destroy()
    this.secure.destroy()
  }

  private exchange(url: URL, request: HttpRequest, signal: AbortSignal): Promise<HttpAnswer> {
    const { method, body, maxAnswerBytes = DEFAULT_MAX_ANSWER_BYTES } = request
    const headers = { ...request.headers, ...(body !== undefined && { 'Content-Type': 'application/json' }) }
    const outgoing =
      url.protocol === 'https:'
        ? httpsRequest(url, { method, headers, signal, agent: this.secure })
        : httpRequest(url, { method, headers, signal, agent: this.plain })
    let tlsHandshakeMs: number | undefined
    let answered = false
    outgoing.once('socket', (socket) => {
      if (!socket.connecting) return
      socket.once('connect', () => {
        const connectedAt = performance.now()
        socket.once('secureConnect', () => (tlsHandshakeMs = performance.now() - connectedAt))
      })
    })
    return new Promise((resolve, reject) => {
      outgoing.on('error', (error) => {
        // The server closed an idle connection just as we took it up. Each repeat uses up one such connection.
        const wasStale = outgoing.reusedSocket && !answered && errnoOf(error) === 'ECONNRESET'
        if (wasStale && method === 'GET') resolve(this.exchange(url, request, signal))
        else reject(error)
      })
      outgoing.once('response', (incoming) => {
        answered = true
        const gathered = new GatheredBytes()
        let bytes = 0
        // The status stands even if the body breaks off: a 2xx has been given, and a retry would be a double.
        incoming.on('error', () => {})
        incoming.on('data', (chunk: Buffer) =>
          (bytes += chunk.length) > maxAnswerBytes ? incoming.destroy() : gathered.add(chunk),
        )
        incoming.once('close', () =>
          resolve({
            status: incoming.statusCode ?? 0,
            headers: incoming.headers,
            json: jsonOf(gathered.bytes),
            tlsHandshakeMs,
          }),
        )
      })
      outgoing.end(body)
    })
  }
}

export function parseHttpUrl(text: string): URL | undefined {
  const url = URL.canParse(text) ? new URL(text) : undefined
  return url && /^https?:$/.test(url.protocol) && !url.username && !url.password ? url : undefined
}

/** The `error` of a refusal, cut short and without its full stop. */
export function reasonIn(json: unknown): string | undefined {
  if (!isRecord(json) || typeof json.error !== 'string') return undefined
  return json.error.slice(0, MAX_REASON_CHARS).toWellFormed().replace(/\.$/, '')
}

/** The socket connects to what this gives, so a name cannot show one address to the check and another to the socket. */
function guardedLookup(policy: AddressPolicy, secure: boolean): LookupFunction {
  return (hostname, options, done) =>
    systemLookup(hostname, { ...options, all: true }, (error, found: LookupAddress[]) => {
      if (error) return done(error, [])
      const passed = found.filter(({ address }) => policy(address, secure) === undefined)
      const [first] = passed
      if (!first) return done(new AddressRefused(policy(found[0]?.address ?? '', secure)), [])
      return options.all ? done(null, passed) : done(null, first.address, first.family)
    })
}

function jsonOf(body: Buffer): unknown {
  try {
    return JSON.parse(body.toString())
  } catch {
    return undefined
  }
}
