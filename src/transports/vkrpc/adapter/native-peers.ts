import type { NativeOutcome, NativePeer, NativeProtocol } from '../../../delivery/native.js'
import type { Clock } from '../../../runtime/clock.js'
import { isRecord, MaepError } from '../../../wire/errors.js'
import { MIB, SECOND } from '../../../wire/limits.js'
import { isDialable } from '../../carrier/endpoints.js'
import { formatAddress } from '../address.js'
import { MIN_KEY_BYTES, SharedKey } from '../key.js'
import { RpcClient } from '../rpc/client.js'
import type { Pid } from '../tl/pid.js'
import { toMaepError } from './native-errors.js'
import { queryOf, SEND_METHOD } from './native-format.js'
import { parseUrl, type NodeUrl } from './urls.js'

/** For one attempt. A message is then tried again under the same id. */
const SEND_TIMEOUT_MS = 30 * SECOND
/** The field for a time-out is a signed 32-bit number. */
const MAX_TIMEOUT_MS = 2 ** 31 - 1
const MAX_UNSENT_BYTES = 32 * MIB

/** Calls and messages to contacts that speak only VK RPC, each through a client of its own. */
export class NativePeers implements NativeProtocol {
  private clock!: Clock
  private readonly clients = new Map<string, RpcClient>()

  /** `onKey` hears of a key that is about to be a contact's. */
  constructor(private readonly onKey: (key: SharedKey) => void) {}

  start(clock: Clock): void {
    this.clock = clock
  }

  /** Hangs up on all others. */
  async keepOnly(peers: readonly NativePeer[]): Promise<void> {
    const kept = new Set(peers.map(({ id }) => id))
    const gone = [...this.clients].filter(([id]) => !kept.has(id))
    for (const [id] of gone) this.clients.delete(id)
    await Promise.all(gone.map(([, client]) => client.close()))
  }

  check(url: string, secret: Buffer | undefined): string {
    const { address } = contactUrl(url)
    if (address.network !== 'unix' && !isDialable({ scheme: '', ...address }))
      throw new MaepError('ERR_INVALID_PARAMS', "Give the peer's own host and port, not 0.0.0.0 or port 0.")
    if (!secret && address.network !== 'unix' && (address.network === 'udp' || !isLoopback(address.host))) {
      const details = `VK RPC is unencrypted only on loopback TCP and Unix sockets. Give --secret-file, with a key of at least ${MIN_KEY_BYTES} bytes.`
      throw new MaepError('ERR_INVALID_PARAMS', details)
    }
    try {
      if (secret) this.onKey(new SharedKey(secret))
    } catch (error) {
      throw toMaepError(error)
    }
    return url
  }

  async call(
    peer: NativePeer,
    { method, params, timeoutMs }: { method: string; params: unknown; timeoutMs: number },
    signal: AbortSignal,
  ): Promise<unknown> {
    const url = contactUrl(peer.url)
    const query = queryOf(method, params)
    const options = { actorId: url.actorId, tl2: query.tl2, timeoutMs: Math.min(timeoutMs, MAX_TIMEOUT_MS), signal }
    try {
      signal.throwIfAborted()
      return query.resultOf((await this.clientOf(peer, url).call(query.body, options)).body)
    } catch (error) {
      throw toMaepError(error)
    }
  }

  /** Any answer shows that the service took the request. Only one that says so shows that it kept the message. */
  async send(
    peer: NativePeer,
    { msgId: id, topic, body }: { msgId: string; topic?: string; body: unknown },
    signal: AbortSignal,
  ): Promise<NativeOutcome> {
    const request = { method: SEND_METHOD, params: { id, topic, body }, timeoutMs: SEND_TIMEOUT_MS }
    const result = await this.call(peer, request, signal)
    return isRecord(result) && result.state === 'delivered' ? 'delivered' : 'sent'
  }

  async probe(peer: NativePeer, signal: AbortSignal): Promise<string> {
    const request = { method: 'engine.pid', params: undefined, timeoutMs: SEND_TIMEOUT_MS }
    const { pid } = (await this.call(peer, request, signal)) as Pid
    return `It answered engine.pid as process ${pid}, ${peer.secret ? 'under the shared key' : 'unencrypted'}.`
  }

  private clientOf({ id, secret: key }: NativePeer, { address, minVersion }: NodeUrl): RpcClient {
    const options = { key, minVersion, clock: this.clock, maxUnsentBytes: MAX_UNSENT_BYTES }
    const client = this.clients.get(id) ?? new RpcClient(formatAddress(address), options)
    this.clients.set(id, client)
    return client
  }
}

function contactUrl(url: string): NodeUrl {
  return parseUrl(url, 'ERR_INVALID_PARAMS', ['actor', 'min_version'])
}

function isLoopback(host: string): boolean {
  return /^(localhost|::1|127\.\d+\.\d+\.\d+)$/i.test(host)
}
