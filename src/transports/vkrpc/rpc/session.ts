import type { Cancel, Clock } from '../../../runtime/clock.js'
import { MAX_MESSAGE_BYTES, type Connection, type Receiver } from '../connection.js'
import { hex32, VkRpcError } from '../errors.js'
import type { MemoryBudget } from '../memory-budget.js'
import { TlReader } from '../tl/reader.js'
import {
  encodeError,
  encodeResultHead,
  MessageType,
  QUERY_ID_BYTES,
  readRequestHeaders,
  type RequestHeaders,
} from './messages.js'
import { OpenRequest, type Handler } from './request.js'
import { ErrorCode, RpcError } from './rpc-error.js'

/** What a running request costs besides its bytes. It is also the room for a small reply, which so always fits. */
export const REQUEST_OVERHEAD_BYTES = 2048
/** Decoded, headers take up to this many times their bytes. Those of a usual size are within the overhead. */
const DECODED_GROWTH = 8
const USUAL_HEADER_BYTES = 128
/** A long poll ends early, so that its empty reply beats the client's timer. */
const LONG_POLL_SHARE = 7 / 8
const MAX_ERROR_CHARS = 4096
/** A proxy cannot tell a long poll from other requests. It takes for one what outlasts its client's goodbye by this. */
const PROXY_GRACE_MS = 5000

export interface SessionHost {
  readonly clock: Clock
  readonly budget: MemoryBudget
  readonly maxTimeoutMs: number
  readonly isProxy: boolean
  readonly handler: Handler
  readonly counts: { requests: number; errors: number; timeouts: number; cancelled: number }
  report(error: unknown, remote: string): void
  closed(session: Session, reason: VkRpcError): void
}

/** The server's side of one connection: its running requests, from their first byte to their one answer. */
export class Session implements Receiver {
  private readonly running = new Map<bigint, OpenRequest>()
  private isEnding = false
  private closedBy?: VkRpcError
  private cancelGrace?: Cancel

  constructor(
    readonly connection: Connection,
    private readonly host: SessionHost,
    readonly maxMessageBytes?: number,
  ) {}

  get runningCount(): number {
    return this.running.size
  }

  message(type: number, body: Buffer): void {
    if (type === MessageType.clientWantsFin) return this.seeOff()
    if (type !== MessageType.request && type !== MessageType.cancel) return
    if (body.length < QUERY_ID_BYTES)
      return void this.connection.close(new VkRpcError('VKRPC_PROTOCOL', 'A message is too short to hold a query id.'))
    if (type === MessageType.request) this.start(body)
    else this.cancel(body.readBigInt64LE())
  }

  closed(reason: VkRpcError): void {
    this.closedBy = reason
    this.cancelGrace?.()
    for (const request of this.running.values()) this.abandon(request, reason)
    this.host.closed(this, reason)
  }

  /** Begins a graceful shutdown. A TCP client closes when it has its answers. UDP has no such exchange. */
  end(): void {
    if (this.isEnding) return
    this.isEnding = true
    if (this.connection.network !== 'udp') this.connection.send(MessageType.serverWantsFin, [])
    this.endLongPolls()
    this.closeIfDone()
  }

  startLongPoll(request: OpenRequest): void {
    if (request.isOver) return
    if (this.isEnding) throw shuttingDown()
    request.isLongPoll = true
    if (request.waitingSince !== undefined) this.setTimer(request, this.host.clock.now() - request.waitingSince)
  }

  private seeOff(): void {
    if (this.host.isProxy && !this.isEnding)
      this.cancelGrace ??= this.host.clock.after(PROXY_GRACE_MS, () => this.endLongPolls(() => true))
    // Over UDP a request may come later, and Go serves those, so we do too.
    if (this.connection.network === 'udp') this.endLongPolls()
    else this.end()
  }

  private start(message: Buffer): void {
    const { host } = this
    host.counts.requests++
    const request = this.read(message)
    if (!request) return
    try {
      if (this.isEnding && this.connection.network === 'udp') throw shuttingDown()
      if (request.memoryBytes > message.length + REQUEST_OVERHEAD_BYTES && !host.budget.fits(request.memoryBytes))
        throw new RpcError(ErrorCode.outOfMemory, "The server has no room for the request's extra.")
      const result = host.handler(request)
      if (result === undefined || !('then' in Object(result))) return this.succeed(request, result)
      this.waitFor(request, result as PromiseLike<unknown>)
    } catch (error) {
      this.fail(request, error)
    }
  }

  private read(message: Buffer): OpenRequest | undefined {
    const reader = new TlReader(this.host.budget.detach(message))
    const queryId = reader.long()
    const headers: RequestHeaders = {}
    try {
      readRequestHeaders(reader, headers)
    } catch (error) {
      // Go's code for it, although -1002 exists.
      return this.refuse(queryId, headers, { code: ErrorCode.unknown, message: (error as Error).message })
    }
    if (this.running.size > 0 && this.running.has(queryId))
      return this.refuse(queryId, headers, { code: ErrorCode.wrongQueryId, message: 'That query id is in use.' })
    const asked = headers.extra?.customTimeoutMs ?? 0
    const timeoutMs = Math.min(asked > 0 ? asked : Infinity, this.host.maxTimeoutMs)
    const decodedBytes = DECODED_GROWTH * Math.max(0, message.length - reader.remaining - USUAL_HEADER_BYTES)
    const memoryBytes = message.length + decodedBytes + REQUEST_OVERHEAD_BYTES
    return new OpenRequest(queryId, reader.rest(), headers, timeoutMs, memoryBytes, this)
  }

