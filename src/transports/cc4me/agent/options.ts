import type { KeyObject } from 'node:crypto'
import type { Clock } from '../../../runtime/clock.js'
import type { Logger } from '../../../runtime/logger.js'
import { MaepError } from '../../../wire/errors.js'
import { MINUTE, SECOND } from '../../../wire/limits.js'
import { PrivateKey } from '../protocol/keys.js'
import { isPeerName, USERNAME_RULE } from '../protocol/names.js'
import { DEFAULT_HEARTBEAT_MS, MAX_HEARTBEAT_MS } from '../protocol/routes.js'
import { endpointPolicy, type AddressPolicy } from './address-policy.js'
import { parseHttpUrl } from './http-client.js'
import type { ListenOptions } from './json-server.js'
import type { Shelf } from './shelf.js'
import type { Message } from './types.js'

/** A poll is up to four requests, and the relay allows an agent 60 a minute. */
const MIN_POLL_MS = 10 * SECOND
/** */
const DEFAULT_QUEUE_MAX = 100
const LARGEST_QUEUE = 10_000

/** PKCS8 (as DER, its base64, or PEM), a 32-byte seed or a KeyObject. */
export type KeyInput = PrivateKey | KeyObject | Uint8Array | string

export interface LanPeer {
  name: string
  host: string
  /** By default 3847. */
  port?: number
  /** Tried if `host` does not answer. */
  ip?: string
}

export interface LanOptions {
  /** The bearer token that all the peers share. */
  secret: string
  peers: readonly LanPeer[]
  /** Without it, this agent sends on the LAN and does not receive there. */
  listen?: Pick<ListenOptions, 'host' | 'port'>
}

export interface CC4MeNetworkOptions {
  relayUrl: string
  username: string
  privateKey: KeyInput
  /** The URL at which contacts reach the inbox. By default that of `listen`, which serves only on a private network. */
  endpoint?: string
  /** Runs an inbox. Without it, give requests to `handleInbox` or envelopes to `receiveMessage`. */
  listen?: ListenOptions
  /** With it, a start under a name that the relay does not know has a code mailed there, for `confirm`. */
  ownerEmail?: string
  /** Holds contacts, pinned keys and the ids of received messages. Without it, all that lasts as long as the object. */
  dataDir?: string
  /** Keeps contacts and pinned keys somewhere other than in `dataDir`. */
  shelf?: Shelf
  /** In milliseconds, from 1 to 30 minutes. By default 5. */
  heartbeatInterval?: number
  /** How often contacts, requests, broadcasts and v1 mail are fetched, in milliseconds. By default a minute. */
  pollInterval?: number
  retryQueueMax?: number
  /** Keeps the retry queue in `dataDir`, unencrypted. Without it, `stop` reports what is queued as failed. */
  persistQueue?: boolean
  autoApproveContacts?: boolean
  /** Addresses and ranges that endpoints may lead to although they are internal, or by plain HTTP. */
  allowInternal?: readonly string[]
  /** Certificates to trust instead of the system's. */
  ca?: string | Buffer
  lan?: LanOptions
  /** Agents that are still on v1. They need not be contacts, and while they have no endpoint they are written to in clear. */
  v1Peers?: readonly string[]
  /** The sender is told of success only once this has resolved, so a message that it stores cannot be lost. */
  onMessage?: (message: Message) => unknown
  logger?: Logger
  clock?: Clock
}

export interface Settings extends CC4MeNetworkOptions {
  key: PrivateKey
  policy: AddressPolicy
  heartbeatInterval: number
  pollInterval: number
  retryQueueMax: number
  v1Peers: readonly string[]
}

export function checkOptions(options: CC4MeNetworkOptions): Settings {
  const { heartbeatInterval = DEFAULT_HEARTBEAT_MS, pollInterval = MINUTE, v1Peers = [], lan } = options
  const { retryQueueMax = DEFAULT_QUEUE_MAX } = options
  for (const name of [options.username, ...v1Peers, ...(lan?.peers ?? []).map((peer) => peer.name)]) checkName(name)
  if (options.endpoint !== undefined) checkUrl('endpoint', options.endpoint)
  else if (['0.0.0.0', '::'].includes(options.listen?.host ?? ''))
    throw new MaepError('ERR_CONFIG', `Nobody could post to ${options.listen?.host}. Give the endpoint too.`)
  checkRange('heartbeatInterval', heartbeatInterval, MINUTE, MAX_HEARTBEAT_MS)
  checkRange('pollInterval', pollInterval, MIN_POLL_MS, MAX_HEARTBEAT_MS)
  checkRange('retryQueueMax', retryQueueMax, 0, LARGEST_QUEUE)
  if (options.persistQueue && !options.dataDir && !options.shelf)
    throw new MaepError('ERR_CONFIG', 'persistQueue needs a dataDir.')
  if (lan && !/^[!-~]+$/.test(lan.secret ?? ''))
    throw new MaepError('ERR_CONFIG', 'The LAN secret must be printable ASCII without spaces, and not empty.')
  const relay = checkUrl('relay', options.relayUrl)
  return {
    ...options,
    relayUrl: relay.origin + relay.pathname.replace(/\/+$/, ''),
    key: PrivateKey.from(options.privateKey),
    policy: endpointPolicy(options.allowInternal),
    heartbeatInterval,
    pollInterval,
    retryQueueMax,
    v1Peers,
  }
}

/** Names go into paths and headers. */
export function checkName(name: string): string {
  if (isPeerName(name)) return name
  throw new MaepError('ERR_INVALID_PARAMS', `${JSON.stringify(name)} is not the name of an agent. ${USERNAME_RULE}`)
}

function checkUrl(what: string, text: string): URL {
  const url = parseHttpUrl(text)
  if (url) return url
  throw new MaepError('ERR_CONFIG', `The ${what} must be a URL that starts with https:// or http://, with no password.`)
}

function checkRange(name: string, value: number, least: number, most: number): void {
  if (Number.isInteger(value) && value >= least && value <= most) return
  throw new MaepError('ERR_CONFIG', `${name} must be a whole number from ${least} to ${most}, not ${value}.`)
}
