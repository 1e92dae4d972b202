import type { Cancel } from '../../../runtime/clock.js'
import { VkRpcError } from '../errors.js'
import type { MemoryBudget } from '../memory-budget.js'
import { MAX_DATAGRAM_BYTES } from './datagram.js'
import type { UdpCounters } from './drops.js'
import type { Part } from './packet.js'
import { Receipts } from './receipts.js'

/** A message starts with its type. */
export const TYPE_BYTES = 4
/** What an assembly costs besides its bytes. The first in line is not charged, so that it can always begin. */
const ASSEMBLY_OVERHEAD_BYTES = 512

/** A message that is in pieces, or that is whole and waits for its turn. */
interface Assembly {
  readonly offset: number
  readonly length: number
  readonly firstPart: number
  readonly lastPart: number
  readonly overhead: number
  /** Gone once it is delivered. */
  bytes?: Buffer
  missingParts: number
  missingBytes: number
}

export interface InboundOwner {
  maxMessageBytes(): number
  isStranger(): boolean
  deliver(message: Buffer): void
  /** Whether a message of this type must wait for all that was sent before it. */
  keepsOrder(type: number): boolean
  /** Room has come for the parts that were refused. */
  admitted(): void
}

const broken = (what: string): VkRpcError => new VkRpcError('VKRPC_PROTOCOL', `The peer sent ${what}.`)

/**
 * The receiving half of a connection. A part is taken only when the budget has room for every byte up to the end of
 * its message, gaps included. So whatever was acknowledged can be finished, however full the budget gets.
 */
export class Inbound {
  readonly receipts = new Receipts()
  /** Taken from the budget, for messages that are not yet delivered. */
  reservedBytes = 0
  private reservedUpTo = 0
  /** The part of `reservedBytes` that assemblies hold. */
  private allocatedBytes = 0
  /** The offset of the first missing part. */
  private nextOffset = 0
  /** By the number of their first part. They stay until the receipts have passed them. */
  private readonly assemblies = new Map<number, Assembly>()
  /** The one that the first missing part lies in, past its start. */
  private current?: Assembly
  private stopWaiting?: Cancel
  private cleared = false

  constructor(
    private readonly budget: MemoryBudget,
    private readonly counters: UdpCounters,
    private readonly owner: InboundOwner,
  ) {}

  get isWaitingForRoom(): boolean {
    return this.stopWaiting !== undefined
  }

  /** Throws a `VkRpcError` if the connection cannot go on. */
  take(part: Part): void {
    const { receipts } = this
    if (receipts.has(part.number)) {
      this.counters.duplicateParts++
      return receipts.confirm(part.number)
    }
    if (!receipts.inWindow(part.number)) return this.counters.drop('beyond-window')
    receipts.noteSent(part.number)
    const firstPart = part.number - part.prevParts
    const length = part.prevLength + part.bytes.length + part.nextLength
    let assembly = this.assemblies.get(firstPart)
    if (!assembly) {
      this.checkStart(part, length)
      if (!this.reserve(part, length)) return this.counters.drop('no-memory')
      if (this.allocatedBytes + length > this.reservedBytes) throw broken('messages whose offsets overlap')
      const isWhole = length === part.bytes.length
      if (isWhole && (part.number === receipts.next || !this.owner.keepsOrder(part.bytes.readUInt32LE()))) {
        receipts.add(part.number, length)
        this.deliver(part.bytes)
        return this.advance()
      }
      const overhead = firstPart === receipts.next ? 0 : ASSEMBLY_OVERHEAD_BYTES
      if (overhead > 0 && !this.budget.admit(overhead)) return this.counters.drop('no-memory')
      assembly = this.startAssembly(part, length, overhead)
    }
    this.fill(assembly, part, length)
    receipts.add(part.number, part.bytes.length)
    if (assembly.missingParts === 0 && !this.owner.keepsOrder(assembly.bytes!.readUInt32LE())) this.finish(assembly)
    this.advance()
  }

  /** Unreliable messages pass through the budget too, so that they cannot get around a server that is full. */
  takeUnreliable(message: Buffer): void {
    if (message.length - TYPE_BYTES > this.owner.maxMessageBytes()) return this.counters.drop('length')
    if (!this.budget.admit(message.length)) return this.counters.drop('no-memory')
    this.budget.release(message.length)
    this.owner.deliver(message)
  }

