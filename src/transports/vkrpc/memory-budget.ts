import type { Cancel } from '../../runtime/clock.js'

/** What a message may keep alive besides itself: its packet's header, checksum and padding. */
const SLACK_BYTES = 64
/** Node's pool is quick, but a buffer from it keeps 8 KiB alive. It serves only while little is held. */
const MAX_POOLED_BYTES = 256 * 1024

interface Waiter {
  bytes: number
  admitted: () => void
}

/**
 * Counts the bytes that a server holds for its peers: messages that are arriving, requests that are running, and
 * replies that have not left. What arrives may fill half, so that there is room to answer what was let in.
 */
export class MemoryBudget {
  private held = 0
  private highest = 0
  private waking = false
  private readonly waiters = new Set<Waiter>()

  constructor(readonly limit: number) {}

  get used(): number {
    return this.held
  }

  get peak(): number {
    return this.highest
  }

  /** Takes room for an incoming message, unless there is none or others are waiting for it. */
  admit(bytes: number): boolean {
    if (this.waiters.size > 0 || !this.admits(bytes)) return false
    this.take(bytes)
    return true
  }

  /** Takes the room when its turn comes, and then calls `admitted`. */
  admitLater(bytes: number, admitted: () => void): Cancel {
    const waiter = { bytes, admitted }
    this.waiters.add(waiter)
    this.wakeSoon()
    return () => {
      if (this.waiters.delete(waiter)) this.wakeSoon()
    }
  }

  fits(bytes: number): boolean {
    return this.held + bytes <= this.limit
  }

  /** For bytes that were let in under another heading, or that `fits` allowed. */
  take(bytes: number): void {
    this.held += bytes
    if (this.held > this.highest) this.highest = this.held
  }

  release(bytes: number): void {
    this.held -= bytes
    this.wakeSoon()
  }

  /** A view keeps the whole chunk that it came in alive, which the budget cannot see. A copy does not. */
  detach(message: Buffer): Buffer {
    if (message.buffer.byteLength <= message.length + SLACK_BYTES) return message
    const copy = this.allocate(message.length)
    copy.set(message)
    return copy
  }

  /** Uninitialised memory for something that will be counted by its length. */
  allocate(bytes: number): Buffer {
    return this.held < MAX_POOLED_BYTES ? Buffer.allocUnsafe(bytes) : Buffer.allocUnsafeSlow(bytes)
  }

  private admits(bytes: number): boolean {
    return this.held + bytes <= this.limit / 2
  }

  /** Not at once: room that is released and taken again in one step has only changed hands. */
  private wakeSoon(): void {
    if (this.waking || this.waiters.size === 0) return
    this.waking = true
    queueMicrotask(() => {
      this.waking = false
      for (const waiter of this.waiters) {
        if (!this.admits(waiter.bytes)) return
        this.waiters.delete(waiter)
        this.take(waiter.bytes)
        waiter.admitted()
      }
    })
  }
}
