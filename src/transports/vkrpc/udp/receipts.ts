import type { Acks, Range } from './packet.js'

/** How far a part may lie past the first that is missing. Go keeps to the same, each way. */
export const WINDOW_PARTS = 1000
/** Go's bounds. They keep a full datagram within an Ethernet frame. */
const MAX_ACK_SET = 50
export const MAX_RESEND_RANGES = 50

/** Which parts of the window have come, and what the sender has yet to be told. */
export class Receipts {
  /** The first part that is missing. */
  next = 0
  /** Parts taken or seen again since the last ack. */
  untold = 0
  /** One past the highest part known to have been sent. Asking for one that was not crashes a Go peer. */
  private sentUpTo = 0
  /** The length of each part of the window that has come, and otherwise 0. */
  private readonly lengths = new Uint16Array(WINDOW_PARTS)
  /** Those of `untold` that came early, so that the prefix may not cover them. */
  private readonly early = new Set<number>()

  get hasGaps(): boolean {
    return this.next < this.sentUpTo
  }

  inWindow(number: number): boolean {
    return number < this.next + WINDOW_PARTS
  }

  has(number: number): boolean {
    return number < this.next || (this.inWindow(number) && this.lengths[number % WINDOW_PARTS] !== 0)
  }

  /** A part came, whether or not it is taken. */
  noteSent(number: number): void {
    this.sentUpTo = Math.max(this.sentUpTo, number + 1)
  }

  add(number: number, length: number): void {
    this.lengths[number % WINDOW_PARTS] = length
    this.confirm(number)
  }

  /** The next ack will name this part. */
  confirm(number: number): void {
    this.untold++
    if (number > this.next) this.early.add(number)
  }

  /** Moves past the part at `next`, which has come, and gives its length. */
  advance(): number {
    const slot = this.next % WINDOW_PARTS
    const length = this.lengths[slot]!
    this.lengths[slot] = 0
    this.early.delete(this.next++)
    return length
  }

  /** The prefix, the run around one early part, and a set of others. `untold` stays above 0 if some did not fit. */
  takeAcks(): Acks {
    const acks: Acks = { ackPrefix: this.next > 0 ? this.next - 1 : undefined }
    for (const number of this.early) {
      const { from, to } = (acks.ackRange ??= this.runAround(number))
      if (number < from || number > to) {
        if (acks.ackSet?.length === MAX_ACK_SET) break
        ;(acks.ackSet ??= []).push(number)
      }
      this.early.delete(number)
    }
    acks.ackSet?.sort((a, b) => a - b)
    this.untold = this.early.size
    return acks
  }

  /** The lowest runs of missing parts. */
  gaps(): Range[] {
    const gaps: Range[] = []
    const end = Math.min(this.sentUpTo, this.next + WINDOW_PARTS)
    for (let from = this.next; from < end && gaps.length < MAX_RESEND_RANGES; from++) {
      if (this.has(from)) continue
      let to = from
      while (to + 1 < end && !this.has(to + 1)) to++
      gaps.push({ from, to })
      from = to
    }
    return gaps
  }

  private runAround(number: number): Range {
    let [from, to] = [number, number]
    while (from > this.next && this.has(from - 1)) from--
    while (this.has(to + 1)) to++
    return { from, to }
  }
}
