import { Congestion } from './congestion.js'
import type { UdpCounters } from './drops.js'
import { SIZE_PREFIX_BYTES, UNRELIABLE, type Acks, type Part, type Range } from './packet.js'
import { MAX_RESEND_RANGES, WINDOW_PARTS } from './receipts.js'

/** As in Go. */
export const MAX_PART_BYTES = 996
/** With a size prefix for each part. It is what an Ethernet frame leaves beside the longest headers and acks. */
const MAX_PAYLOAD_BYTES = 1092
/** What a waiting message costs besides its bytes, which for small ones is most of it. */
const MESSAGE_OVERHEAD_BYTES = 384
/** More than the parts of a message of 4 GiB. */
const RESERVED_NUMBERS = 2 ** 23

interface SentPart extends Part {
  state: 'due' | 'flying' | 'acked'
  sentAt: number
  tries: number
  /** A probe has been sent since this copy was. */
  wasProbed: boolean
}

interface QueuedMessage {
  readonly bytes: Buffer
  later?: QueuedMessage
}

const costOf = (part: Part): number => SIZE_PREFIX_BYTES + part.bytes.length

/** The sending half of a connection: cuts messages into parts, packs them, and keeps each until it is acknowledged. */
export class Outbound {
  /** Bytes of messages that the peer has not acknowledged, sent or not. */
  pendingBytes = 0
  /** The memory that messages hold, which each does until the window has left it behind. */
  heldBytes = 0
  /** All parts below this are acknowledged. */
  base = 0
  /** The number of the next part to be cut. */
  private top = 0
  private sentUpTo = 0
  /** No part below this is due. */
  private dueFrom = 0
  private flyingBytes = 0
  private isProbeAnswered = true
  private readonly window = new Map<number, SentPart>()
  private readonly congestion = new Congestion()
  private first?: QueuedMessage
  private last?: QueuedMessage
  /** How much of `first` has been cut, and how much of all messages. */
  private cutOfMessage = 0
  private cutInAll = 0

  constructor(private readonly counters: UdpCounters) {}

  get hasFlying(): boolean {
    return this.flyingBytes > 0
  }

  get timeoutMs(): number {
    return this.congestion.timeoutMs
  }

  /** Numbers do not wrap, and the highest marks an unreliable message. */
  get isExhausted(): boolean {
    return this.top > UNRELIABLE - RESERVED_NUMBERS
  }

  push(bytes: Buffer): void {
    const message = { bytes }
    if (this.first) this.last!.later = message
    else this.first = message
    this.last = message
    this.pendingBytes += bytes.length
    this.heldBytes += bytes.length + MESSAGE_OVERHEAD_BYTES
  }

  /** The payload of one datagram, lost parts before new ones, or nothing if none is due or the windows are full. */
  takeParts(now: number): Part[] | undefined {
    if (this.flyingBytes >= this.congestion.windowBytes) return undefined
    this.dueFrom = Math.max(this.dueFrom, this.base)
    while (this.dueFrom < this.top && this.window.get(this.dueFrom)!.state !== 'due') this.dueFrom++
    const parts: Part[] = []
    for (let room = MAX_PAYLOAD_BYTES; ; this.dueFrom++) {
      const part = this.dueFrom < this.top ? this.window.get(this.dueFrom) : this.cut()
      // Two parts of one message never share a datagram.
      if (part?.state !== 'due' || costOf(part) > room || (part.prevParts > 0 && parts.length > 0)) break
      room -= costOf(part)
      this.flyingBytes += costOf(part)
      if (part.tries++ > 0) this.counters.partsResent++
      part.state = 'flying'
      part.sentAt = now
      part.wasProbed = false
      parts.push(part)
    }
    this.sentUpTo = Math.max(this.sentUpTo, this.dueFrom)
    return parts.length > 0 ? parts : undefined
  }

