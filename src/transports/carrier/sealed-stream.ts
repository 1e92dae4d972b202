import type { Runtime } from '../../runtime/runtime.js'
import { Timer } from '../../runtime/timer.js'
import { Reassembler, splitFrame } from '../../wire/fragments.js'
import { MAX_FRAME_BYTES, MAX_HELLO_BYTES, MIB, SECOND } from '../../wire/limits.js'
import { PROOF_BYTES, type Agreement } from './handshake.js'
import type { Outlet } from './outlet.js'
import { openPacket, PacketType, SEAL_OVERHEAD_BYTES, sealPacket, type Packet } from './packets.js'
import type { Pipes } from './pipes.js'
import { Resender, WINDOW_PACKETS } from './resender.js'

/** A lossy pipe has no connection whose end would show. A ping finds a dead peer, and keeps a NAT's mapping. */
const PING_INTERVAL_MS = 20 * SECOND
const MAX_SIGNED_HELLO_BYTES = PROOF_BYTES + MAX_HELLO_BYTES

export interface StreamParts {
  runtime: Runtime
  pipes: Pick<Pipes, 'maxPacketBytes' | 'lossy'>
  outlet: Outlet
  agreement: Agreement
  onHello(signed: Buffer): void
  onFrame(frame: Buffer): void
  /** The peer has said goodbye, has stopped answering, or has broken the protocol. */
  onEnd(): void
}

/** One hello and then frames, in each direction: cut to the pipe's size, sealed, and handed over once and in order. */
export class SealedStream {
  private sent = 0
  private wanted = 0
  private hasHello = false
  private isStopped = false
  /** Packets come in order here, so one message at most is unfinished. Until the hello, it can be no larger. */
  private reassembler = new Reassembler({
    maxFrameBytes: MAX_SIGNED_HELLO_BYTES,
    maxFramesPerSender: 1,
    maxBytesPerSender: 3 * MAX_SIGNED_HELLO_BYTES,
  })
  private readonly early = new Map<number, Packet>()
  private readonly resender?: Resender
  private readonly ping: Timer

  constructor(private readonly parts: StreamParts) {
    const { runtime, pipes, outlet } = parts
    this.ping = new Timer(runtime, () => {
      this.ping.set(PING_INTERVAL_MS)
      this.sendNumbered(PacketType.ping)
    })
    if (!pipes.lossy) return
    this.resender = new Resender(
      runtime,
      (packet) => outlet.send(packet),
      () => parts.onEnd(),
    )
    this.ping.set(PING_INTERVAL_MS)
  }

  send(type: typeof PacketType.hello | typeof PacketType.frame, message: Uint8Array): void {
    const fragmentBytes = this.parts.pipes.maxPacketBytes - SEAL_OVERHEAD_BYTES
    for (const fragment of splitFrame(message, fragmentBytes, this.sent >>> 0)) this.sendNumbered(type, fragment)
  }

  receive(bytes: Buffer): void {
    const packet = openPacket(this.parts.agreement.receiveKey, bytes)
    if (packet?.type === PacketType.goodbye) return this.parts.onEnd()
    if (!this.resender) return packet?.number === this.wanted ? this.take(packet) : this.parts.onEnd()
    // Anyone can send a datagram in the peer's name, so a bad one ends nothing.
    if (!packet || packet.type === PacketType.challenge) return
    if (packet.type === PacketType.ack) return this.resender.acknowledged(packet.number)
    // Until the hello, no more is kept than a hello can fill.
    const room = this.hasHello ? WINDOW_PACKETS : Math.min(WINDOW_PACKETS, MAX_SIGNED_HELLO_BYTES / bytes.length + 1)
    if (packet.number >= this.wanted && packet.number < this.wanted + room) this.early.set(packet.number, packet)
    for (let next; !this.isStopped && (next = this.early.get(this.wanted));) this.take(next)
    this.parts.outlet.send(this.seal(PacketType.ack, this.wanted))
  }

  stop(): void {
    this.isStopped = true
    this.resender?.stop()
    this.ping.clear()
    // An address that has sent only an `open` may be a forged one.
    if (this.sent > 0 || this.wanted > 0) this.parts.outlet.send(this.seal(PacketType.goodbye, 0))
  }

  private take({ type, content }: Packet): void {
    this.early.delete(this.wanted++)
    if (type === PacketType.ping) return
    if (type !== (this.hasHello ? PacketType.frame : PacketType.hello)) return this.parts.onEnd()
    const message = this.reassembler.add('', content, this.parts.runtime.now())
    if (!message) return
    if (this.hasHello) return this.parts.onFrame(message)
    this.hasHello = true
    this.reassembler = new Reassembler({
      maxFrameBytes: MAX_FRAME_BYTES,
      maxFramesPerSender: 1,
      maxBytesPerSender: 3 * MIB,
    })
    this.parts.onHello(message)
  }

  private sendNumbered(type: number, content?: Buffer): void {
    if (this.isStopped) return
    const number = this.sent++
    const packet = this.seal(type, number, content)
    if (this.resender) this.resender.add(number, packet)
    else this.parts.outlet.send(packet)
  }

  private seal(type: number, number: number, content?: Buffer): Buffer {
    return sealPacket(this.parts.agreement.sendKey, type, number, content)
  }
}
