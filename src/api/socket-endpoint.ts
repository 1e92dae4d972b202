import { once } from 'node:events'
import { createConnection, type Socket } from 'node:net'
import { socketPath } from '../node/home.js'
import type { Invocation, Invoke } from '../rpc/handlers.js'
import { assertJson } from '../wire/application-value.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { parseJson } from '../wire/exact-json.js'
import { MIB } from '../wire/limits.js'
import type { Endpoint } from './endpoint.js'
import { LineSplitter, LineWriter, MAX_LINE_DEPTH, MAX_REQUEST_BYTES } from './lines.js'

const MAX_ANSWER_BYTES = 256 * MIB

interface Message {
  id?: number | string | null
  method?: string
  params?: Record<string, unknown>
  result?: unknown
  error?: unknown
}

/** A connection to a daemon. */
export class SocketEndpoint implements Endpoint {
  readonly closed: Promise<void>
  private readonly writer: LineWriter
  private readonly pending = new Map<unknown, { resolve(result: unknown): void; reject(error: unknown): void }>()
  private readonly handlers = new Map<string, Invoke>()
  private readonly invocations = new Map<unknown, { abort?: AbortController; cancelled?: true }>()
  private readonly subscriptions = new Set<SocketEndpoint>()
  private onNotification?: (params: unknown) => void
  private lastId = 0
  private closedByUs = false

  private constructor(
    private readonly socket: Socket,
    private readonly home: string,
  ) {
    const lines = new LineSplitter(MAX_ANSWER_BYTES)
    this.writer = new LineWriter(socket)
    socket.on('error', () => {})
    socket.on('data', (chunk: Buffer) => {
      try {
        for (const line of lines.push(chunk)) this.receive(parseJson(String(line), MAX_LINE_DEPTH) as Message)
      } catch {
        socket.destroy()
      }
    })
    this.closed = new Promise((resolve) => socket.once('close', () => resolve(this.onClose())))
  }

  static async connect(home: string): Promise<SocketEndpoint> {
    const socket = createConnection(socketPath(home))
    try {
      await once(socket, 'connect')
    } catch (error) {
      const { code } = error as NodeJS.ErrnoException
      throw new MaepError(
        'ERR_NO_DAEMON',
        code === 'ENOENT' || code === 'ECONNREFUSED'
          ? `No daemon is running in ${home}. Start one with "maepd start".`
          : `The daemon in ${home} cannot be reached (${messageOf(error)}). Check --home, and who owns it.`,
      )
    }
    return new SocketEndpoint(socket, home)
  }

  request(method: string, params: object, signal?: AbortSignal): Promise<unknown> {
    return new Promise((resolve, reject) => {
      signal?.throwIfAborted()
      if (!this.socket.writable) throw this.gone()
      for (const value of Object.values(params)) if (value !== undefined) assertJson(value)
      const id = ++this.lastId
      this.writer.write({ jsonrpc: '2.0', id, method, params }, MAX_REQUEST_BYTES)
      if (!signal) return void this.pending.set(id, { resolve, reject })
      const abort = (): void => {
        this.pending.delete(id)
        this.writer.write({ jsonrpc: '2.0', method: 'rpc.cancel', params: { id } })
        reject(signal.reason as Error)
      }
      const settling = (settle: (value: unknown) => void) => (value: unknown) => {
        signal.removeEventListener('abort', abort)
        settle(value)
      }
      signal.addEventListener('abort', abort, { once: true })
      this.pending.set(id, { resolve: settling(resolve), reject: settling(reject) })
    })
  }

  /** On a connection of its own, which can stop reading while its consumer is busy without holding up any answer. */
  async subscribe(method: string, params: object, signal: AbortSignal): Promise<AsyncIterable<unknown[]>> {
    if (!this.socket.writable) throw this.gone()
    const own = await SocketEndpoint.connect(this.home)
    const close = (): void => void own.close()
    this.subscriptions.add(own)
    signal.addEventListener('abort', close)
    void own.closed.then(() => {
      this.subscriptions.delete(own)
      signal.removeEventListener('abort', close)
    })
    const notifications = own.collectNotifications()
    await own.request(method, params).catch((error: unknown) => {
      const wasClosed = own.closedByUs
      close()
      if (!wasClosed) throw error
    })
    if (signal.aborted || this.closedByUs) close()
    return notifications
  }

