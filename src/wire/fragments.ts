// The one way in which a frame is cut up for a carrier with small packets. Each packet is
// `u32 frame id || u16 index || u16 count || part`, big-endian. Packets may come in any order, and more than once.
import { MaepError } from './errors.js'
import { MAX_FRAME_BYTES, MIB, MINUTE } from './limits.js'

export const FRAGMENT_HEADER_BYTES = 8
const MAX_FRAGMENTS = 0xffff
/** What keeping a part costs besides its bytes, so that tiny parts cannot slip under the byte limits. */
const PART_OVERHEAD_BYTES = 128

export interface Fragment {
  id: number
  index: number
  count: number
  part: Uint8Array
}

export interface ReassemblyLimits {
  maxFrameBytes: number
  /** Unfinished frames of one sender. Beyond either, its oldest is dropped. */
  maxFramesPerSender: number
  maxBytesPerSender: number
  /** For all senders together. Beyond it, the oldest frame of all is dropped. */
  maxBytes: number
  /** How long a frame is kept after its latest part. */
  maxAgeMs: number
}

export const DEFAULT_REASSEMBLY_LIMITS: ReassemblyLimits = {
  maxFrameBytes: MAX_FRAME_BYTES,
  maxFramesPerSender: 64,
  maxBytesPerSender: 4 * MIB,
  maxBytes: 64 * MIB,
  maxAgeMs: 10 * MINUTE,
}

/** `id` is a u32 that the sender has not used lately. A random one will do. */
export function splitFrame(frame: Uint8Array, maxPacketBytes: number, id: number): Buffer[] {
  const partBytes = maxPacketBytes - FRAGMENT_HEADER_BYTES
  const count = Math.max(1, Math.ceil(frame.length / partBytes))
  if (partBytes < 1 || count > MAX_FRAGMENTS) {
    throw new MaepError(
      'ERR_PAYLOAD_TOO_LARGE',
      `${frame.length} bytes do not fit ${MAX_FRAGMENTS} packets of ${maxPacketBytes}.`,
    )
  }
  return Array.from({ length: count }, (_, index) => {
    const part = frame.subarray(index * partBytes, (index + 1) * partBytes)
    const packet = Buffer.allocUnsafe(FRAGMENT_HEADER_BYTES + part.length)
    packet.writeUInt32BE(id)
    packet.writeUInt16BE(index, 4)
    packet.writeUInt16BE(count, 6)
    packet.set(part, FRAGMENT_HEADER_BYTES)
    return packet
  })
}

/** Undefined for a packet that is no fragment. */
export function readFragment(packet: Uint8Array): Fragment | undefined {
  if (packet.length < FRAGMENT_HEADER_BYTES) return undefined
  const view = new DataView(packet.buffer, packet.byteOffset, FRAGMENT_HEADER_BYTES)
  const [index, count] = [view.getUint16(4), view.getUint16(6)]
  return index < count
    ? { id: view.getUint32(0), index, count, part: packet.subarray(FRAGMENT_HEADER_BYTES) }
    : undefined
}

interface Unfinished {
  readonly sender: string
  readonly id: number
  readonly count: number
  readonly parts: Map<number, Uint8Array>
  bytes: number
  touchedAt: number
}

/** Puts frames together again, within fixed bounds. What it drops is sent again by the retry above it. */
export class Reassembler {
  private readonly limits: ReassemblyLimits
  /** Least recently added to first, as is each sender's own map. */
  private readonly all = new Set<Unfinished>()
  private readonly senders = new Map<string, { frames: Map<number, Unfinished>; cost: number }>()
  private cost = 0

  constructor(
    limits: Partial<ReassemblyLimits> = {},
    /** Told of each frame that is given up on, for a carrier that keeps its parts on disk as well. */
    private readonly onDropped: (sender: string, id: number) => void = () => {},
  ) {
    this.limits = { ...DEFAULT_REASSEMBLY_LIMITS, ...limits }
  }

  /** How many frames still lack a part. */
  get unfinished(): number {
    return this.all.size
  }

  /** Gives the frame that this packet completes, if it completes one. `sender` must have been authenticated. */
  add(sender: string, packet: Uint8Array, now: number): Buffer | undefined {
    const fragment = readFragment(packet)
    if (!fragment || fragment.part.length > this.limits.maxFrameBytes) return undefined
    if (fragment.count === 1) return Buffer.from(fragment.part)
    this.expire(now)
    const { id, index, count, part } = fragment
    const frame = this.senders.get(sender)?.frames.get(id) ?? {
      sender,
      id,
      count,
      parts: new Map<number, Uint8Array>(),
      bytes: 0,
      touchedAt: now,
    }
    if (frame.count !== count || frame.parts.has(index)) return undefined

    this.forget(frame)
    // A copy, because the packet may be a small view of a large buffer.
    frame.parts.set(index, new Uint8Array(part))
    frame.bytes += part.length
    frame.touchedAt = now
    if (frame.bytes > this.limits.maxFrameBytes) return void this.onDropped(sender, id)
    if (frame.parts.size === count)
      return Buffer.concat(Array.from({ length: count }, (_, at) => frame.parts.get(at) as Uint8Array))
    this.keep(frame)
    return undefined
  }

  expire(now: number): void {
    for (const frame of this.all) {
      if (now - frame.touchedAt < this.limits.maxAgeMs) break
      this.drop(frame)
    }
  }

  private keep(frame: Unfinished): void {
    const { maxFramesPerSender, maxBytesPerSender, maxBytes } = this.limits
    const own = this.senders.get(frame.sender) ?? { frames: new Map<number, Unfinished>(), cost: 0 }
    this.senders.set(frame.sender, own)
    own.frames.set(frame.id, frame)
    own.cost += costOf(frame)
    this.all.add(frame)
    this.cost += costOf(frame)
    for (const oldest of own.frames.values()) {
      if (own.frames.size <= maxFramesPerSender && own.cost <= maxBytesPerSender) break
      this.drop(oldest)
    }
    for (const oldest of this.all) {
      if (this.cost <= maxBytes) break
      this.drop(oldest)
    }
  }

  private drop(frame: Unfinished): void {
    this.forget(frame)
    this.onDropped(frame.sender, frame.id)
  }

  private forget(frame: Unfinished): void {
    const own = this.senders.get(frame.sender)
    if (!own || !this.all.delete(frame)) return
    own.frames.delete(frame.id)
    own.cost -= costOf(frame)
    this.cost -= costOf(frame)
    if (own.frames.size === 0) this.senders.delete(frame.sender)
  }
}

function costOf(frame: Unfinished): number {
  return frame.bytes + frame.parts.size * PART_OVERHEAD_BYTES
}
