// For built-in adapters whose URLs are `scheme://HOST:PORT`.
import { isIPv6 } from 'node:net'
import { networkInterfaces } from 'node:os'
import type { Logger } from '../../runtime/logger.js'
import { errnoOf } from '../../store/files.js'
import type { Table } from '../../store/table.js'
import { MaepError, messageOf, type ErrorSymbol } from '../../wire/errors.js'

/** Leaves room on the card for other adapters' routes. */
const MAX_ROUTES_PER_LISTENER = 4
const UNSPECIFIED = ['0.0.0.0', '::']

const REASONS: Record<string, string> = {
  EADDRINUSE: 'the port is in use',
  EADDRNOTAVAIL: 'this machine has no such address',
  EACCES: 'this user may not use that port',
  ECONNREFUSED: 'connection refused',
  ENOTFOUND: 'no host has that name',
}

export interface Endpoint {
  scheme: string
  /** Without brackets. */
  host: string
  port: number
}

/** Throws `symbol` for anything but `scheme://HOST:PORT`, with no options other than those that are `known`. */
export function parseEndpoint(
  text: string,
  symbol: ErrorSymbol,
  known: readonly string[] = [],
): Endpoint & { options: URLSearchParams } {
  const url = URL.canParse(text) ? new URL(text) : undefined
  if (!url?.hostname || !url.port || url.username || url.password || url.hash || url.pathname.length > 1) {
    // The text is not repeated, because someone may have put a secret in it.
    throw new MaepError(symbol, `The URL must have the form ${text.split(':')[0]}://HOST:PORT.`)
  }
  const unknown = [...url.searchParams.keys()].find((option) => !known.includes(option))
  if (unknown !== undefined) {
    const choice = known.length > 0 ? `It takes ${known.join(', ')}.` : 'It takes none here.'
    throw new MaepError(symbol, `The ${url.protocol}// URL has no option ${JSON.stringify(unknown)}. ${choice}`)
  }
  const host = url.hostname.replace(/^\[|\]$/g, '')
  return { scheme: url.protocol.slice(0, -1), host, port: Number(url.port), options: url.searchParams }
}

export function formatEndpoint({ scheme, host, port }: Endpoint): string {
  return `${scheme}://${isIPv6(host) ? `[${host}]` : host}:${port}`
}

export function isDialable({ host, port }: Endpoint): boolean {
  return port !== 0 && !UNSPECIFIED.includes(host)
}

/** What a card should say of a listener: for an unspecified address each interface, with loopback first. */
export function routesOf(endpoint: Endpoint): string[] {
  if (isDialable(endpoint)) return [formatEndpoint(endpoint)]
  return Object.values(networkInterfaces())
    .flatMap((addresses) => addresses ?? [])
    .filter(({ family, scopeid }) => family === 'IPv4' || (endpoint.host === '::' && !scopeid))
    .sort((a, b) => Number(b.internal) - Number(a.internal))
    .slice(0, MAX_ROUTES_PER_LISTENER)
    .map(({ address }) => formatEndpoint({ ...endpoint, host: address }))
}

/** Port 0 means the port that this endpoint had last time, so that cards stay good, or else a free one. */
export async function listenAt<Listener extends { port: number }>(
  endpoint: Endpoint,
  { ports, log }: { ports: Table<number>; log: Logger },
  listen: (port: number) => Promise<Listener>,
): Promise<Listener> {
  const url = formatEndpoint(endpoint)
  const remembered = endpoint.port === 0 ? ports.get(url) : undefined
  if (remembered !== undefined) {
    const listener = await listen(remembered).catch(() => undefined)
    if (listener) return listener
    log.warn({ port: remembered }, 'the usual port is taken: contacts will be told the new one')
  }
  const listener = await listen(endpoint.port).catch((error: unknown) => {
    throw new MaepError(
      'ERR_LISTEN',
      `Cannot listen on ${url}: ${explainNetworkError(error)}. Choose another with --listen.`,
    )
  })
  if (endpoint.port === 0) ports.put(url, listener.port)
  return listener
}

export function explainNetworkError(error: unknown): string {
  return REASONS[errnoOf(error) ?? ''] ?? messageOf(error)
}
