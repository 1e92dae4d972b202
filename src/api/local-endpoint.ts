import { once } from 'node:events'
import type { Core } from '../node/core.js'
import type { Invoke } from '../rpc/handlers.js'
import { MaepError } from '../wire/errors.js'
import type { Endpoint } from './endpoint.js'
import type { Client } from './method.js'
import { checkParams, definitionOf } from './table.js'

/** Runs methods on a node in this process. The socket server has one for each connection. */
export class LocalEndpoint implements Endpoint {
  private readonly served = new Map<string, { invoke: Invoke; detach: () => void }>()
  private serving = true

  constructor(private readonly core: Core) {}

  get closed(): Promise<void> {
    const { signal } = this.core.runtime
    return (signal.aborted ? Promise.resolve() : once(signal, 'abort')).then(() => this.core.stop())
  }

  request(method: string, params: unknown, signal?: AbortSignal): Promise<unknown> {
    return this.run(method, params, signal, undefined)
  }

  async register(params: unknown, invoke: Invoke): Promise<void> {
    await this.run('handler.register', params, undefined, invoke)
  }

  async run(
    method: string,
    params: unknown,
    signal: AbortSignal | undefined,
    invoke: Invoke | undefined,
  ): Promise<unknown> {
    this.core.runtime.signal.throwIfAborted()
    const definition = definitionOf(method)
    if (!('run' in definition) || (method === 'handler.register' && !invoke)) {
      throw new MaepError('ERR_INVALID_REQUEST', `${method} is not a plain request. Use inbox(), events() or handle().`)
    }
    if (this.core.store.failure) await this.core.store.reopening
    const client: Client = { signal, serve: (name) => invoke && this.serve(name, invoke) }
    return await definition.run(this.core, checkParams(definition, params), client)
  }

  subscribe(method: string, params: unknown, signal: AbortSignal): Promise<AsyncIterable<unknown[]>> {
    return new Promise((resolve) => {
      const stopping = this.core.runtime.signal
      stopping.throwIfAborted()
      const definition = definitionOf(method)
      if (!('subscribe' in definition)) throw new MaepError('ERR_INVALID_REQUEST', `${method} is not a subscription.`)
      const checked = checkParams(definition, params)
      const ended = new AbortController()
      const end = (): void => {
        ended.abort()
        for (const each of [signal, stopping]) each.removeEventListener('abort', end)
      }
      for (const each of [signal, stopping]) each.addEventListener('abort', end)
      if (signal.aborted) end()
      resolve(untilAborted(definition.subscribe(this.core, checked, ended.signal), ended.signal, end))
    })
  }

  /** This client's handlers are gone. Their registrations stay, and their calls wait for the next client. */
  stopServing(): void {
    this.serving = false
    for (const { detach } of this.served.values()) detach()
    this.served.clear()
  }

  close(): Promise<void> {
    return this.core.stop()
  }

  /** Registering again swaps the function and leaves running calls alone. */
  private serve(method: string, invoke: Invoke): void {
    if (!this.serving) return
    const earlier = this.served.get(method)
    if (earlier) earlier.invoke = invoke
    else {
      const served = { invoke, detach: () => {} }
      this.served.set(method, served)
      served.detach = this.core.handlers.attach(method, (invocation) => served.invoke(invocation))
    }
  }
}

async function* untilAborted<Item>(
  items: AsyncIterable<Item>,
  signal: AbortSignal,
  cleanUp: () => void,
): AsyncGenerator<Item> {
  try {
    yield* items
  } catch (error) {
    if (!signal.aborted) throw error
  } finally {
    cleanUp()
  }
}
