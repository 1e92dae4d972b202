export type VkRpcErrorCode =
  /** An option, an address or a value that is to be written is wrong. */
  | 'VKRPC_INVALID_ARGUMENT'
  /** Bytes that are not the TL that they should be. */
  | 'VKRPC_MALFORMED'
  | 'VKRPC_TOO_LARGE'
  | 'VKRPC_BAD_LENGTH'
  | 'VKRPC_BAD_SEQUENCE'
  | 'VKRPC_BAD_CHECKSUM'
  | 'VKRPC_BAD_PADDING'
  /** A Nonce or a Handshake is missing, or says what it may not. */
  | 'VKRPC_BAD_HANDSHAKE'
  | 'VKRPC_CLOCK_SKEW'
  | 'VKRPC_SHORT_KEY'
  /** The key starts with four zero bytes. */
  | 'VKRPC_BAD_KEY_ID'
  | 'VKRPC_UNKNOWN_KEY'
  /** Two keys share an id, and differ after it. */
  | 'VKRPC_KEY_MISMATCH'
  | 'VKRPC_ENCRYPTION_REQUIRED'
  | 'VKRPC_OLD_VERSION'
  /** The server hung up during the set-up, which is all that a refusal looks like. */
  | 'VKRPC_REFUSED'
  | 'VKRPC_UNEXPECTED_PONG'
  /** A message that the RPC layer forbids at this point. */
  | 'VKRPC_PROTOCOL'
  /** The peer fell silent, or stopped reading. */
  | 'VKRPC_PEER_SILENT'
  /** UDP: the peer's pid or the generation changed, and the connection's state is gone. */
  | 'VKRPC_PEER_RESTARTED'
  | 'VKRPC_CONNECT_FAILED'
  | 'VKRPC_CONNECTION_LOST'
  /** A bound on calls, connections or memory was reached. */
  | 'VKRPC_OVERLOADED'
  | 'VKRPC_CANCELLED'
  /** This side closed it. */
  | 'VKRPC_CLOSED'

/** Why a connection closed, or why something failed on this side. A server's answer is an `RpcError` instead. */
export class VkRpcError extends Error {
  override readonly name = 'VkRpcError'

  constructor(
    readonly code: VkRpcErrorCode,
    message: string,
    options?: { cause?: unknown },
  ) {
    super(message, options)
  }
}

export function invalidArgument(message: string): VkRpcError {
  return new VkRpcError('VKRPC_INVALID_ARGUMENT', message)
}

export function udpNeedsKey(): VkRpcError {
  return new VkRpcError('VKRPC_ENCRYPTION_REQUIRED', 'VK RPC over UDP is always encrypted, so it needs a key.')
}

export function checkInteger(name: string, value: number, min: number, max: number): number {
  if (Number.isInteger(value) && value >= min && value <= max) return value
  throw invalidArgument(`${name} must be an integer from ${min} to ${max}, not ${String(value)}.`)
}

/** A magic or a key id as people look it up. */
export function hex32(value: number): string {
  return `0x${value.toString(16).padStart(8, '0')}`
}
