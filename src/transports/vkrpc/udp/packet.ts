// What a datagram says once it is decrypted: netUdpPacket.encHeader, the payload and the padding.
import { BadDatagram } from './drops.js'

/** Both ends are included. */
export interface Range {
  readonly from: number
  readonly to: number
}

/** A numbered piece of a reliable message, with where it lies in that message and in the connection's bytes. */
export interface Part {
  readonly number: number
  readonly bytes: Buffer
  readonly prevParts: number
  readonly nextParts: number
  readonly prevLength: number
  readonly nextLength: number
  readonly offset: number
}

export interface Acks {
  /** The last part of the run that starts at 0. */
  ackPrefix?: number
  ackRange?: Range
  ackSet?: number[]
}

export interface Packet extends Acks {
  /** Their numbers are consecutive. Only the first has earlier parts, and only the last has later ones. */
  parts?: readonly Part[]
  unreliable?: Buffer
}

const TIME = 1 << 9
const VERSION = 1 << 10
const ACK_PREFIX = 1 << 13
const ACK_RANGE = 1 << 14
const ACK_SET = 1 << 15
const PACKET_NUM = 1 << 20
const PACKETS_FROM = 1 << 21
const PREV_PARTS = 1 << 22
const NEXT_PARTS = 1 << 23
const PREV_LENGTH = 1 << 24
const NEXT_LENGTH = 1 << 25
const SINGLE_MESSAGE = 1 << 26
const MULTIPLE_MESSAGES = 1 << 27
const PACKET_OFFSET = 1 << 30
const WINDOW_CONTROL = 1 << 31
/** Always sent, zeros included: a Go peer crashes if the offset is left out. */
const PLACEMENT_BYTES = 24
/** These bits repeat those of the clear header. */
const SHARED_FLAGS = 0x7f

/** Version 2 brought the lengths that the memory guarantee rests on. The field has the version in each half. */
const PROTOCOL_VERSION = 2
/** The packet_num of an unreliable message, and so the first number that no part can have. */
export const UNRELIABLE = 0xffffffff
export const SIZE_PREFIX_BYTES = 4

// Bits 18 and 19 count 1 and 2 bytes of padding; bits 28 and 29 count 4 and 8.
const paddingFlags = (bytes: number): number => ((bytes & 3) << 18) | ((bytes >> 2) << 28)
const paddingOf = (flags: number): number => ((flags >> 18) & 3) | (((flags >> 28) & 3) << 2)

/** The size of header and payload, before padding. */
export function packetLength({ ackPrefix, ackRange, ackSet, parts, unreliable }: Packet): number {
  let length = 8 + (ackPrefix === undefined ? 0 : 4) + (ackRange ? 8 : 0) + (ackSet ? 4 + 4 * ackSet.length : 0)
  if (unreliable) return length + 4 + unreliable.length
  if (!parts) return length
  length += PLACEMENT_BYTES + (parts.length === 1 ? 4 : 8 + SIZE_PREFIX_BYTES * parts.length)
  for (const { bytes } of parts) length += bytes.length
  return length
}

/** Fills all of `target`, which is `packetLength` and up to 15 bytes of padding. */
export function writePacket(target: Buffer, packet: Packet, clearFlags: number): void {
  const { ackPrefix, ackRange, ackSet, parts, unreliable } = packet
  let flags = (clearFlags & SHARED_FLAGS) | VERSION
  let at = 4
  const put = (flag: number, value: number): void => {
    flags |= flag
    at = target.writeUInt32LE(value, at)
  }
  const append = (bytes: Buffer): void => {
    target.set(bytes, at)
    at += bytes.length
  }
  put(VERSION, PROTOCOL_VERSION | (PROTOCOL_VERSION << 16))
  if (ackPrefix !== undefined) put(ACK_PREFIX, ackPrefix)
  if (ackRange) for (const end of [ackRange.from, ackRange.to]) put(ACK_RANGE, end)
  if (ackSet) for (const value of [ackSet.length, ...ackSet]) put(ACK_SET, value)
  if (unreliable) {
    put(PACKET_NUM | SINGLE_MESSAGE, UNRELIABLE)
    append(unreliable)
  } else if (parts) {
    const first = parts[0]!
    const last = parts.at(-1)!
    const several = parts.length > 1
    put(several ? PACKETS_FROM | MULTIPLE_MESSAGES : PACKET_NUM | SINGLE_MESSAGE, first.number)
    if (several) put(PACKETS_FROM, parts.length)
    put(PREV_PARTS, first.prevParts)
    put(NEXT_PARTS, last.nextParts)
    put(PREV_LENGTH, first.prevLength)
    put(NEXT_LENGTH, last.nextLength)
    put(PACKET_OFFSET, first.offset % 2 ** 32)
    put(PACKET_OFFSET, Math.floor(first.offset / 2 ** 32))
    for (const { bytes } of parts) {
      if (several) put(0, bytes.length)
      append(bytes)
    }
  }
  target.fill(0, at)
  target.writeInt32LE(flags | paddingFlags(target.length - at))
}