  /** Numbers that were never sent are ignored. */
  acknowledge({ ackPrefix, ackRange, ackSet }: Acks, now: number): void {
    const wasFlying = this.flyingBytes
    let latestSentAt = -Infinity
    const settle = (part: SentPart): void => {
      if (part.state === 'acked') return
      if (part.state === 'flying') this.flyingBytes -= costOf(part)
      // An ack that a second copy or a probe may have drawn says nothing of the round trip.
      if (part.tries === 1 && !part.wasProbed) latestSentAt = Math.max(latestSentAt, part.sentAt)
      part.state = 'acked'
      this.pendingBytes -= part.bytes.length
      this.isProbeAnswered = true
    }
    if (ackPrefix !== undefined && ackPrefix < this.sentUpTo) this.forEachSent({ from: 0, to: ackPrefix }, settle)
    if (ackRange && ackRange.to < this.sentUpTo) this.forEachSent(ackRange, settle)
    if (ackSet) for (const number of ackSet) this.forEachSent({ from: number, to: number }, settle)
    for (let part = this.window.get(this.base); part?.state === 'acked'; part = this.window.get(this.base)) {
      this.window.delete(this.base++)
      if (part.nextParts === 0) this.heldBytes -= part.prevLength + part.bytes.length + MESSAGE_OVERHEAD_BYTES
    }
    if (latestSentAt > -Infinity) this.congestion.measure(Math.max(0, now - latestSentAt))
    this.congestion.acked(wasFlying - this.flyingBytes, wasFlying)
  }

  /** A request that crossed the last copy of a part does not get another. */
  resend(ranges: readonly Range[], now: number): void {
    for (const range of ranges.slice(0, MAX_RESEND_RANGES)) {
      this.forEachSent(range, (part) => {
        if (part.tries === 1 || Math.abs(now - part.sentAt) >= this.congestion.roundTripMs) this.lose(part)
      })
    }
  }

  /**
   * Deals with the parts that are overdue, and gives the time until it should be called again. Often only an ack is
   * missing: Go skips one whenever it has just sent something else. So at first one part is repeated as a `probe`, to
   * draw an ack or to show the peer its gaps, and what that does not settle is lost.
   */
  expire(now: number): { waitMs: number; probe?: Part } {
    const { timeoutMs } = this.congestion
    // Absolute, so that a clock that is set back delays nothing.
    const leftOf = ({ sentAt }: SentPart): number => timeoutMs - Math.abs(now - sentAt)
    const flying = [...this.window.values()].filter(({ state }) => state === 'flying')
    const unsettled = flying.filter(({ wasProbed }) => wasProbed)
    if (unsettled.length > 0) {
      for (const part of unsettled) this.lose(part)
      if (!this.isProbeAnswered) this.congestion.stalled()
      return { waitMs: this.congestion.timeoutMs }
    }
    const waitMs = Math.min(timeoutMs, ...flying.map(leftOf))
    if (waitMs > 0) return { waitMs }
    for (const part of flying) part.wasProbed = true
    this.isProbeAnswered = false
    this.counters.partsResent++
    this.congestion.backOff()
    return { waitMs: timeoutMs, probe: flying.at(-1) }
  }

  clear(): void {
    this.window.clear()
    this.first = this.last = undefined
    this.base = this.top
    this.pendingBytes = this.heldBytes = this.flyingBytes = 0
  }

  private forEachSent({ from, to }: Range, visit: (part: SentPart) => void): void {
    const last = Math.min(to, this.sentUpTo - 1)
    for (let number = Math.max(from, this.base); number <= last; number++) visit(this.window.get(number)!)
  }

  private lose(part: SentPart): void {
    if (part.state !== 'flying') return
    part.state = 'due'
    this.flyingBytes -= costOf(part)
    this.dueFrom = Math.min(this.dueFrom, part.number)
    this.congestion.lost(part.number, this.sentUpTo)
  }

  private cut(): SentPart | undefined {
    if (!this.first || this.top - this.base >= WINDOW_PARTS) return undefined
    const message = this.first.bytes
    const start = this.cutOfMessage
    const end = Math.min(message.length, start + MAX_PART_BYTES)
    const part: SentPart = {
      number: this.top++,
      bytes: message.length <= MAX_PART_BYTES ? message : message.subarray(start, end),
      prevParts: start / MAX_PART_BYTES,
      nextParts: Math.ceil((message.length - end) / MAX_PART_BYTES),
      prevLength: start,
      nextLength: message.length - end,
      offset: this.cutInAll,
      state: 'due',
      sentAt: 0,
      tries: 0,
      wasProbed: false,
    }
    this.window.set(part.number, part)
    this.cutInAll += end - start
    this.cutOfMessage = end < message.length ? end : 0
    if (end === message.length) this.first = this.first.later
    if (!this.first) this.last = undefined
    return part
  }
}
