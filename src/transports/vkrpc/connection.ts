// What the RPC layer needs from a transport: typed messages both ways, and a reason when they end.
import type { Clock } from '../../runtime/clock.js'
import type { VkRpcError } from './errors.js'
import type { SharedKey } from './key.js'
import type { MemoryBudget } from './memory-budget.js'

export type Network = 'tcp' | 'unix' | 'udp'

/** The usual limit on a packet is 2^24 - 1 bytes, of which 16 are its header and checksum. */
export const MAX_MESSAGE_BYTES = 2 ** 24 - 1 - 16

export interface Connection {
  readonly network: Network
  /** The other end, for logs: `HOST:PORT`, or a socket's path. */
  readonly remote: string
  /** The key that the peer proved. There is none on an unencrypted connection. */
  readonly key: SharedKey | undefined
  /** Bytes that `send` took and still holds. They count against the budget. */
  readonly unsentBytes: number
  /**
   * Queues one message, whose body is `parts` joined. It copies them, never calls the receiver before it returns,
   * and does nothing once closed. It throws for a body that this connection cannot carry. Only UDP heeds `unreliable`.
   */
  send(type: number, parts: readonly Buffer[], unreliable?: boolean): void
  /** With no reason, what is queued gets a short while to leave. It resolves when nothing is left open. */
  close(reason?: VkRpcError): Promise<void>
}

/** Neither method throws. */
export interface Receiver {
  /** A lower limit than the transport's own, for a peer that is trusted with less. */
  readonly maxMessageBytes?: number
  /** True while the peer has proved only a key that is public. UDP then sends it little, and keeps little room for it. */
  readonly isStranger?: boolean
  /** The body is the receiver's to keep. The transport has released its room in the budget just before. */
  message(type: number, body: Buffer): void
  /** Called once, whoever closed it, and no message follows. */
  closed(reason: VkRpcError): void
}

/** Called once for a connection, before its first message. */
export type Attach = (connection: Connection) => Receiver

export interface TransportContext {
  readonly clock: Clock
  readonly budget: MemoryBudget
  /** The longest body to take. It is at most half of the budget. */
  readonly maxMessageBytes: number
}

export interface ListenContext extends TransportContext {
  /** Asked anew for each connection. Several keys may share an id. */
  keys(): readonly SharedKey[]
  readonly maxConnections: number
  readonly attach: Attach
  /** For a peer that was turned away before it had a connection. */
  refused(reason: VkRpcError, remote: string): void
}

export interface DialContext extends TransportContext {
  readonly key: SharedKey | undefined
  readonly attach: Attach
  /** Gives up the dial. It means nothing afterwards. */
  readonly signal?: AbortSignal
}

export interface Listener {
  /** The port that it got, or 0 for a Unix socket. */
  readonly port: number
  /** The first step of a graceful shutdown: connections that are open go on. */
  stopAccepting(): void
  /** Closes its connections too. */
  close(): Promise<void>
}