/** Reads words from the front of some bytes, and drops the datagram where they run out. */
export class Fields {
  private at = 0

  constructor(private readonly source: Buffer) {}

  get left(): number {
    return this.source.length - this.at
  }

  word(): number {
    if (this.left < 4) throw new BadDatagram('malformed')
    return this.source.readUInt32LE((this.at += 4) - 4)
  }

  bytes(length: number): Buffer {
    if (this.left < length) throw new BadDatagram('malformed')
    return this.source.subarray(this.at, (this.at += length))
  }

  range(): Range {
    const range = { from: this.word(), to: this.word() }
    if (range.from > range.to) throw new BadDatagram('malformed')
    return range
  }

  vector<Item>(readItem: () => Item): Item[] {
    const items: Item[] = []
    for (let count = this.word(); count > 0; count--) items.push(readItem())
    return items
  }
}

/** Reads header, payload and padding. The parts are views of `text`. */
export function readPacket(text: Buffer, clearFlags: number): Packet {
  const flags = new Fields(text).word()
  if ((flags ^ clearFlags) & SHARED_FLAGS) throw new BadDatagram('undecryptable')
  const end = text.length - paddingOf(flags)
  if (end < 4) throw new BadDatagram('padding')
  for (let at = end; at < text.length; at++) if (text[at] !== 0) throw new BadDatagram('padding')

  const fields = new Fields(text.subarray(4, end))
  const optional = (flag: number): number | undefined => (flags & flag ? fields.word() : undefined)
  optional(TIME)
  const version = optional(VERSION)
  const packet: Packet = {
    ackPrefix: optional(ACK_PREFIX),
    ackRange: flags & ACK_RANGE ? fields.range() : undefined,
    ackSet: flags & ACK_SET ? fields.vector(() => fields.word()) : undefined,
    parts: undefined,
    unreliable: undefined,
  }
  if (flags & PACKET_NUM && flags & PACKETS_FROM) throw new BadDatagram('malformed')
  const first = optional(PACKET_NUM | PACKETS_FROM)
  const count = optional(PACKETS_FROM) ?? 1
  const prevParts = optional(PREV_PARTS) ?? 0
  const nextParts = optional(NEXT_PARTS) ?? 0
  const prevLength = optional(PREV_LENGTH) ?? 0
  const nextLength = optional(NEXT_LENGTH) ?? 0
  let offset = (optional(PACKET_OFFSET) ?? 0) + 2 ** 32 * (optional(PACKET_OFFSET) ?? 0)
  optional(WINDOW_CONTROL)

  if (first === undefined) {
    if (fields.left > 0) throw new BadDatagram('malformed')
    return packet
  }
  if (first === UNRELIABLE && flags & PACKET_NUM) {
    packet.unreliable = fields.bytes(fields.left)
    return packet
  }
  if (version !== undefined && version >>> 16 < PROTOCOL_VERSION) throw new BadDatagram('old-version')
  const placed =
    flags & PACKET_OFFSET &&
    Number.isSafeInteger(offset) &&
    prevParts <= first &&
    prevLength <= offset &&
    first + count + nextParts <= UNRELIABLE &&
    canHold(prevParts, prevLength) &&
    canHold(nextParts, nextLength)
  if (!placed || count === 0) throw new BadDatagram('malformed')

  const parts: Part[] = []
  for (let index = 0; index < count; index++) {
    const bytes = fields.bytes(count === 1 ? fields.left : fields.word())
    if (bytes.length === 0) throw new BadDatagram('malformed')
    const [isFirst, isLast] = [index === 0, index === count - 1]
    parts.push({
      number: first + index,
      bytes,
      prevParts: isFirst ? prevParts : 0,
      nextParts: isLast ? nextParts : 0,
      prevLength: isFirst ? prevLength : 0,
      nextLength: isLast ? nextLength : 0,
      offset,
    })
    offset += bytes.length
  }
  if (fields.left > 0) throw new BadDatagram('malformed')
  packet.parts = parts
  return packet
}

/** No part is empty, and no byte is outside a part. */
const canHold = (parts: number, bytes: number): boolean => (parts === 0 ? bytes === 0 : bytes >= parts)
