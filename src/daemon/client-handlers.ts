import type { Invocation } from '../rpc/handlers.js'
import { MaepError } from '../wire/errors.js'

/** The calls that the daemon has handed to one client, as `handler.invoke` requests. */
export class ClientHandlers {
  private readonly open = new Map<unknown, { resolve(result: unknown): void; reject(error: Error): void }>()
  private lastId = 0

  constructor(private readonly write: (message: object) => void) {}

  readonly invoke = ({ signal, params, ...call }: Invocation): Promise<unknown> =>
    new Promise((resolve, reject) => {
      // A string, so that a client that counts its own requests cannot take one of ours for an answer.
      const id = `call-${++this.lastId}`
      this.open.set(id, { resolve, reject })
      signal.addEventListener('abort', () => {
        if (!this.open.delete(id)) return
        this.write({ jsonrpc: '2.0', method: 'handler.cancel', params: { id } })
        reject(signal.reason as Error)
      })
      this.write({ jsonrpc: '2.0', id, method: 'handler.invoke', params: { ...call, params } })
    })

  /** An answer that nobody waits for any more is dropped. */
  answer({ id, result, error }: { id: unknown; result: unknown; error: unknown }): void {
    const call = this.open.get(id)
    this.open.delete(id)
    if (error === undefined || error === null) call?.resolve(result)
    else call?.reject(MaepError.fromJSON(typeof error === 'string' ? { message: error } : error))
  }
}
