import type { Connection, Receiver } from '../connection.js'
import { VkRpcError } from '../errors.js'
import { TlReader } from '../tl/reader.js'
import type { Call, CallHolder } from './call.js'
import { encodeQueryId, MessageType, QUERY_ID_BYTES, readReply } from './messages.js'
import { ErrorCode, RpcError } from './rpc-error.js'

const SENT: readonly Buffer[] = []

/** The client's side of one connection: the calls that have left on it, until it closes. */
export class Link implements Receiver, CallHolder {
  /** It takes new calls until either side begins a shutdown. */
  isOpen = true
  /** Resolves once its socket has closed. */
  readonly ended: Promise<void>
  private readonly pending = new Map<bigint, Call>()
  private onEnded!: (closing: Promise<void>) => void

  constructor(
    readonly connection: Connection,
    private readonly maxUnsentBytes: number,
  ) {
    this.ended = new Promise((resolve) => (this.onEnded = resolve))
  }

  send(call: Call): void {
    try {
      if (this.connection.unsentBytes >= this.maxUnsentBytes)
        throw new VkRpcError('VKRPC_OVERLOADED', 'The server has not yet taken the earlier requests.')
      this.connection.send(MessageType.request, call.parts)
    } catch (error) {
      return call.fail(error)
    }
    if (!call.wantsReply) return call.succeed({ body: Buffer.alloc(0), extra: {}, tl2: false })
    call.parts = SENT
    call.holder = this
    this.pending.set(call.queryId, call)
  }

  withdraw({ queryId }: Call, tellServer: boolean): void {
    if (this.pending.delete(queryId) && tellServer) this.connection.send(MessageType.cancel, [encodeQueryId(queryId)])
    this.closeIfDone()
  }

  /** Sends no more requests, and closes when those that have left are answered. */
  end(): void {
    if (!this.isOpen) return
    this.isOpen = false
    if (this.pending.size > 0) this.connection.send(MessageType.clientWantsFin, [])
    this.closeIfDone()
  }

  message(type: number, body: Buffer): void {
    if (type === MessageType.serverWantsFin) return this.end()
    if (type !== MessageType.result && type !== MessageType.resultError) return
    if (body.length < QUERY_ID_BYTES)
      return void this.connection.close(new VkRpcError('VKRPC_PROTOCOL', 'A reply is too short to hold a query id.'))
    const reader = new TlReader(body)
    const call = this.pending.get(reader.long())
    // Its call was cancelled, or has timed out.
    if (!call) return
    this.pending.delete(call.queryId)
    try {
      const reply = readReply(type, reader)
      if (reply instanceof RpcError) call.fail(reply)
      else call.succeed(reply)
    } catch (error) {
      call.fail(new RpcError(ErrorCode.responseSyntax, (error as Error).message))
    }
    this.closeIfDone()
  }

  closed(reason: VkRpcError): void {
    this.isOpen = false
    for (const call of this.pending.values()) call.fail(reason)
    this.pending.clear()
    this.onEnded(this.connection.close())
  }

  private closeIfDone(): void {
    if (!this.isOpen && this.pending.size === 0) void this.connection.close()
  }
}
