import type { Stream } from '@libp2p/interface'
import { digest } from '../../crypto/digest.js'
import type { Cancel } from '../../runtime/clock.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Signal } from '../../runtime/signal.js'
import { MaepError } from '../../wire/errors.js'
import { Fields } from '../../wire/fields.js'
import { decodeFrames, encodeFrames } from '../../wire/frames.js'
import { KIB, SECOND } from '../../wire/limits.js'
import { parseStrictJson } from '../../wire/strict-json.js'
import { chunksOf, hangUp } from '../libp2p/streams.js'

export const RELAY_PROTOCOL = '/maep/relay/1.0.0'

/** Above any envelope with a full payload. As JSON strings, envelopes of this size in all still fit one frame. */
export const MAX_ENVELOPE_BYTES = 400 * KIB
export const MAX_ENVELOPES_PER_PAGE = 256
/** As many as one answer can name. */
export const MAX_HELD_PER_SENDER = 15_000
export const MAX_PERMITTED_SENDERS = 4096
export const SENDER_TAG_BYTES = 16

const REQUEST_TIMEOUT_MS = 15 * SECOND
/**
 * We read no more from a peer while this many of its requests are running, or this much is waiting to go to it.
 * Nor do we send more at once, so that a request's time is not spent waiting behind others.
 */
const MAX_RUNNING_REQUESTS = 4
const MAX_UNREAD_BYTES = 2048 * KIB
const LENGTH_BYTES = 4

/** How an owner names a sender to its relay, which can then test a peer id but has no list of contacts. */
export function senderTag(owner: string, sender: string): Buffer {
  return digest(`maep-mailbox-sender\n${owner}\n${sender}`).subarray(0, SENDER_TAG_BYTES)
}

export type RequestHandler = (method: string, params: Fields) => object | undefined | Promise<object | undefined>

/** JSON-RPC in both directions between a node and a relay, in u32 frames on one stream. */
export class RelaySession {
  readonly closed: Promise<void>
  /** Like `closed`, for listeners that come and go. */
  readonly ending = new Signal()
  /** Read from the stream, and not a whole frame yet or not looked at yet. */
  unhandledBytes = 0
  lastRequestAt: number
  private readonly pending = new Map<unknown, { resolve(result: Fields): void; reject(error: Error): void }>()
  private readonly running = new Set<Promise<void>>()
  /** Our requests that wait for their turn. */
  private readonly queued: (() => void)[] = []
  private lastId = 0
  private isOpen = true

  constructor(
    private readonly stream: Stream,
    private readonly runtime: Runtime,
    private readonly handle: RequestHandler,
  ) {
    this.lastRequestAt = runtime.now()
    stream.addEventListener('message', ({ data }) => (this.unhandledBytes += data.byteLength))
    this.closed = this.read()
  }

  get open(): boolean {
    return this.isOpen
  }

  /** A relay that does not answer in time is taken to be gone. */
  request(method: string, params: object = {}, timeoutMs: number = REQUEST_TIMEOUT_MS): Promise<Fields> {
    this.lastRequestAt = this.runtime.now()
    let cancel: Cancel | undefined
    return new Promise<Fields>((resolve, reject) => {
      const send = (): void => {
        if (!this.isOpen) return reject(gone())
        const id = ++this.lastId
        cancel = this.runtime.after(timeoutMs, () => this.stream.abort(new Error('no answer')))
        this.pending.set(id, { resolve, reject })
        this.write({ jsonrpc: '2.0', id, method, params })
      }
      if (this.pending.size < MAX_RUNNING_REQUESTS) send()
      else this.queued.push(send)
    }).finally(() => cancel?.())
  }

  notify(method: string, params: object = {}): void {
    this.write({ jsonrpc: '2.0', method, params })
  }

  async close(): Promise<void> {
    await hangUp(this.stream)
    this.stream.abort(new Error('closed'))
    await this.closed
  }

  private async read(): Promise<void> {
    try {
      for await (const frame of decodeFrames(chunksOf(this.stream))) {
        const bytes = frame.subarray()
        this.unhandledBytes -= LENGTH_BYTES + bytes.length
        this.receive(new Fields(parseStrictJson(bytes), 'message'))
        if (this.running.size >= MAX_RUNNING_REQUESTS) await Promise.race(this.running)
      }
      await Promise.all(this.running)
      await hangUp(this.stream)
    } catch (error) {
      this.stream.abort(error as Error)
    } finally {
      this.isOpen = false
      for (const request of this.pending.values()) request.reject(gone())
      this.pending.clear()
      for (const send of this.queued.splice(0)) send()
      this.runtime.run(() => this.ending.emit())
    }
  }

  private receive(message: Fields): void {
    const { id, error } = message.source
    if (message.has('method')) {
      const answered = this.answer(message).finally(() => this.running.delete(answered))
      this.running.add(answered)
      return
    }
    const request = this.pending.get(id)
    if (error === undefined) request?.resolve(message.object('result'))
    else request?.reject(MaepError.fromJSON(error))
    if (this.pending.delete(id)) this.queued.shift()?.()
  }

  /** It never rejects. */
  private async answer(message: Fields): Promise<void> {
    const { id } = message.source
    let outcome
    try {
      outcome = { result: (await this.handle(message.text('method'), message.object('params'))) ?? {} }
    } catch (thrown) {
      if (!(thrown instanceof MaepError)) this.runtime.log.error({ err: thrown }, 'a relay request failed')
      outcome = { error: thrown instanceof MaepError && thrown.symbol !== 'ERR_STORAGE' ? thrown : unavailable() }
    }
    if (typeof id === 'number' || typeof id === 'string') this.write({ jsonrpc: '2.0', id, ...outcome })
    if (this.stream.status === 'open' && this.stream.writeBufferLength > MAX_UNREAD_BYTES) await this.drained()
  }

  private drained(): Promise<void> {
    return new Promise((resolve) => {
      const done = (): void => {
        this.stream.removeEventListener('idle', done)
        this.stream.removeEventListener('close', done)
        resolve()
      }
      this.stream.addEventListener('idle', done)
      this.stream.addEventListener('close', done)
    })
  }

  private write(message: object): void {
    try {
      this.stream.send(encodeFrames([Buffer.from(JSON.stringify(message))]))
    } catch (error) {
      this.stream.abort(error as Error)
    }
  }
}

function gone(): MaepError {
  return new MaepError('ERR_UNREACHABLE', 'the connection to the relay ended')
}

function unavailable(): MaepError {
  return new MaepError('ERR_RATE_LIMITED', 'The relay cannot do that just now.')
}
