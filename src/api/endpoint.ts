import type { Invoke } from '../rpc/handlers.js'

/** A way to a node's methods: in this process, or through its socket. */
export interface Endpoint {
  request(method: string, params: object, signal?: AbortSignal): Promise<unknown>
  /** Resolves once the subscription stands. Its items end, without an error, when `signal` aborts. */
  subscribe(method: string, params: object, signal: AbortSignal): Promise<AsyncIterable<unknown[]>>
  /** `handler.register`, with the function that answers. */
  register(params: { method: string; allow: unknown }, invoke: Invoke): Promise<void>
  /** Resolves when the node has stopped or the connection to it is gone. */
  readonly closed: Promise<void>
  close(): Promise<void>
}
