import type { Cancel } from '../../../runtime/clock.js'
import type { Connection } from '../connection.js'
import type { RequestExtra, ResultExtra } from './extras.js'
import type { Diagonal, RequestHeaders } from './messages.js'

export interface Request {
  readonly queryId: bigint
  /** What follows the headers: at least four bytes. */
  readonly body: Buffer
  /** 0 if the request names none. */
  readonly actorId: bigint
  readonly extra: Readonly<RequestExtra>
  readonly tl2: boolean
  /** Only a proxy's handler sees a request that has one. */
  readonly diagonal: Diagonal | undefined
  /** The client's time-out, or the server's limit if that is shorter. */
  readonly timeoutMs: number
  /** What it takes of the server's memory budget while it runs. */
  readonly memoryBytes: number
  /** Its `key` says who is calling. */
  readonly connection: Connection
  /** Aborts when an answer is no longer wanted: on a time-out, a cancellation or the end of the connection. */
  readonly signal: AbortSignal
  /** For the handler to fill. The client gets only the fields that it asked for. */
  resultExtra: ResultExtra
  /**
   * Says that the handler now waits for an event, which may never come. At 7/8 of the time-out, or when either side
   * shuts down, the client gets the empty reply (or else error -3000) and `signal` aborts.
   */
  longPoll(emptyReply?: () => Uint8Array): void
}

/** Gives the result's bytes, or nothing for a request that it does not know. It throws an `RpcError` to refuse. */
export type Handler = (request: Request) => Uint8Array | undefined | PromiseLike<Uint8Array | undefined>

const NO_EXTRA: RequestExtra = Object.freeze({})

/** A request with the state that its session keeps. What few handlers use is made only when they ask. */
export class OpenRequest implements Request {
  readonly actorId: bigint
  readonly extra: RequestExtra
  readonly tl2: boolean
  /** It has been answered, or needs no answer. */
  isOver = false
  /** What it holds of the memory budget. */
  heldBytes = 0
  isLongPoll = false
  emptyReply?: () => Uint8Array
  cancelTimer?: Cancel
  /** When the handler first had to wait. */
  waitingSince?: number
  filledExtra?: ResultExtra
  private controller?: AbortController
  private abortedBy?: Error

  constructor(
    readonly queryId: bigint,
    readonly body: Buffer,
    readonly headers: RequestHeaders,
    readonly timeoutMs: number,
    readonly memoryBytes: number,
    private readonly session: { connection: Connection; startLongPoll(request: OpenRequest): void },
  ) {
    this.actorId = headers.actorId ?? 0n
    this.extra = headers.extra ?? NO_EXTRA
    this.tl2 = headers.tl2 ?? false
  }

  get diagonal(): Diagonal | undefined {
    return this.headers.diagonal
  }

  get connection(): Connection {
    return this.session.connection
  }

  get signal(): AbortSignal {
    this.controller ??= new AbortController()
    if (this.abortedBy) this.controller.abort(this.abortedBy)
    return this.controller.signal
  }

  get resultExtra(): ResultExtra {
    return (this.filledExtra ??= {})
  }

  set resultExtra(extra: ResultExtra) {
    this.filledExtra = extra
  }

  longPoll(emptyReply?: () => Uint8Array): void {
    this.emptyReply = emptyReply
    this.session.startLongPoll(this)
  }

  abort(reason: Error): void {
    this.abortedBy = reason
    this.controller?.abort(reason)
  }
}
