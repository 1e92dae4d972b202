import type { Clock } from '../../../runtime/clock.js'
import { VkRpcError } from '../errors.js'
import type { CallOptions, RpcClient } from '../rpc/client.js'
import type { Reply } from '../rpc/messages.js'
import { ErrorCode, RpcError } from '../rpc/rpc-error.js'

/** For this long after a failure, a replica is tried only when the others have failed too. */
const SUSPECT_MS = 2000

/** One server behind the proxy. */
export class Replica {
  private failedAt = -Infinity

  constructor(
    readonly client: RpcClient,
    private readonly clock: Clock,
    private readonly report: (error: Error) => void,
  ) {}

  get isSuspect(): boolean {
    return this.clock.now() - this.failedAt < SUSPECT_MS
  }

  /** Gives nothing if the request certainly did not run, so that another replica may have it. */
  async offer(body: Buffer, options: CallOptions): Promise<Reply | undefined> {
    try {
      await this.client.connect()
    } catch (error) {
      return this.noteFailure(error as Error)
    }
    try {
      return await this.client.call(body, options)
    } catch (error) {
      options.signal?.throwIfAborted()
      if (didNotRun(error)) return this.noteFailure(error as Error)
      if (error instanceof RpcError) throw passedOn(error)
      if (error instanceof VkRpcError && ['VKRPC_INVALID_ARGUMENT', 'VKRPC_TOO_LARGE'].includes(error.code))
        throw new RpcError(ErrorCode.badValue, error.message)
      this.noteFailure(error as Error)
      throw new RpcError(
        ErrorCode.noConnections,
        'The proxy lost its connection to the server. The request may have run.',
      )
    }
  }

  private noteFailure(error: Error): undefined {
    if (!this.isSuspect) this.report(error)
    this.failedAt = this.clock.now()
    return undefined
  }
}

/** UDP has no dial, so there a closed port shows only now. */
function didNotRun(error: unknown): boolean {
  if (error instanceof RpcError) return error.code === ErrorCode.gracefulShutdown
  return error instanceof VkRpcError && (error.code === 'VKRPC_CONNECT_FAILED' || error.code === 'VKRPC_OVERLOADED')
}

/** What went wrong in the proxy's own client is, to its caller, the fault of a server. */
function passedOn(error: RpcError): RpcError {
  if (error.code === ErrorCode.clientTimeout) return new RpcError(ErrorCode.timeout, error.message)
  return error.code === ErrorCode.responseSyntax ? new RpcError(ErrorCode.invalidResponse, error.message) : error
}
