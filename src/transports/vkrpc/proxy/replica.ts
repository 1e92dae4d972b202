import type { Clock } from '../../../runtime/clock.js'
import type { Connection } from '../connection.js'
import { VkRpcError } from '../errors.js'
import type { CallOptions, RpcClient } from '../rpc/client.js'
import { engine } from '../rpc/engine.js'
import type { Reply } from '../rpc/messages.js'
import { ErrorCode, RpcError } from '../rpc/rpc-error.js'

/** For this long after a failure, a replica is tried only when the others have failed too. */
const SUSPECT_MS = 2000
/** For a server to show that it is there, before the next replica gets its turn. */
export const GREETING_MS = 3000

/** One server behind the proxy. */
export class Replica {
  private failedAt = -Infinity
  private readonly greetings = new WeakMap<Connection, Promise<void>>()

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
      await this.reach()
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

  /**
   * UDP has no dial, and a server that dies with a first request looks like one that was never there. So the first
   * request is one that does nothing.
   */
  private async reach(): Promise<void> {
    const connection = await this.client.connect()
    if (connection.network !== 'udp') return
    if (!this.greetings.has(connection)) this.greetings.set(connection, this.greet(connection))
    await this.greetings.get(connection)
  }

  /** An error from the server shows it as well as a result does. */
  private async greet(connection: Connection): Promise<void> {
    try {
      await this.client.call(engine.version().body, { timeoutMs: GREETING_MS })
    } catch (error) {
      if (error instanceof RpcError && error.code !== ErrorCode.clientTimeout) return
      this.greetings.delete(connection)
      throw error
    }
  }

  private noteFailure(error: Error): undefined {
    if (!this.isSuspect) this.report(error)
    this.failedAt = this.clock.now()
    return undefined
  }
}

function didNotRun(error: unknown): boolean {
  if (error instanceof RpcError) return error.code === ErrorCode.gracefulShutdown
  return error instanceof VkRpcError && error.code === 'VKRPC_OVERLOADED'
}

/** What went wrong in the proxy's own client is, to its caller, the fault of a server. */
function passedOn(error: RpcError): RpcError {
  if (error.code === ErrorCode.clientTimeout) return new RpcError(ErrorCode.timeout, error.message)
  return error.code === ErrorCode.responseSyntax ? new RpcError(ErrorCode.invalidResponse, error.message) : error
}
