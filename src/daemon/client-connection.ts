import type { Socket } from 'node:net'
import { LineSplitter, LineWriter, MAX_REQUEST_BYTES } from '../api/lines.js'
import { LocalEndpoint } from '../api/local-endpoint.js'
import { definitionOf } from '../api/table.js'
import type { Core } from '../node/core.js'
import { Timer } from '../runtime/timer.js'
import { isRecord, MaepError } from '../wire/errors.js'
import { MIB, SECOND } from '../wire/limits.js'
import { ClientHandlers } from './client-handlers.js'
import { parseLine, type ClientMessage, type Id } from './json-rpc.js'

/** Beyond any of these three, we stop reading from the client until it is back within them. */
const MAX_RUNNING_REQUESTS = 1024
const MAX_RUNNING_BYTES = 16 * MIB
const MAX_UNREAD_BYTES = 16 * MIB
/** What a listing counts for while it runs, and how far a batch of them may go. */
const LARGE_ANSWER_BYTES = 8 * MIB
const MAX_BATCHED_BYTES = 80 * MIB
/** Calls to its handlers and answers to running requests come regardless. A client this far behind is dropped. */
const DROP_AT_UNREAD_BYTES = 128 * MIB
/** Requests that wait on a peer. These cannot pause reading, because the client may have to answer a call first. */
const MAX_WAITING_REQUESTS = 16_384
/** How often a client that has closed its writing half is checked for having closed the other. */
const LIVENESS_CHECK_MS = SECOND

/** One client of the socket. */
export class ClientConnection {
  private readonly endpoint: LocalEndpoint
  private readonly writer: LineWriter
  private readonly handlers = new ClientHandlers((message) => this.write(message))
  private readonly gone = new AbortController()
  private readonly waiting = new Map<AbortController, Id | undefined>()
  private readonly subscribed = new Set<string>()
  private readonly liveness: Timer
  /** Lines that have been read and not begun. Undefined stands for one that was too long. */
  private backlog: (Buffer | undefined)[] = []
  private running = 0
  private runningBytes = 0
  private unanswered = 0

  constructor(
    private readonly socket: Socket,
    private readonly core: Core,
  ) {
    const lines = new LineSplitter(MAX_REQUEST_BYTES)
    this.endpoint = new LocalEndpoint(core)
    this.writer = new LineWriter(socket)
    this.liveness = new Timer(core.runtime, () => this.checkLiveness())
    socket.on('error', () => socket.destroy())
    socket.on('drain', () => this.work())
    socket.on('data', (chunk: Buffer) => this.take(lines.push(chunk)))
    socket.on('end', () => {
      this.take(lines.push(Buffer.from('\n')))
      this.checkLiveness()
    })
    socket.on('close', () => this.release())
  }

  /** Lets the answers that are ready go out, and hangs up. */
  end(): void {
    this.writer.flush()
    this.socket.end(() => this.socket.destroy())
  }

  private take(lines: (Buffer | undefined)[]): void {
    this.backlog = this.backlog.length === 0 ? lines : this.backlog.concat(lines)
    this.work()
  }

  private work(): void {
    let begun = 0
    while (begun < this.backlog.length && this.hasRoom()) {
      const line = this.backlog[begun++]
      this.core.runtime.run(() => this.handleLine(line))
    }
    if (begun > 0) this.backlog = this.backlog.slice(begun)
    if (this.backlog.length > 0) return void this.socket.pause()
    this.socket.resume()
    if (!this.socket.readableEnded) return
    // Its handlers can answer no more. Its own requests still get their answers, as `echo ... | nc -U` expects.
    this.endpoint.stopServing()
    if (this.unanswered === 0 && this.subscribed.size === 0) this.end()
  }

  private hasRoom(): boolean {
    return (
      this.running < MAX_RUNNING_REQUESTS &&
      this.runningBytes < MAX_RUNNING_BYTES &&
      this.writer.backlog < MAX_UNREAD_BYTES
    )
  }

  private async handleLine(line: Buffer | undefined): Promise<void> {
    if (!line)
      return this.write(
        failure(null, new MaepError('ERR_PAYLOAD_TOO_LARGE', `A line may have ${MAX_REQUEST_BYTES} bytes.`)),
      )
    const parsed = parseLine(line)
    if (!parsed) return
    this.unanswered++
    try {
      const answer = await (Array.isArray(parsed)
        ? this.handleBatch(parsed, line.length)
        : this.handle(parsed, line.length))
      if (answer) this.write(answer)
    } finally {
      this.unanswered--
      if (this.backlog.length > 0 || this.socket.readableEnded) this.work()
    }
  }

