// What a side asks of a connection: encryption, a version, and signs of life.
import { BlockList, isIP } from 'node:net'
import { checkInteger, invalidArgument } from '../errors.js'

export const NEWEST_VERSION = 2
const ENCRYPTION_MODES = ['preferred', 'required', 'auto'] as const
const LOOPBACK = ['127.0.0.0/8', '::1/128']

export interface StreamOptions {
  /**
   * Outside a trusted network, encryption is always required. Inside one, `preferred` (the default) encrypts whenever
   * there is a key, `required` refuses a peer with none, and `auto` encrypts only if the peer insists.
   */
  encryption?: (typeof ENCRYPTION_MODES)[number]
  /** Subnets such as `10.0.0.0/8`. Both ends must be in the same one, or in the same inner list. Loopback always is one. */
  trustedNetworks?: readonly (string | readonly string[])[]
  /** By default 0. Only version 2 has forward secrecy. */
  minVersion?: number
  /** By default 2. */
  maxVersion?: number
  /** With false, packets keep CRC-32. */
  crc32c?: boolean
  /** Silence for this long brings a ping, and for twice this long the end. By default 10 s, and 11 s on a server. */
  readTimeoutMs?: number
  /** By default two read time-outs. */
  handshakeTimeoutMs?: number
}

/** The options, checked once. */
export class StreamPolicy {
  readonly encryption: (typeof ENCRYPTION_MODES)[number]
  readonly minVersion: number
  readonly maxVersion: number
  readonly crc32c: boolean
  readonly readTimeoutMs: number
  readonly handshakeTimeoutMs: number
  private readonly trusted: BlockList[]

  constructor(options: StreamOptions, side: 'client' | 'server') {
    // A server waits a little longer, so that both do not ping at once.
    const { readTimeoutMs = side === 'client' ? 10_000 : 11_000, handshakeTimeoutMs = 2 * readTimeoutMs } = options
    this.readTimeoutMs = checkInteger('readTimeoutMs', readTimeoutMs, 1, Number.MAX_SAFE_INTEGER)
    this.handshakeTimeoutMs = checkInteger('handshakeTimeoutMs', handshakeTimeoutMs, 1, Number.MAX_SAFE_INTEGER)
    this.maxVersion = checkInteger('maxVersion', options.maxVersion ?? NEWEST_VERSION, 0, NEWEST_VERSION)
    this.minVersion = checkInteger('minVersion', options.minVersion ?? 0, 0, this.maxVersion)
    this.crc32c = options.crc32c ?? true
    this.encryption = options.encryption ?? 'preferred'
    if (!ENCRYPTION_MODES.includes(this.encryption))
      throw invalidArgument(`encryption is ${ENCRYPTION_MODES.join(', ')} or left out, not ${this.encryption}.`)
    this.trusted = [LOOPBACK, ...(options.trustedNetworks ?? [])].map((group) => subnets([group].flat()))
  }

  /** A Unix socket has no addresses, and is trusted. */
  allowsPlaintext(addresses: readonly string[]): boolean {
    const isIn = (group: BlockList): boolean => addresses.every((address) => group.check(address, familyOf(address)))
    return this.encryption !== 'required' && this.trusted.some(isIn)
  }
}

function subnets(group: readonly string[]): BlockList {
  const list = new BlockList()
  for (const subnet of group) {
    const [, address = '', bits] = /^(.+)\/(\d{1,3})$/.exec(subnet) ?? []
    if (isIP(address) === 0 || Number(bits) > (isIP(address) === 4 ? 32 : 128))
      throw invalidArgument(`A trusted network has the form 10.0.0.0/8, not ${JSON.stringify(subnet)}.`)
    list.addSubnet(address, Number(bits), familyOf(address))
  }
  return list
}

function familyOf(address: string): 'ipv4' | 'ipv6' {
  return isIP(address) === 6 ? 'ipv6' : 'ipv4'
}
