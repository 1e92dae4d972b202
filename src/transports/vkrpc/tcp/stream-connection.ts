import type { Cancel } from '../../../runtime/clock.js'
import type { Attach, Connection, Receiver, TransportContext } from '../connection.js'
import { invalidArgument, VkRpcError } from '../errors.js'
import type { SharedKey } from '../key.js'
import type { Agreement } from './handshake.js'
import { KeepAlive } from './keep-alive.js'
import { BATCH_BYTES, lengthOf } from './packet-writer.js'
import { PacketType, type Packet } from './packet.js'
import type { Wire } from './wire.js'

/** A server reads no more requests from a client that leaves this much of its replies unread. */
const MAX_BACKLOG_BYTES = 1024 * 1024
/** Pings and cancellations need no room in the budget: a cancellation is what makes room. */
const FREE_BODY_BYTES = 8
/** For what is queued to leave, and for the peer to hang up in turn. */
const LINGER_MS = 2000

export interface StreamParts extends TransportContext {
  wire: Wire
  agreement: Agreement
  readTimeoutMs: number
  /** A client always reads. If both sides waited for the other to, neither would. */
  side: 'client' | 'server'
  attach: Attach
}

/** A TCP or Unix connection after its handshake. */
export class StreamConnection implements Connection {
  readonly network: 'tcp' | 'unix'
  readonly remote: string
  readonly key: SharedKey | undefined
  readonly version: number
  unsentBytes = 0
  private readonly wire: Wire
  private readonly keepAlive: KeepAlive
  private readonly receiver: Receiver
  /** Room in the budget for the packet that is arriving. */
  private reserved?: number
  private heldFor?: 'memory' | 'backlog'
  private stopWaiting?: Cancel
  private isFlushDue = false
  private wasMidPacket = false

  constructor(private readonly parts: StreamParts) {
    const { wire, clock, readTimeoutMs, maxMessageBytes } = parts
    this.wire = wire
    ;({ network: this.network, remote: this.remote } = wire)
    ;({ key: this.key, version: this.version } = parts.agreement)
    this.receiver = parts.attach(this)
    this.keepAlive = new KeepAlive(clock, readTimeoutMs, {
      state: () => (this.heldFor ? 'held' : wire.reader.isMidPacket ? 'midPacket' : 'idle'),
      send: (type, body) => this.queue(type, [body]),
      fail: (reason) => wire.destroy(reason),
      heldTooLong: () =>
        this.heldFor === 'memory'
          ? new VkRpcError('VKRPC_OVERLOADED', 'The memory budget has had no room for the next message for too long.')
          : new VkRpcError('VKRPC_PEER_SILENT', 'The peer has stopped reading.'),
    })
    wire.reader.maxBodyBytes = Math.min(maxMessageBytes, this.receiver.maxMessageBytes ?? Infinity)
    wire.onData = this.read
    wire.onEnd = this.finish
    if (wire.endedBy) this.finish(wire.endedBy)
    else this.read()
  }

  send(type: number, parts: readonly Buffer[]): void {
    if (type === PacketType.ping || type === PacketType.pong) throw invalidArgument('Ping and pong are reserved types.')
    if (this.version === 0 && lengthOf(parts) % 4 !== 0)
      throw invalidArgument('This connection is of version 0, which carries only multiples of 4 bytes.')
    this.queue(type, parts)
  }

  close(reason?: VkRpcError): Promise<void> {
    if (reason) this.wire.destroy(reason)
    else this.wire.end(new VkRpcError('VKRPC_CLOSED', 'This side closed the connection.'))
    return this.wire.closed
  }

  private queue(type: number, parts: readonly Buffer[]): void {
    const { writer, endedBy } = this.wire
    if (endedBy) return
    const before = writer.pendingBytes
    writer.add(type, parts)
    this.parts.budget.take(writer.pendingBytes - before)
    this.unsentBytes += writer.pendingBytes - before
    if (writer.pendingBytes >= BATCH_BYTES) return this.flush()
    if (this.isFlushDue) return
    this.isFlushDue = true
    process.nextTick(this.flushWhenDue)
  }

  private readonly flushWhenDue = (): void => {
    this.isFlushDue = false
    this.flushUnlessBlocked()
  }

  /** Behind a write that waits, a batch goes on filling: many small ones would each cost far more than their bytes. */
  private flushUnlessBlocked(): void {
    if (this.wire.socket.writableLength === 0) this.flush()
  }

  private flush(): void {
    const { writer, socket } = this.wire
    const bytes = writer.pendingBytes
    // Node calls back for every write, also for one that fails.
    if (bytes > 0) socket.write(writer.flush(), () => this.written(bytes))
  }

  private written(bytes: number): void {
    this.unsentBytes -= bytes
    this.parts.budget.release(bytes)
    this.keepAlive.noteWritten()
    if (!this.isFlushDue) this.flushUnlessBlocked()
    if (this.heldFor === 'backlog' && !this.isBackedUp) this.resume()
  }

  private get isBackedUp(): boolean {
    const { side, budget } = this.parts
    if (side === 'client' || this.unsentBytes === 0) return false
    return this.unsentBytes > MAX_BACKLOG_BYTES || !budget.fits(BATCH_BYTES)
  }

  private readonly read = (): void => {
    let progressed = !this.wasMidPacket
    try {
      for (let packet; (packet = this.nextPacket()); progressed = true) {
        const { type, body } = packet
        if (type === PacketType.ping || type === PacketType.pong) this.keepAlive.receive(type, body)
        else this.receiver.message(type, body)
      }
    } catch (error) {
      if (!(error instanceof VkRpcError)) throw error
      this.wire.destroy(error)
    }
    if (progressed) this.keepAlive.noteProgress()
    this.wasMidPacket = this.wire.reader.isMidPacket
  }

  private nextPacket(): Packet | undefined {
    const { reader, endedBy } = this.wire
    const { budget } = this.parts
    if (endedBy || this.heldFor) return undefined
    if (this.reserved === undefined) {
      const length = reader.announced()
      if (length === undefined) return undefined
      if (this.isBackedUp) return this.hold('backlog')
      if (length <= FREE_BODY_BYTES) return reader.take()
      if (!budget.admit(length)) return this.waitForRoom(length)
      this.reserved = length
    }
    const packet = reader.take()
    if (packet) this.releaseReserved()
    return packet
  }

  private waitForRoom(length: number): undefined {
    this.stopWaiting = this.parts.budget.admitLater(length, () => {
      this.reserved = length
      this.resume()
    })
    return this.hold('memory')
  }

  private hold(reason: 'memory' | 'backlog'): undefined {
    this.heldFor = reason
    this.wire.socket.pause()
    return undefined
  }

  private resume(): void {
    this.heldFor = undefined
    this.wasMidPacket = false
    this.wire.socket.resume()
    this.read()
  }

  private releaseReserved(): void {
    if (this.reserved !== undefined) this.parts.budget.release(this.reserved)
    this.reserved = undefined
  }

  private readonly finish = (reason: VkRpcError): void => {
    const { socket, closed, reader } = this.wire
    this.keepAlive.stop()
    this.stopWaiting?.()
    // A handler that runs on keeps this connection, and would keep a half-read message with it.
    reader.discard()
    this.releaseReserved()
    this.flush()
    // Reading on, and dropping what comes, keeps the system from resetting the connection before the peer has read.
    socket.resume().end()
    void closed.then(this.parts.clock.after(LINGER_MS, () => socket.destroy()))
    this.receiver.closed(reason)
  }
}