  private async handleBatch(messages: ClientMessage[], bytes: number): Promise<object | undefined> {
    const answers = await Promise.all(
      messages.map((message) => this.handle(message, Math.ceil(bytes / messages.length))),
    )
    const present = answers.filter((answer) => answer !== undefined)
    return present.length > 0 ? present : undefined
  }

  private async handle(message: ClientMessage, bytes: number): Promise<object | undefined> {
    if (message.type === 'invalid') return failure(message.id, message.error)
    if (message.type === 'response') return void this.handlers.answer(message)
    const { id, method, params } = message
    try {
      const result = await this.dispatch(id, method, params, bytes)
      return id === undefined ? undefined : { jsonrpc: '2.0', id, result: result ?? null }
    } catch (thrown) {
      if (!(thrown instanceof MaepError)) this.core.runtime.log.error({ err: thrown, method }, 'a request failed')
      return id === undefined ? undefined : failure(id, MaepError.from(thrown))
    }
  }

  private async dispatch(id: Id | undefined, method: string, params: unknown, bytes: number): Promise<unknown> {
    if (method === 'rpc.cancel') return this.cancel(isRecord(params) ? params.id : undefined)
    const definition = definitionOf(method)
    if ('notification' in definition) return this.subscribe(method, params, definition.notification)
    if (definition.waits) return this.runWaiting(id, method, params)
    const cost = definition.large ? bytes + LARGE_ANSWER_BYTES : bytes
    // Single requests wait their turn before they get here, but a batch begins all of its own at once.
    if (definition.large && this.runningBytes >= MAX_BATCHED_BYTES) {
      throw new MaepError('ERR_RATE_LIMITED', 'That batch has too many listings. Send them one at a time.')
    }
    this.running++
    this.runningBytes += cost
    try {
      return await this.endpoint.run(method, params, undefined, this.handlers.invoke)
    } finally {
      this.running--
      this.runningBytes -= cost
    }
  }

  private async runWaiting(id: Id | undefined, method: string, params: unknown): Promise<unknown> {
    if (this.waiting.size >= MAX_WAITING_REQUESTS) {
      throw new MaepError(
        'ERR_RATE_LIMITED',
        `${MAX_WAITING_REQUESTS} requests of this client are waiting. Let some of them finish.`,
      )
    }
    const controller = new AbortController()
    this.waiting.set(controller, id)
    try {
      return await this.endpoint.request(method, params, controller.signal)
    } finally {
      this.waiting.delete(controller)
    }
  }

  private cancel(id: unknown): object {
    for (const [controller, waitingId] of this.waiting)
      if (waitingId !== undefined && waitingId === id) controller.abort(cancelled())
    return {}
  }

  private async subscribe(method: string, params: unknown, notification: string): Promise<object> {
    if (this.subscribed.has(method)) return { subscribed: true }
    this.subscribed.add(method)
    try {
      const batches = await this.endpoint.subscribe(method, params, this.gone.signal)
      // After the answer to this request.
      this.core.runtime.soon(() => this.forward(batches, notification))
      return { subscribed: true }
    } catch (error) {
      this.subscribed.delete(method)
      throw error
    }
  }

  /** Pulls only as fast as the client reads. */
  private async forward(batches: AsyncIterable<unknown[]>, method: string): Promise<void> {
    try {
      for await (const batch of batches) {
        for (const params of batch) this.write({ jsonrpc: '2.0', method, params })
        this.writer.flush()
        if (this.socket.writableNeedDrain) await this.drained()
      }
    } catch (error) {
      // A subscription that just fell silent would look like an empty inbox.
      this.end()
      throw error
    }
  }

  private drained(): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        this.socket.off('drain', done).off('close', done)
        resolve()
      }
      this.socket.on('drain', done).on('close', done)
    })
  }

  private write(message: object): void {
    if (this.writer.backlog > DROP_AT_UNREAD_BYTES) this.socket.destroy()
    else this.writer.write(message)
  }

  /** A dead client and a half-closed one look alike until we write. */
  private checkLiveness(): void {
    if (!this.socket.writable) return
    if (this.socket.writableLength === 0) this.socket.write(Buffer.alloc(0))
    this.liveness.set(LIVENESS_CHECK_MS)
  }

  private release(): void {
    this.liveness.clear()
    this.gone.abort()
    this.endpoint.stopServing()
    // Nobody waits for a notification, so its client's leaving does not cancel it.
    for (const [controller, id] of this.waiting) if (id !== undefined) controller.abort(cancelled())
    this.work()
  }
}

function failure(id: Id, error: MaepError): object {
  return { jsonrpc: '2.0', id, error: error.toJSON() }
}

function cancelled(): MaepError {
  return new MaepError('ERR_CANCELLED', 'The request was cancelled.')
}
