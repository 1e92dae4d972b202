import { systemClock, type Clock } from '../../../runtime/clock.js'
import { formatAddress, parseAddress } from '../address.js'
import { MAX_MESSAGE_BYTES, type Connection, type ListenContext, type Listener, type Receiver } from '../connection.js'
import { checkInteger, udpNeedsKey, VkRpcError } from '../errors.js'
import { SharedKey, type KeyInput } from '../key.js'
import { MemoryBudget } from '../memory-budget.js'
import { Networks, type NetworkOptions } from '../networks.js'
import { ownPid } from '../tl/pid.js'
import { answerEngineRequest, type EngineFacts } from './engine.js'
import type { Handler, Request } from './request.js'
import { ErrorCode, RpcError } from './rpc-error.js'
import { Session, shuttingDown, type SessionHost } from './session.js'

const MIB = 1024 * 1024
const DEFAULT_MEMORY_BYTES = 256 * MIB
const MIN_MEMORY_BYTES = MIB / 4
const DEFAULT_MAX_CONNECTIONS = 10_000
/** The longest that the protocol recommends for a long poll. */
const DEFAULT_MAX_TIMEOUT_MS = 5 * 60_000
const DEFAULT_GRACE_MS = 30_000

export interface ServerOptions extends NetworkOptions {
  handler?: Handler
  /** A function is asked again for each connection. Several keys may share an id. */
  keys?: readonly KeyInput[] | (() => readonly SharedKey[])
  /** For all messages that are arriving, requests that are running and replies that have not left. By default 256 MiB. */
  memoryBytes?: number
  /** By default 16 MiB, or a quarter of `memoryBytes` if that is less. */
  maxMessageBytes?: number
  /** A lower limit for clients that have proved no key. */
  maxPlaintextBytes?: number
  /** For each listener. By default 10,000. */
  maxConnections?: number
  /** For requests with no time-out, or a longer one. By default 5 minutes. */
  maxTimeoutMs?: number
  /** The answer to engine.version. */
  version?: string
  /** More entries for engine.stat. */
  stat?(): Record<string, string>
  /** The handler also gets diagonal requests, and engine.* requests that name an actor. */
  isProxy?: boolean
  /** Sees each new connection. If it gives a receiver, that gets the messages, and the connection carries no RPC. */
  onConnection?(connection: Connection): Receiver | undefined
  /** Hears why a client was refused or cut off, and what handlers throw besides an `RpcError`. */
  onError?(error: Error, remote: string): void
  clock?: Clock
}

/** Serves one handler on any number of TCP, Unix and UDP addresses, within one memory budget. */
export class RpcServer {
  readonly memory: MemoryBudget
  private readonly networks: Networks
  private readonly context: ListenContext
  private readonly host: SessionHost
  private readonly listeners = new Set<Listener>()
  private readonly sessions = new Set<Session>()
  private readonly startedAt: number
  private pid = ownPid()
  private isEnding = false
  private onLastSession?: () => void
  private closing?: Promise<void>

  constructor(private readonly options: ServerOptions = {}) {
    const { clock = systemClock, keys = [], memoryBytes = DEFAULT_MEMORY_BYTES } = options
    const { maxConnections = DEFAULT_MAX_CONNECTIONS, maxTimeoutMs = DEFAULT_MAX_TIMEOUT_MS } = options
    const budget = new MemoryBudget(checkInteger('memoryBytes', memoryBytes, MIN_MEMORY_BYTES, Number.MAX_SAFE_INTEGER))
    const largest = Math.min(MAX_MESSAGE_BYTES, Math.floor(memoryBytes / 4))
    const fixedKeys = typeof keys === 'function' ? [] : keys.map((key) => SharedKey.from(key))
    this.memory = budget
    this.networks = new Networks(options, 'server')
    this.startedAt = clock.now()
    this.context = {
      clock,
      budget,
      maxMessageBytes: checkInteger('maxMessageBytes', options.maxMessageBytes ?? largest, 1, largest),
      maxConnections: checkInteger('maxConnections', maxConnections, 1, Number.MAX_SAFE_INTEGER),
      keys: typeof keys === 'function' ? keys : () => fixedKeys,
      attach: (connection) => this.attach(connection),
      refused: (reason, remote) => this.reportEnd(reason, remote),
    }
    this.host = {
      clock,
      budget,
      maxTimeoutMs: checkInteger('maxTimeoutMs', maxTimeoutMs, 1, 2 ** 31 - 1),
      isProxy: options.isProxy ?? false,
      handler: (request) => this.handle(request),
      counts: { requests: 0, errors: 0, timeouts: 0, cancelled: 0 },
      report: (error, remote) => options.onError?.(error instanceof Error ? error : new Error(String(error)), remote),
      closed: (session, reason) => {
        this.sessions.delete(session)
        this.reportEnd(reason, session.connection.remote)
        if (this.sessions.size === 0) this.onLastSession?.()
      },
    }
  }

