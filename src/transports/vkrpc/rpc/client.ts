import { randomBytes } from 'node:crypto'
import { systemClock, type Clock } from '../../../runtime/clock.js'
import { parseAddress, type Address } from '../address.js'
import { MAX_MESSAGE_BYTES, type Connection } from '../connection.js'
import { checkInteger, invalidArgument, VkRpcError, type VkRpcErrorCode } from '../errors.js'
import { SharedKey, type KeyInput } from '../key.js'
import { MemoryBudget } from '../memory-budget.js'
import { Networks, type NetworkOptions } from '../networks.js'
import { TlReader } from '../tl/reader.js'
import { Call, type CallHolder } from './call.js'
import type { Query } from './engine.js'
import type { RequestExtra } from './extras.js'
import { Link } from './link.js'
import { encodeRequestHead, MIN_BODY_BYTES, type Diagonal, type Reply } from './messages.js'
import { ErrorCode, RpcError } from './rpc-error.js'

const DEFAULT_RECONNECT_MS = 3000
const REDIAL_MS = { first: 20, most: 500 }
const DEFAULT_MAX_UNSENT_BYTES = 2 ** 30
/** Room for replies that are arriving, which over UDP may be several at once. */
const REPLIES_AT_ONCE = 8
const DEFAULT_GRACE_MS = 30_000
/** What a server that is restarting looks like. A wrong key or clock will not mend by itself. */
const PASSING: readonly VkRpcErrorCode[] = ['VKRPC_CONNECT_FAILED', 'VKRPC_CONNECTION_LOST', 'VKRPC_REFUSED']

export interface ClientOptions extends NetworkOptions {
  key?: KeyInput
  /** For calls that give none. By default they wait for as long as the connection lasts. */
  timeoutMs?: number
  /** How long to keep dialling a server that was there before. By default 3 s. The first dial is tried once. */
  reconnectMs?: number
  /** The longest reply to take. By default 16 MiB. */
  maxMessageBytes?: number
  /** A call is refused while this much of earlier ones has not left. By default 1 GiB. */
  maxUnsentBytes?: number
  clock?: Clock
}

export interface CallOptions {
  /** The server is told of it too. 0 means none. */
  timeoutMs?: number
  /** Rejects the call with the signal's reason, and cancels it on the server. */
  signal?: AbortSignal
  actorId?: bigint | number
  extra?: RequestExtra
  tl2?: boolean
  /** For a proxy. `readShards` and `readTargets` read the results. */
  diagonal?: Diagonal
}

/** Calls one server. It connects when it has to, and never sends a request twice. */
export class RpcClient {
  private readonly address: Address
  private readonly networks: Networks
  private readonly key?: SharedKey
  private readonly clock: Clock
  private readonly budget: MemoryBudget
  private readonly limits: { reconnectMs: number; maxMessageBytes: number; maxUnsentBytes: number }
  /** With 2^62 to go, it never has to wrap. */
  private lastQueryId = randomBytes(8).readBigUInt64LE() >> 2n
  /** The newest. Older ones are finishing their calls. */
  private link?: Link
  private readonly links = new Set<Link>()
  /** Calls that wait for a connection, in order. */
  private readonly waiting = new Set<Call>()
  private readonly queue: CallHolder = { withdraw: (call) => void this.waiting.delete(call) }
  private dialling?: Promise<Connection>
  private readonly stopping = new AbortController()
  private isEnding = false

  constructor(
    url: string,
    private readonly options: ClientOptions = {},
  ) {
    const { reconnectMs = DEFAULT_RECONNECT_MS, maxMessageBytes = MAX_MESSAGE_BYTES } = options
    const { maxUnsentBytes = DEFAULT_MAX_UNSENT_BYTES } = options
    this.address = parseAddress(url)
    this.networks = new Networks(options, 'client')
    this.key = options.key === undefined ? undefined : SharedKey.from(options.key)
    this.clock = options.clock ?? systemClock
    this.limits = {
      reconnectMs: checkInteger('reconnectMs', reconnectMs, 0, Number.MAX_SAFE_INTEGER),
      maxMessageBytes: checkInteger('maxMessageBytes', maxMessageBytes, 1, MAX_MESSAGE_BYTES),
      maxUnsentBytes: checkInteger('maxUnsentBytes', maxUnsentBytes, 1, Number.MAX_SAFE_INTEGER),
    }
    this.budget = new MemoryBudget(2 * (maxUnsentBytes + REPLIES_AT_ONCE * MAX_MESSAGE_BYTES))
  }

