// MAEP's carrier packets as messages of a type of our own, on a connection that carries no RPC.
import { digest } from '../../../crypto/digest.js'
import { KIB } from '../../../wire/limits.js'
import { MAX_UNSENT_BYTES } from '../../carrier/outlet.js'
import { PacketType } from '../../carrier/packets.js'
import type { Pipe, PipeSink } from '../../carrier/pipes.js'
import type { Connection, Receiver } from '../connection.js'
import { VkRpcError } from '../errors.js'
import { SharedKey } from '../key.js'

/** "MAEP" on the wire. The body is `number:#` and a packet. */
export const CARRIER_MESSAGE = 0x5045414d
export const MAX_PACKET_BYTES = 32 * KIB
const NUMBER_BYTES = 4
/** What waits for its turn costs at least this, however short it is. */
const MIN_WAITING_BYTES = 256
/** Enough for the parts of one hello. */
const MAX_WAITING_BEFORE_HELLO = 2 * MAX_PACKET_BYTES

/**
 * Anyone with the listener's card can make this key, as a guest with an invite must. So it protects nothing: it gets
 * through VK RPC's set-up, and the carrier then proves both identities and encrypts.
 */
export function carrierKey(listenerIdentity: Buffer): SharedKey {
  return new SharedKey(Buffer.concat([Buffer.from('MAEP'), digest('MAEP-v2-vkrpc-carrier', listenerIdentity)]))
}

/** Numbers its packets, because UDP delivers messages as they complete and the carrier needs them in order. */
export class CarrierPipe implements Pipe, Receiver {
  readonly maxMessageBytes = NUMBER_BYTES + MAX_PACKET_BYTES
  private readonly sink: PipeSink
  private sent = 0
  private wanted = 0
  private readonly waiting = new Map<number, Buffer>()
  private waitingBytes = 0
  /** Neither side sends its hello to a peer that has not proved its identity, and a refused peer is cut off. */
  isStranger = true
  private isSinkBusy = false

  constructor(
    private readonly connection: Connection,
    sinkFor: (pipe: Pipe) => PipeSink,
  ) {
    this.sink = sinkFor(this)
  }

  send(packet: Uint8Array): void {
    if (this.connection.unsentBytes > MAX_UNSENT_BYTES) return this.fail('The peer has stopped taking packets.')
    this.isStranger &&= packet[0] !== PacketType.hello
    const number = Buffer.allocUnsafe(NUMBER_BYTES)
    number.writeUInt32LE(this.sent++ >>> 0)
    this.connection.send(CARRIER_MESSAGE, [number, Buffer.from(packet.buffer, packet.byteOffset, packet.length)])
  }

  close(): Promise<void> {
    return this.connection.close()
  }

  message(type: number, body: Buffer): void {
    if (type !== CARRIER_MESSAGE || body.length <= NUMBER_BYTES) return this.fail('A message is no carrier packet.')
    const number = body.readUInt32LE()
    if (this.waiting.has(number)) return this.fail('A carrier packet came twice.')
    this.waiting.set(number, body.subarray(NUMBER_BYTES))
    this.waitingBytes += costOf(body.length - NUMBER_BYTES)
    this.handOver()
    if (this.waitingBytes > (this.isStranger ? MAX_WAITING_BEFORE_HELLO : MAX_UNSENT_BYTES))
      this.fail('Too many carrier packets wait for their turn.')
  }

  closed(): void {
    this.waiting.clear()
    this.sink.closed()
  }

  private handOver(): void {
    for (let packet; !this.isSinkBusy && (packet = this.waiting.get(this.wanted));) {
      this.waiting.delete(this.wanted)
      this.waitingBytes -= costOf(packet.length)
      this.wanted = (this.wanted + 1) >>> 0
      const busy = this.sink.receive(packet)
      this.isSinkBusy = busy !== undefined
      busy?.then(this.resume, this.resume)
    }
  }

  private readonly resume = (): void => {
    this.isSinkBusy = false
    this.handOver()
  }

  private fail(why: string): void {
    void this.connection.close(new VkRpcError('VKRPC_PROTOCOL', why))
  }
}

function costOf(bytes: number): number {
  return Math.max(bytes, MIN_WAITING_BYTES)
}
