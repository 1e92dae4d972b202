import type { Cancel, Clock } from '../../../runtime/clock.js'
import { VkRpcError } from '../errors.js'
import { PacketType } from './packet.js'

const PING_BYTES = 8
/** A peer may have one ping open. One that has this many is flooding us, and reads none of the answers. */
const MAX_UNSENT_PONGS = 16

interface Watched {
  /** `held` means that this side has stopped reading. */
  state(): 'idle' | 'midPacket' | 'held'
  send(type: number, body: Buffer): void
  fail(reason: VkRpcError): void
  heldTooLong(): VkRpcError
}

/** The read time-out, with its pings and pongs. It keeps one timer, which packets do not touch. */
export class KeepAlive {
  private since: number
  private cancel: Cancel
  private lastPing = 0n
  private awaitsPong = false
  private unsentPongs = 0
  private wasHeld = false

  constructor(
    private readonly clock: Clock,
    private readonly timeoutMs: number,
    private readonly watched: Watched,
  ) {
    this.since = clock.now()
    this.cancel = clock.after(timeoutMs, this.check)
  }

  /** A packet has begun or ended. */
  noteProgress(): void {
    this.since = this.clock.now()
    this.wasHeld = false
  }

  noteWritten(): void {
    this.unsentPongs = 0
    if (this.watched.state() === 'held') this.noteProgress()
  }

  /** Takes a ping or a pong, and throws for one that breaks the rules. */
  receive(type: number, body: Buffer): void {
    if (body.length !== PING_BYTES)
      throw new VkRpcError('VKRPC_BAD_LENGTH', `A ping or pong has ${body.length} bytes, and must have ${PING_BYTES}.`)
    if (type === PacketType.ping) {
      if (++this.unsentPongs > MAX_UNSENT_PONGS)
        throw new VkRpcError('VKRPC_PROTOCOL', 'The peer sends pings without waiting for the pongs.')
      return this.watched.send(PacketType.pong, body)
    }
    if (!this.awaitsPong || body.readBigUInt64LE() !== this.lastPing)
      throw new VkRpcError('VKRPC_UNEXPECTED_PONG', 'The peer sent a pong that answers no ping of ours.')
    this.awaitsPong = false
  }

  stop(): void {
    this.cancel()
  }

  private readonly check = (): void => {
    const leftMs = Math.min(this.since + this.timeoutMs - this.clock.now(), this.timeoutMs)
    this.cancel = this.clock.after(leftMs > 0 ? leftMs : this.timeoutMs, this.check)
    if (leftMs > 0) return
    const state = this.watched.state()
    const seconds = this.timeoutMs / 1000
    if (state === 'held') {
      if (this.wasHeld) this.watched.fail(this.watched.heldTooLong())
      this.wasHeld = true
    } else if (state === 'midPacket') {
      this.watched.fail(new VkRpcError('VKRPC_PEER_SILENT', `The peer did not finish a packet within ${seconds} s.`))
    } else if (this.awaitsPong) {
      this.watched.fail(new VkRpcError('VKRPC_PEER_SILENT', `The peer did not answer a ping within ${seconds} s.`))
    } else this.ping()
  }

  private ping(): void {
    const body = Buffer.allocUnsafe(PING_BYTES)
    body.writeBigUInt64LE(++this.lastPing)
    this.awaitsPong = true
    this.watched.send(PacketType.ping, body)
  }
}