  /** Rejects with an `RpcError` for an answer or a time-out, and with a `VkRpcError` if the connection failed. */
  call(body: Uint8Array, options: CallOptions = {}): Promise<Reply> {
    return new Promise((resolve, reject) => {
      const { signal, actorId, diagonal, tl2 } = options
      const timeoutMs = checkInteger('timeoutMs', this.timeoutOf(options), 0, 2 ** 31 - 1)
      signal?.throwIfAborted()
      const queryId = ++this.lastQueryId
      const extra = timeoutMs > 0 ? { ...options.extra, customTimeoutMs: timeoutMs } : options.extra
      const head = encodeRequestHead(queryId, { actorId: actorId as bigint | undefined, extra, diagonal, tl2 })
      this.checkRequest(head, body)
      const call = new Call(queryId, [head, body as Buffer], !extra?.noResult, resolve, reject)
      if (signal) call.abortOn(signal)
      if (timeoutMs > 0) {
        // The server has the same timer, so it needs no cancellation.
        call.cancelTimer = this.clock.after(timeoutMs, () =>
          call.giveUp(new RpcError(ErrorCode.clientTimeout, `No answer came within ${timeoutMs} ms.`), false),
        )
      }
      if (this.link?.isOpen) return this.link.send(call)
      call.holder = this.queue
      this.waiting.add(call)
      if (!this.dialling) this.connect().catch(() => {})
    })
  }

  /** Calls, and reads the result: `client.ask(engine.version())`. */
  async ask<Result>({ body, read }: Query<Result>, options?: CallOptions): Promise<Result> {
    return read(new TlReader((await this.call(body, options)).body))
  }

  /** Connects ahead of the first call. */
  connect(): Promise<Connection> {
    if (this.isEnding) return Promise.reject(closed())
    if (this.link?.isOpen) return Promise.resolve(this.link.connection)
    return (this.dialling ??= this.dialPatiently())
  }

  /** Ends the connection gracefully, which makes the server answer its long polls. A later call opens another. */
  disconnect(): void {
    this.link?.end()
  }

  /** Takes no more calls, waits for the answers to those that it has, and closes after `graceMs` at the latest. */
  async shutdown(graceMs = DEFAULT_GRACE_MS): Promise<void> {
    this.isEnding = true
    const cancel = this.clock.after(graceMs, () => void this.close())
    await this.dialling?.catch(() => {})
    this.disconnect()
    await Promise.all([...this.links].map(({ ended }) => ended))
    cancel()
  }

  /** Calls that have no answer yet fail. */
  async close(): Promise<void> {
    this.isEnding = true
    this.stopping.abort(closed())
    if (this.dialling) await this.dialling.catch(() => {})
    await Promise.all([...this.links].map(({ connection }) => connection.close()))
  }

  private timeoutOf({ timeoutMs, extra }: CallOptions): number {
    return timeoutMs ?? Math.max(0, extra?.customTimeoutMs ?? this.options.timeoutMs ?? 0)
  }

  private checkRequest(head: Buffer, body: Uint8Array): void {
    if (this.isEnding) throw closed()
    if (!(body instanceof Uint8Array) || body.length < MIN_BODY_BYTES)
      throw invalidArgument(`A request's body is at least ${MIN_BODY_BYTES} bytes, which are its magic.`)
    const bytes = head.length + body.length
    if (bytes > MAX_MESSAGE_BYTES)
      throw new VkRpcError('VKRPC_TOO_LARGE', `The request has ${bytes} bytes, and may have ${MAX_MESSAGE_BYTES}.`)
  }

  private async dialPatiently(): Promise<Connection> {
    const { clock, stopping } = this
    const deadline = clock.now() + (this.link ? this.limits.reconnectMs : 0)
    try {
      for (let pauseMs = REDIAL_MS.first; ; pauseMs = Math.min(2 * pauseMs, REDIAL_MS.most)) {
        const outcome = await this.dial().catch((error: unknown) => error as Error)
        if (outcome instanceof Link && outcome.isOpen) return this.use(outcome)
        stopping.signal.throwIfAborted()
        const error = outcome instanceof Link ? hungUp() : outcome
        if (!(error instanceof VkRpcError && PASSING.includes(error.code)) || clock.now() >= deadline) throw error
        await this.rest(pauseMs)
      }
    } catch (error) {
      for (const call of this.waiting) call.giveUp(error, false)
      throw error
    } finally {
      this.dialling = undefined
    }
  }

  private async dial(): Promise<Link> {
    const { clock, budget, key, limits, stopping } = this
    let link: Link | undefined
    const attach = (connection: Connection): Link => {
      const attached = (link = new Link(connection, limits.maxUnsentBytes))
      this.links.add(attached)
      void attached.ended.then(() => this.links.delete(attached))
      return attached
    }
    const { maxMessageBytes } = limits
    await this.networks.dial(this.address, { clock, budget, key, maxMessageBytes, attach, signal: stopping.signal })
    stopping.signal.throwIfAborted()
    return link as Link
  }

  private use(link: Link): Connection {
    this.link = link
    for (const call of this.waiting) link.send(call)
    this.waiting.clear()
    return link.connection
  }

  private rest(delayMs: number): Promise<void> {
    const { signal } = this.stopping
    return new Promise((resolve) => {
      const wake = (): void => {
        cancel()
        signal.removeEventListener('abort', wake)
        resolve()
      }
      const cancel = this.clock.after(delayMs, wake)
      signal.addEventListener('abort', wake)
    })
  }
}

function closed(): VkRpcError {
  return new VkRpcError('VKRPC_CLOSED', 'The client has been closed.')
}

function hungUp(): VkRpcError {
  return new VkRpcError('VKRPC_CONNECTION_LOST', 'The server ended the connection as soon as it was made.')
}
