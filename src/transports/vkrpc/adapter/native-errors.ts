// Errors on their way between a node and a VK RPC peer.
import { MaepError, type ErrorSymbol } from '../../../wire/errors.js'
import { VkRpcError, type VkRpcErrorCode } from '../errors.js'
import { ErrorCode, RpcError } from '../rpc/rpc-error.js'

/** Read from left to right for a reply that we send, and from right to left for one that we get. The first match wins. */
const PAIRS: readonly [ErrorSymbol, number][] = [
  ['ERR_METHOD_NOT_FOUND', ErrorCode.unknownFunction],
  ['ERR_METHOD_NOT_ALLOWED', ErrorCode.unknownFunction],
  ['ERR_UNAUTHORIZED', ErrorCode.unknownFunction],
  ['ERR_INVALID_REQUEST', ErrorCode.syntax],
  ['ERR_PARSE', ErrorCode.syntax],
  ['ERR_INVALID_PARAMS', ErrorCode.badValue],
  ['ERR_TIMEOUT', ErrorCode.timeout],
  ['ERR_TIMEOUT', ErrorCode.clientTimeout],
  ['ERR_RATE_LIMITED', ErrorCode.tooManyRequests],
  ['ERR_RATE_LIMITED', ErrorCode.outOfMemory],
  ['ERR_UNREACHABLE', ErrorCode.noConnections],
  ['ERR_UNREACHABLE', ErrorCode.gracefulShutdown],
  ['ERR_PAYLOAD_TOO_LARGE', ErrorCode.resultTooLarge],
]

const LOCAL: Partial<Record<VkRpcErrorCode, ErrorSymbol>> = {
  VKRPC_INVALID_ARGUMENT: 'ERR_INVALID_PARAMS',
  VKRPC_SHORT_KEY: 'ERR_INVALID_PARAMS',
  VKRPC_BAD_KEY_ID: 'ERR_INVALID_PARAMS',
  VKRPC_TOO_LARGE: 'ERR_PAYLOAD_TOO_LARGE',
  VKRPC_MALFORMED: 'ERR_HANDLER_FAILED',
}

/** The text starts with the symbol, so that another node gets the same error back. */
export function toRpcError(thrown: unknown): RpcError {
  const { symbol, details } = MaepError.from(thrown)
  if (symbol === 'ERR_CLOSED') return new RpcError(ErrorCode.noConnections, `ERR_UNREACHABLE: ${details}`)
  return new RpcError(PAIRS.find(([each]) => each === symbol)?.[1] ?? ErrorCode.application, `${symbol}: ${details}`)
}

export function toMaepError(thrown: unknown): unknown {
  if (thrown instanceof VkRpcError)
    return new MaepError(LOCAL[thrown.code] ?? 'ERR_UNREACHABLE', thrown.message, { data: { reason: thrown.code } })
  if (!(thrown instanceof RpcError)) return thrown
  const [, named, rest] = /^(ERR_[A-Z0-9_]{1,60}): (.*)$/s.exec(thrown.message) ?? []
  const message = named ?? PAIRS.find(([, code]) => code === thrown.code)?.[0] ?? 'ERR_HANDLER_FAILED'
  const details = rest ?? `VK RPC error ${thrown.code}: ${thrown.message}`
  return MaepError.fromJSON({ message, data: { details, vkrpc_code: thrown.code } })
}
