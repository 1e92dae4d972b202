import { isIPv6 } from 'node:net'
import { invalidArgument } from './errors.js'

export const SCHEMES = { tcp: 'vkrpc', udp: 'vkrpc+udp', unix: 'vkrpc+unix' } as const

/** The system cuts a longer path short without a word. */
const MAX_PATH_BYTES = process.platform === 'linux' ? 107 : 103
const FORMS = 'vkrpc://HOST:PORT, vkrpc+udp://HOST:PORT or vkrpc+unix:///PATH'

export type StreamAddress = { network: 'tcp'; host: string; port: number } | { network: 'unix'; path: string }
export type Address = StreamAddress | { network: 'udp'; host: string; port: number }

export function parseAddress(text: string): Address {
  const url = URL.canParse(text) ? new URL(text) : undefined
  const scheme = url?.protocol.slice(0, -1)
  if (url && !url.username && !url.password && !url.search && !url.hash) {
    if (scheme === SCHEMES.unix && !url.host && /^\/./.test(url.pathname)) return unixAddress(url.pathname)
    const network = scheme === SCHEMES.tcp ? 'tcp' : scheme === SCHEMES.udp ? 'udp' : undefined
    if (network && url.hostname && url.port && url.pathname.length <= 1)
      return { network, host: url.hostname.replace(/^\[|\]$/g, ''), port: Number(url.port) }
  }
  // The text is not repeated, because someone may have put a key in it.
  throw invalidArgument(`The URL must have the form ${FORMS}.`)
}

export function formatAddress(address: Address): string {
  if (address.network !== 'unix') return `${SCHEMES[address.network]}://${hostAndPort(address.host, address.port)}`
  return `${SCHEMES.unix}://${address.path.split('/').map(encodeURIComponent).join('/')}`
}

export function hostAndPort(host: string, port: number): string {
  return `${isIPv6(host) ? `[${host}]` : host}:${port}`
}

function unixAddress(encoded: string): Address {
  let path: string
  try {
    path = decodeURIComponent(encoded)
  } catch {
    throw invalidArgument("In a URL, a % in the socket's path is written %25.")
  }
  if (path.includes('\0')) throw invalidArgument("A socket's path cannot hold a zero byte.")
  if (Buffer.byteLength(path) > MAX_PATH_BYTES)
    throw invalidArgument(`A socket's path may have ${MAX_PATH_BYTES} bytes at most. Choose a shorter one.`)
  return { network: 'unix', path }
}
