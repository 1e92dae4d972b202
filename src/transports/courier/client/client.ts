import { setMaxListeners } from 'node:events'
import { IdentityKey } from '../../../crypto/identity-key.js'
import { SIGNATURE_BYTES } from '../../../crypto/sizes.js'
import type { Clock } from '../../../runtime/clock.js'
import type { Logger } from '../../../runtime/logger.js'
import { Runtime } from '../../../runtime/runtime.js'
import { MaepError } from '../../../wire/errors.js'
import { SECOND } from '../../../wire/limits.js'
import { formatCourierUrl, parseCourierUrl, type CourierAddress } from '../address.js'
import {
  assertKey,
  Command,
  isStale,
  keysIn,
  MAX_KEYS_PER_DATAGRAM,
  signatureOf,
  TIME_WINDOW_MS,
  type Datagram,
} from '../datagram.js'
import { encryptPayload } from '../encryption.js'
import { assertDifficulty } from '../proof.js'
import { Collector } from './collector.js'
import { Connection } from './connection.js'
import { Parcel, type Piece } from './parcel.js'
import { DEFAULT_MAX_DIFFICULTY, Petitioner } from './petitioner.js'
import { Prover, type WorkOptions } from './prover.js'
import { stayMember, type StayOptions } from './staying.js'
import { Unpacker, type MessageHandler, type PartStore } from './unpacker.js'

const DEFAULT_TIMEOUT_MS = 30 * SECOND
/** The fragments of one message that may be unanswered at once. */
const WINDOW = 16
const MAIL_ANSWERS: readonly number[] = [Command.accepted, Command.proveToSend, Command.noRecipient]

export interface ClientOptions {
  /** `courier://HOST:PORT[/COURIER_KEY]` */
  url: string
  /** The 32 secret bytes from which its Ed25519 key comes. */
  seed: Buffer
  /** Takes each message, decrypted and whole. A client with no handler leaves its mail with the courier. */
  onMessage?: MessageHandler
  /** Without it, the fragments of an unfinished message are in memory only. */
  parts?: PartStore
  /** In place of `onMessage`: takes each 102 as it came, with its signature checked. */
  onMail?: (mail: Datagram) => void | Promise<void>
  /** The most zero bits that it will search for. */
  maxDifficulty?: number
  /** How long a request may go unanswered. Time spent on a proof does not count. */
  timeoutMs?: number
  logger?: Logger
  clock?: Clock
}

/** One key's dealings with one courier, as a guest or as a member. */
export class CourierClient {
  readonly publicKey: Buffer
  private readonly address: CourierAddress
  private readonly runtime: Runtime
  private readonly connection: Connection
  private readonly prover: Prover
  private readonly petitioner: Petitioner
  private lastListChange: Promise<unknown> = Promise.resolve()

  constructor(options: ClientOptions) {
    const { seed, onMessage, maxDifficulty = DEFAULT_MAX_DIFFICULTY, timeoutMs = DEFAULT_TIMEOUT_MS } = options
    assertKey(seed)
    assertDifficulty(maxDifficulty)
    const key = new IdentityKey(seed)
    this.publicKey = key.publicKey
    this.address = parseCourierUrl(options.url)
    this.runtime = new Runtime({ clock: options.clock, log: options.logger })
    this.connection = new Connection(this.address, key, this.runtime, timeoutMs)
    this.prover = new Prover(key, this.runtime)
    this.petitioner = new Petitioner(this.connection, this.prover, maxDifficulty)
    const unpacker = onMessage && new Unpacker(key, this.runtime, onMessage, options.parts)
    const take = options.onMail ?? unpacker?.take.bind(unpacker)
    if (take) new Collector(this.connection, this.runtime, take)
  }

  /** Where others send to, once it has joined. */
  get url(): string {
    return formatCourierUrl(this.address, this.publicKey)
  }

  /** Datagrams that came and failed a check. */
  get dropped(): number {
    return this.connection.dropped
  }

  /** Resolves once the courier has answered, with the right key if its URL names one. */
  reach({ signal }: WorkOptions = {}): Promise<void> {
    return this.connection.reach(signal)
  }

  /** Becomes a member. Gives false if it was one already, which takes no work. */
  join(options: WorkOptions = {}): Promise<boolean> {
    return this.apply(options, ({ command }) => command === Command.proveToJoin)
  }

  /** Starts a new term of membership, or the first. */
  async renew(options: WorkOptions = {}): Promise<void> {
    // A member is answered with the same 206 until a proof against it has counted, or it has lapsed.
    await this.apply(
      options,
      ({ command, timestamp }, previous) =>
        command === Command.proveToJoin || !previous || isStale(previous.timestamp, timestamp),
    )
  }

  /** Tells the courier where this member is, and gives whether mail is waiting. */
  async heartbeat({ signal }: WorkOptions = {}): Promise<boolean> {
    await this.ready(signal)
    const { command } = await this.connection.ask({
      datagrams: () => [this.connection.command(Command.heartbeat)],
      isAnswer: ({ command }) => command === Command.noMail || command === Command.mail,
      hint: 'this key is not a member',
      signal,
    })
    return command === Command.mail
  }

  /** Joins, sends heartbeats, renews, and joins again after any silence, until `close`. */
  stay(options: StayOptions = {}): void {
    this.runtime.run(() => stayMember(this, this.runtime, options))
  }