  private waitFor(request: OpenRequest, result: PromiseLike<unknown>): void {
    this.host.budget.take((request.heldBytes = request.memoryBytes))
    this.running.set(request.queryId, request)
    request.waitingSince = this.host.clock.now()
    this.setTimer(request, 0)
    Promise.resolve(result).then(
      (value) => this.succeed(request, value),
      (error: unknown) => this.fail(request, error),
    )
    // The handler itself may have closed the connection.
    if (this.closedBy) this.abandon(request, this.closedBy)
  }

  private setTimer(request: OpenRequest, elapsedMs: number): void {
    request.cancelTimer?.()
    const limitMs = Math.ceil(request.timeoutMs * (request.isLongPoll ? LONG_POLL_SHARE : 1))
    request.cancelTimer = this.host.clock.after(Math.max(0, limitMs - elapsedMs), () =>
      this.cutShort(request, `The server gave up after ${limitMs} ms.`),
    )
  }

  private endLongPolls(isOne = ({ isLongPoll }: OpenRequest) => isLongPoll): void {
    for (const request of this.running.values())
      if (isOne(request)) this.cutShort(request, 'The long poll was ended by a shutdown.')
  }

  /** Answers in place of a handler that is still running. */
  private cutShort(request: OpenRequest, why: string): void {
    const timeout = new RpcError(ErrorCode.timeout, why)
    if (request.emptyReply) {
      try {
        this.succeed(request, request.emptyReply())
      } catch (error) {
        this.fail(request, error)
      }
    } else {
      this.host.counts.timeouts++
      this.refuse(request.queryId, request.headers, timeout)
    }
    this.abandon(request, timeout)
  }

  private cancel(queryId: bigint): void {
    const request = this.running.get(queryId)
    if (!request) return
    this.host.counts.cancelled++
    this.abandon(request, new VkRpcError('VKRPC_CANCELLED', 'The client cancelled the request.'))
  }

  /** A handler keeps its room until it ends, or cancelling would start any number. A long poll need never end. */
  private abandon(request: OpenRequest, reason: Error): void {
    if (request.isLongPoll) this.release(request)
    this.forget(request)
    request.abort(reason)
  }

  private succeed(request: OpenRequest, result: unknown): void {
    this.release(request)
    if (request.isOver) return
    try {
      if (result === undefined) throw unknownFunction(request)
      if (!(result instanceof Uint8Array)) throw new TypeError('A handler must give bytes, or nothing.')
      if (!request.extra.noResult)
        this.send(encodeResultHead(request.queryId, request.headers, request.filledExtra), result as Buffer)
    } catch (error) {
      return this.fail(request, error)
    }
    this.forget(request)
  }

  private fail(request: OpenRequest, thrown: unknown): void {
    this.release(request)
    if (request.isOver) return
    const { queryId, headers, filledExtra } = request
    const error = this.rpcErrorOf(thrown)
    try {
      if (!request.extra.noResult) this.send(encodeError(queryId, cut(error), headers, filledExtra))
      this.host.counts.errors++
    } catch {
      // The extra is wrong, or too large.
      this.refuse(queryId, headers, { code: error.code, message: error.message.slice(0, REQUEST_OVERHEAD_BYTES / 4) })
    }
    this.forget(request)
  }

  private refuse(queryId: bigint, headers: RequestHeaders, error: { code: number; message: string }): undefined {
    this.host.counts.errors++
    if (!headers.extra?.noResult) this.connection.send(MessageType.result, [encodeError(queryId, error)])
    return undefined
  }

  private send(head: Buffer, body?: Buffer): void {
    const bytes = head.length + (body?.length ?? 0)
    if (bytes > MAX_MESSAGE_BYTES)
      throw new RpcError(ErrorCode.resultTooLarge, `The reply has ${bytes} bytes, and may have ${MAX_MESSAGE_BYTES}.`)
    if (bytes > REQUEST_OVERHEAD_BYTES && !this.host.budget.fits(bytes + REQUEST_OVERHEAD_BYTES))
      throw new RpcError(ErrorCode.outOfMemory, `The server has no room for a reply of ${bytes} bytes.`)
    this.connection.send(MessageType.result, body ? [head, body] : [head])
  }

  /** What else a handler throws may hold anything, so it goes to the operator and not to the client. */
  private rpcErrorOf(thrown: unknown): RpcError {
    if (thrown instanceof RpcError) return thrown
    if (thrown instanceof VkRpcError && thrown.code === 'VKRPC_MALFORMED')
      return new RpcError(ErrorCode.syntax, thrown.message)
    this.host.report(thrown, this.connection.remote)
    return new RpcError(ErrorCode.internal, 'The handler failed.')
  }

  private release(request: OpenRequest): void {
    if (request.heldBytes > 0) this.host.budget.release(request.heldBytes)
    request.heldBytes = 0
  }

  private forget(request: OpenRequest): void {
    if (request.isOver) return
    request.isOver = true
    if (request.waitingSince === undefined) return
    request.cancelTimer?.()
    this.running.delete(request.queryId)
    this.closeIfDone()
  }

  private closeIfDone(): void {
    if (this.isEnding && this.running.size === 0 && this.connection.network === 'udp') void this.connection.close()
  }
}

export function shuttingDown(): RpcError {
  return new RpcError(ErrorCode.gracefulShutdown, 'The server is shutting down.')
}

function unknownFunction({ body }: OpenRequest): RpcError {
  return new RpcError(ErrorCode.unknownFunction, `This server has no function ${hex32(body.readUInt32LE())}.`)
}

function cut({ code, message }: RpcError): { code: number; message: string } {
  return { code, message: message.slice(0, MAX_ERROR_CHARS) }
}