  /** Those that carry RPC. */
  get connections(): Connection[] {
    return [...this.sessions].map(({ connection }) => connection)
  }

  /** Port 0 picks a free one. It rejects with the system's own error, such as EADDRINUSE. */
  async listen(url: string): Promise<{ url: string; port: number; listener: Listener }> {
    const address = parseAddress(url)
    const { keys = [] } = this.options
    if (address.network === 'udp' && Array.isArray(keys) && keys.length === 0) throw udpNeedsKey()
    const listener = await this.networks.listen(address, this.context)
    if (this.isEnding) {
      await listener.close()
      throw new VkRpcError('VKRPC_CLOSED', 'The server has closed.')
    }
    this.listeners.add(listener)
    const { port } = listener
    if (address.network === 'unix') return { url: formatAddress(address), port, listener }
    if (this.pid.port === 0) this.pid = ownPid(address.host, port)
    return { url: formatAddress({ ...address, port }), port, listener }
  }

  /** What engine.stat gives. */
  stat(): Record<string, string> {
    const { clock, counts, budget } = this.host
    const figures = {
      uptime: Math.floor((clock.now() - this.startedAt) / 1000),
      connections: this.sessions.size,
      requests_running: [...this.sessions].reduce((sum, session) => sum + session.runningCount, 0),
      requests_total: counts.requests,
      requests_failed: counts.errors,
      requests_timed_out: counts.timeouts,
      requests_cancelled: counts.cancelled,
      memory_used: budget.used,
      memory_peak: budget.peak,
      memory_limit: budget.limit,
    }
    const texts = Object.fromEntries(Object.entries(figures).map(([name, value]) => [name, String(value)]))
    return { version: this.facts.version(), ...texts, ...this.options.stat?.() }
  }

  /** Frees its TCP and Unix addresses at once, lets running requests finish, and closes after `graceMs` at the latest. */
  async shutdown(graceMs = DEFAULT_GRACE_MS): Promise<void> {
    this.isEnding = true
    for (const listener of this.listeners) listener.stopAccepting()
    for (const session of this.sessions) session.end()
    if (this.sessions.size > 0) {
      const cancel = this.host.clock.after(graceMs, () => void this.close())
      const earlier = this.onLastSession
      await new Promise<void>((resolve) => (this.onLastSession = () => resolve(earlier?.())))
      cancel()
    }
    await this.close()
  }

  /** Running requests are aborted. */
  close(): Promise<void> {
    this.isEnding = true
    return (this.closing ??= Promise.all([...this.listeners].map((listener) => listener.close())).then(() => {}))
  }

  private attach(connection: Connection): Receiver {
    const diverted = this.options.onConnection?.(connection)
    if (diverted) return diverted
    const session = new Session(connection, this.host, connection.key ? undefined : this.options.maxPlaintextBytes)
    this.sessions.add(session)
    // Its handshake began before the shutdown did.
    if (this.isEnding) queueMicrotask(() => session.end())
    return session
  }

  private handle(request: Request): ReturnType<Handler> {
    const { isProxy } = this.host
    if (request.diagonal && !isProxy)
      throw new RpcError(ErrorCode.unknownFunction, 'This server is no proxy, and takes no diagonal requests.')
    const isOurs = !request.tl2 && !request.diagonal && !(isProxy && request.actorId !== 0n)
    return (isOurs ? answerEngineRequest(request.body, this.facts) : undefined) ?? this.options.handler?.(request)
  }

  private readonly facts: EngineFacts = {
    pid: () => {
      if (this.isEnding) throw shuttingDown()
      return this.pid
    },
    version: () => this.options.version ?? 'vkrpc',
    stat: () => this.stat(),
  }

  private reportEnd(reason: VkRpcError, remote: string): void {
    if (reason.code !== 'VKRPC_CLOSED' && reason.code !== 'VKRPC_CONNECTION_LOST')
      this.options.onError?.(reason, remote)
  }
}