  /** Lets these keys send to this member without work. */
  allow(keys: Buffer[], options: WorkOptions = {}): Promise<void> {
    return this.changeList(keys, Command.allow, Command.allowed, options)
  }

  disallow(keys: Buffer[], options: WorkOptions = {}): Promise<void> {
    return this.changeList(keys, Command.disallow, Command.disallowed, options)
  }

  /** Encrypts a message of up to 1 MiB, and resolves once all of it is on the courier's disk. */
  async send(to: Buffer, message: Uint8Array | string, options: WorkOptions = {}): Promise<void> {
    await this.sendParcel(this.pack(to, message), options)
  }

  pack(to: Buffer, message: Uint8Array | string): Parcel {
    return new Parcel(to, message, this.runtime.random)
  }

  async sendParcel(parcel: Parcel, options: WorkOptions = {}): Promise<void> {
    await this.ready(options.signal)
    options.signal?.throwIfAborted()
    const waiting = [...parcel.pieces].reverse()
    // The first failure ends every lane.
    const ending = new AbortController()
    const { signal } = ending
    setMaxListeners(WINDOW, signal)
    const cancel = (): void => ending.abort(options.signal?.reason)
    const lane = async (most = Infinity): Promise<void> => {
      for (let piece; most-- > 0 && (piece = waiting.pop()); parcel.pieces.delete(piece)) {
        await this.submit(this.seal(parcel.to, piece), parcel.to, { ...options, signal })
      }
    }
    options.signal?.addEventListener('abort', cancel)
    try {
      // The first goes alone, and finds out whether the recipient is there and what work it takes.
      await lane(1)
      await Promise.all(Array.from({ length: Math.min(WINDOW, waiting.length) }, () => lane()))
    } catch (error) {
      ending.abort(error)
      throw error
    } finally {
      options.signal?.removeEventListener('abort', cancel)
    }
  }

  /** Sends one payload of up to 364 bytes as it is, for anyone on the way to read. */
  async sendClear(to: Buffer, payload: Uint8Array, options: WorkOptions = {}): Promise<void> {
    await this.ready(options.signal)
    // Two equal payloads in one millisecond would be one datagram.
    this.connection.advanceTimestamp()
    await this.submit(this.connection.mail(to, payload), to, options)
  }

  /** Whatever is under way rejects with ERR_CLOSED. */
  async close(): Promise<void> {
    this.runtime.stop()
    await this.prover.dismiss()
  }

  private async ready(signal?: AbortSignal): Promise<void> {
    if (!this.connection.courierKey) await this.connection.reach(signal)
  }

  private async apply(
    options: WorkOptions,
    isChallenge: (answer: Datagram, previous?: Datagram) => boolean,
  ): Promise<boolean> {
    await this.reach(options)
    const request = this.connection.command(Command.apply, this.runtime.random(SIGNATURE_BYTES))
    const isAnswer = ({ command, payload }: Datagram): boolean =>
      command === Command.member || (command === Command.proveToJoin && payload.equals(signatureOf(request)))
    const hint = 'it has no room for another member'
    return (await this.petitioner.submit({ request, isAnswer, isChallenge, hint }, options)).proved
  }

  private seal(to: Buffer, piece: Piece): Buffer {
    const now = this.runtime.now()
    if (!piece.sent || Math.abs(now - piece.sent.at) > TIME_WINDOW_MS / 2) {
      piece.sent = { datagram: this.connection.mail(to, encryptPayload(piece.plaintext, this.publicKey, to)), at: now }
    }
    return piece.sent.datagram
  }

  private async submit(request: Buffer, to: Buffer, options: WorkOptions): Promise<void> {
    const { answer } = await this.petitioner.submit(
      {
        request,
        isAnswer: ({ command, payload }) => MAIL_ANSWERS.includes(command) && payload.equals(signatureOf(request)),
        isChallenge: ({ command }) => command === Command.proveToSend,
        hint: "the recipient's queue is full",
      },
      options,
    )
    if (answer.command === Command.accepted) return
    throw new MaepError('ERR_NOT_FOUND', `${to.toString('hex')} is not a member of ${this.connection.name}.`)
  }

  /** One change at a time, because the courier takes them only in the order of their timestamps. */
  private changeList(keys: Buffer[], command: number, result: number, { signal }: WorkOptions): Promise<void> {
    const change = this.lastListChange.then(async () => {
      keys.forEach(assertKey)
      await this.ready(signal)
      for (let at = 0; at < keys.length; at += MAX_KEYS_PER_DATAGRAM) {
        await this.changeSome(keys.slice(at, at + MAX_KEYS_PER_DATAGRAM), command, result, signal)
      }
    })
    this.lastListChange = change.catch(() => {})
    return change
  }

  private async changeSome(keys: Buffer[], command: number, result: number, signal?: AbortSignal): Promise<void> {
    const { connection } = this
    const isAsked = (key: Buffer): boolean => keys.some((asked) => asked.equals(key))
    const { payload } = await connection.ask({
      datagrams: () => (connection.advanceTimestamp(), [connection.command(command, Buffer.concat(keys))]),
      isAnswer: (answer) => answer.command === result && keysIn(answer.payload)?.every(isAsked) === true,
      hint: 'this key is not a member',
      signal,
    })
    if (keysIn(payload)?.length === keys.length) return
    throw new MaepError('ERR_RATE_LIMITED', `The allow list at ${connection.name} is full.`)
  }
}
