import type { Socket } from 'node:dgram'
import { isIPv6 } from 'node:net'
import { KEY_BYTES, SIGNATURE_BYTES } from '../../../crypto/sizes.js'
import { Chore } from '../../../runtime/chore.js'
import { within } from '../../../runtime/deadline.js'
import type { Runtime } from '../../../runtime/runtime.js'
import { Signal } from '../../../runtime/signal.js'
import { Timer } from '../../../runtime/timer.js'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { SECOND } from '../../../wire/limits.js'
import { formatCourierUrl, type CourierAddress } from '../address.js'
import { Command, encodeDatagram, isStale, readDatagram, signatureOf, type Datagram, type Signer } from '../datagram.js'
import { bindSocket, resolveHost } from '../socket.js'

const FIRST_ROUND_TRIP_MS = 100
const MIN_RESEND_MS = 25
const MAX_RESEND_MS = 2 * SECOND

export interface Question {
  /** What to send, at first and again after each silence. */
  datagrams(): Buffer[]
  isAnswer(datagram: Datagram): boolean
  /** What silence may mean, besides that the courier is away. */
  hint?: string
  signal?: AbortSignal
}

/** A client's socket to one courier. It signs what goes out, checks what comes in, and asks until it is answered. */
export class Connection {
  /** Each authentic datagram for us: the courier's own, and mail that it forwards. */
  readonly heard = new Signal<[Datagram]>()
  /** Datagrams that failed a check. */
  dropped = 0
  courierKey?: Buffer
  private readonly opening = new Chore(() => this.open())
  private way?: { socket: Socket; ip: string }
  private roundTripMs = FIRST_ROUND_TRIP_MS
  private lastTimestamp = 0

  constructor(
    private readonly address: CourierAddress,
    private readonly key: Signer,
    private readonly runtime: Runtime,
    private readonly timeoutMs: number,
  ) {
    runtime.signal.addEventListener('abort', () => this.closeSocket())
  }

  get name(): string {
    return formatCourierUrl({ ...this.address, courierKey: undefined })
  }

  /** Looks the host up, and has the courier show its key: mail for nobody draws a signed 404. */
  async reach(signal?: AbortSignal): Promise<void> {
    await this.opening.run()
    const probe = this.mail(this.runtime.random(KEY_BYTES), Buffer.alloc(SIGNATURE_BYTES))
    const isAnswer = ({ command, payload }: Datagram): boolean =>
      command === Command.noRecipient && payload.equals(signatureOf(probe))
    const { sender } = await this.exchange({ datagrams: () => [probe], isAnswer, signal })
    if (this.address.courierKey?.equals(sender) === false) {
      throw new MaepError(
        'ERR_UNREACHABLE',
        `${this.name} answers with the key ${sender.toString('hex')}, which is not the one in its address.`,
      )
    }
    this.courierKey = sender
  }

  mail(recipient: Buffer, payload: Uint8Array): Buffer {
    return this.sign(recipient, Command.mail, payload)
  }

  /** Only after `reach`. */
  command(command: number, payload?: Uint8Array): Buffer {
    return this.sign(this.courierKey as Buffer, command, payload)
  }

  /** The courier changes an allow list only for a timestamp that is newer than that of the last change. */
  advanceTimestamp(): void {
    this.lastTimestamp++
  }

  send(datagram: Buffer): void {
    this.way?.socket.send(datagram, this.address.port, this.way.ip)
  }

  ask(question: Question): Promise<Datagram> {
    const isAnswer = (datagram: Datagram): boolean => this.isFromCourier(datagram) && question.isAnswer(datagram)
    return this.exchange({ ...question, isAnswer })
  }

  isFromCourier({ sender, command }: Datagram): boolean {
    return command === Command.mail || this.courierKey?.equals(sender) === true
  }

  /** How long to wait for an answer after so many silences. */
  resendDelayMs(silences: number): number {
    return Math.min(MAX_RESEND_MS, Math.max(MIN_RESEND_MS, 3 * this.roundTripMs) * 1.5 ** silences)
  }

  private async exchange(question: Question): Promise<Datagram> {
    const { runtime, timeoutMs } = this
    const { hint = "this machine's clock is more than 8 minutes off", signal } = question
    const answer = Promise.withResolvers<Datagram>()
    const askedAt = runtime.now()
    let sends = 0
    const send = (): void => {
      for (const datagram of question.datagrams()) this.send(datagram)
      resend.set(this.resendDelayMs(sends++))
    }
    const resend = new Timer(runtime, send)
    const unlisten = this.heard.on((datagram) => question.isAnswer(datagram) && answer.resolve(datagram))
    const tooLate = new MaepError(
      'ERR_TIMEOUT',
      `${this.name} did not answer within ${timeoutMs / SECOND} s. It is out of reach, or ${hint}.`,
    )
    try {
      const datagram = await within(runtime, timeoutMs, () => (send(), answer.promise), { signal, tooLate })
      // After a resend nobody knows which copy was answered. A guess that is too short must still be able to grow.
      const sample = Math.min(Math.abs(runtime.now() - askedAt), sends === 1 ? MAX_RESEND_MS : 2 * this.roundTripMs + 1)
      this.roundTripMs += (sample - this.roundTripMs) / 4
      return datagram
    } finally {
      resend.clear()
      unlisten()
    }
  }

  private sign(recipient: Buffer, command: number, payload?: Uint8Array): Buffer {
    const now = this.runtime.now()
    // Timestamps never go back, unless the clock has been set back so far that the courier would drop them.
    this.lastTimestamp = isStale(this.lastTimestamp, now) ? now : Math.max(now, this.lastTimestamp)
    return encodeDatagram(this.key, { timestamp: this.lastTimestamp, recipient, command, payload })
  }

  private async open(): Promise<void> {
    try {
      const ip = await resolveHost(this.address.host)
      if (ip === this.way?.ip) return
      const socket = await bindSocket(localAddressFor(ip), 0)
      socket.on('message', (bytes, from) => {
        if (from.address === ip && from.port === this.address.port) this.runtime.run(() => this.receive(bytes))
        else this.dropped++
      })
      socket.on('error', (error) => this.runtime.log.debug({ reason: error.message }, 'a datagram was not sent'))
      this.closeSocket()
      this.way = { socket, ip }
    } catch (cause) {
      throw new MaepError('ERR_UNREACHABLE', `${this.name} cannot be reached: ${messageOf(cause)}.`, { cause })
    } finally {
      if (this.runtime.signal.aborted) this.closeSocket()
    }
  }

  private receive(bytes: Buffer): void {
    const datagram = readDatagram(bytes)
    if (typeof datagram === 'string' || !datagram.recipient.equals(this.key.publicKey)) this.dropped++
    else if (datagram.command !== Command.mail && isStale(datagram.timestamp, this.runtime.now())) this.dropped++
    else this.heard.emit(datagram)
  }

  private closeSocket(): void {
    this.way?.socket.close()
    this.way = undefined
  }
}

function localAddressFor(ip: string): string {
  if (isIPv6(ip)) return ip === '::1' ? ip : '::'
  return ip.startsWith('127.') ? '127.0.0.1' : '0.0.0.0'
}