  clear(): void {
    this.cleared = true
    this.stopWaiting?.()
    for (const { overhead } of this.assemblies.values()) this.budget.release(overhead)
    this.assemblies.clear()
    this.current = undefined
    this.budget.release(this.reservedBytes)
    this.reservedBytes = 0
  }

  private checkStart({ number, prevParts, offset }: Part, length: number): void {
    const limit = Math.min(this.owner.maxMessageBytes(), Math.floor(this.budget.limit / 2) - TYPE_BYTES)
    if (length - TYPE_BYTES > limit) {
      const sizes = `${length - TYPE_BYTES} bytes, and the limit is ${limit}`
      throw new VkRpcError('VKRPC_TOO_LARGE', `The peer announced a message of ${sizes}.`)
    }
    if (length < TYPE_BYTES) throw new VkRpcError('VKRPC_BAD_LENGTH', 'The peer sent a message with no type.')
    if (number - prevParts < this.receipts.next) throw broken('a part of a message that is over')
    const partsBefore = number - this.receipts.next
    const bytesBefore = offset - this.nextOffset
    if (bytesBefore < partsBefore || bytesBefore > partsBefore * MAX_DATAGRAM_BYTES) {
      throw broken(`part ${number} with an offset that it cannot have`)
    }
  }

  private reserve({ number, prevParts, prevLength, offset }: Part, length: number): boolean {
    const end = offset - prevLength + length
    const bytes = end - this.reservedUpTo
    if (bytes <= 0) return true
    if (this.stopWaiting) return false
    const isFirstInLine = number - prevParts === this.receipts.next
    // One datagram can claim a gap of megabytes.
    if (!isFirstInLine && this.owner.isStranger() && this.reservedBytes + bytes > this.owner.maxMessageBytes())
      return false
    const book = (): void => {
      this.reservedBytes += bytes
      this.reservedUpTo = end
    }
    if (this.budget.admit(bytes)) {
      book()
      return true
    }
    // Only the first message in line queues for room. It then holds none, so those who wait cannot block each other.
    if (isFirstInLine) {
      if (bytes !== length) throw broken(`part ${number} with an offset that it cannot have`)
      this.stopWaiting = this.budget.admitLater(bytes, () => {
        this.stopWaiting = undefined
        book()
        this.owner.admitted()
      })
    }
    return false
  }

  private startAssembly(
    { number, prevParts, nextParts, prevLength, offset }: Part,
    length: number,
    overhead: number,
  ): Assembly {
    const assembly = {
      offset: offset - prevLength,
      length,
      firstPart: number - prevParts,
      lastPart: number + nextParts,
      overhead,
      bytes: Buffer.alloc(length),
      missingParts: prevParts + 1 + nextParts,
      missingBytes: length,
    }
    this.allocatedBytes += length
    this.assemblies.set(assembly.firstPart, assembly)
    return assembly
  }

  private fill(assembly: Assembly, part: Part, length: number): void {
    const agrees =
      assembly.length === length &&
      assembly.offset === part.offset - part.prevLength &&
      assembly.lastPart === part.number + part.nextParts
    assembly.missingBytes -= part.bytes.length
    if (!agrees || (--assembly.missingParts === 0 && assembly.missingBytes !== 0)) {
      throw broken('parts that disagree about their message')
    }
    assembly.bytes!.set(part.bytes, part.prevLength)
  }

  /** Moves past the parts that have come, and delivers the messages whose turn that makes it. */
  private advance(): void {
    const { receipts } = this
    while (!this.cleared && receipts.has(receipts.next)) {
      const number = receipts.next
      const starting = this.assemblies.get(number)
      if (starting && (this.current || starting.offset !== this.nextOffset)) throw broken('messages that overlap')
      const assembly = (this.current ??= starting)
      this.nextOffset += receipts.advance()
      if (assembly?.lastPart !== number) continue
      if (assembly.missingParts > 0) throw broken('messages that overlap')
      this.assemblies.delete(assembly.firstPart)
      this.budget.release(assembly.overhead)
      this.current = undefined
      this.finish(assembly)
    }
  }

  private finish(assembly: Assembly): void {
    const { bytes } = assembly
    if (!bytes) return
    assembly.bytes = undefined
    this.allocatedBytes -= bytes.length
    this.deliver(bytes)
  }

  private deliver(message: Buffer): void {
    this.reservedBytes -= message.length
    this.budget.release(message.length)
    this.owner.deliver(message)
  }
}