  async register(params: { method: string; allow: unknown }, invoke: Invoke): Promise<void> {
    const earlier = this.handlers.get(params.method)
    // A call that was waiting arrives before the answer to the registration does.
    this.handlers.set(params.method, invoke)
    await this.request('handler.register', params).catch((error: unknown) => {
      if (earlier) this.handlers.set(params.method, earlier)
      throw error
    })
  }

  async close(): Promise<void> {
    this.closedByUs = true
    this.writer.flush()
    this.socket.destroySoon()
    await Promise.all([this.closed, ...[...this.subscriptions].map((each) => each.close())])
  }

  private collectNotifications(): AsyncGenerator<unknown[]> {
    const items: unknown[] = []
    let wake = (): void => {}
    this.onNotification = (item) => {
      // The rest of this chunk still arrives, and nothing more until the consumer has caught up.
      if (items.push(item) === 1) this.socket.pause()
      wake()
    }
    void this.closed.then(() => wake())
    const next = (): Promise<void> => new Promise((resolve) => (wake = resolve))
    return async function* (this: SocketEndpoint) {
      try {
        while (!this.closedByUs) {
          if (items.length > 0) yield items.splice(0)
          else if (this.socket.closed) throw this.gone()
          else {
            this.socket.resume()
            await next()
          }
        }
      } finally {
        await this.close()
      }
    }.call(this)
  }

  private receive({ id, method, params = {}, result, error }: Message): void {
    if (method === 'handler.invoke') return void this.invoke(id, params)
    if (method === 'handler.cancel') return this.cancelInvocation(params.id)
    if (method !== undefined) return this.onNotification?.(params)
    const request = this.pending.get(id)
    this.pending.delete(id)
    if (error === undefined) request?.resolve(result)
    else request?.reject(MaepError.fromJSON(error))
  }

  private async invoke(id: unknown, params: Record<string, unknown>): Promise<void> {
    const running: { abort?: AbortController; cancelled?: true } = {}
    this.invocations.set(id, running)
    try {
      const result = await this.handlers.get(params.method as string)?.({
        ...(params as Omit<Invocation, 'signal'>),
        get signal() {
          running.abort ??= new AbortController()
          if (running.cancelled) running.abort.abort()
          return running.abort.signal
        },
      })
      assertJson(result ?? null)
      this.writer.write({ jsonrpc: '2.0', id, result: result ?? null }, MAX_REQUEST_BYTES)
    } catch (thrown) {
      this.answerWithError(id, MaepError.from(thrown, 'ERR_HANDLER_FAILED'))
    } finally {
      this.invocations.delete(id)
    }
  }

  private answerWithError(id: unknown, error: MaepError): void {
    try {
      this.writer.write({ jsonrpc: '2.0', id, error: error.toJSON() }, MAX_REQUEST_BYTES)
    } catch {
      this.answerWithError(
        id,
        new MaepError('ERR_HANDLER_FAILED', 'The handler failed with an error that cannot be sent.'),
      )
    }
  }

  private cancelInvocation(id: unknown): void {
    const running = this.invocations.get(id)
    if (!running) return
    running.cancelled = true
    running.abort?.abort(new MaepError('ERR_CANCELLED', 'Nobody waits for the answer any more.'))
  }

  private onClose(): void {
    for (const request of this.pending.values()) request.reject(this.gone())
    this.pending.clear()
    for (const id of this.invocations.keys()) this.cancelInvocation(id)
  }

  private gone(): MaepError {
    return new MaepError(
      'ERR_CLOSED',
      this.closedByUs ? 'The connection was closed.' : `The daemon in ${this.home} has stopped. See "maepd status".`,
    )
  }
}
