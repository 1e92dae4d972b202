// UDP tells nothing of a peer that has gone, and the spec leaves that to a separate pinging service. Here each
// connection watches for itself. It counts ticks and not time, so that a process that was held up blames nobody.

export const TICK_MS = 1000
/** The figures of the TCP transport: a question after 10 s of silence, and the end after 20. */
const TICKS_UNTIL_PROBE = 10
const TICKS_UNTIL_SILENT = 20
/** For a peer that talks, but neither finishes the messages that it has room for nor takes ours. */
const TICKS_UNTIL_STALLED = 30

export type Verdict = 'well' | 'probe' | 'silent' | 'stalled'

/** How far one direction has got, or undefined while it holds no memory. */
type Progress = number | undefined

class Stall {
  private last: Progress
  private ticks = 0

  isOver(progress: Progress): boolean {
    this.ticks = progress !== undefined && progress === this.last ? this.ticks + 1 : 0
    this.last = progress
    return this.ticks >= TICKS_UNTIL_STALLED
  }
}

export class Liveness {
  private quietTicks = 0
  private readonly incoming = new Stall()
  private readonly outgoing = new Stall()

  heard(): void {
    this.quietTicks = 0
  }

  tick(incoming: Progress, outgoing: Progress): Verdict {
    if (++this.quietTicks >= TICKS_UNTIL_SILENT) return 'silent'
    if (this.incoming.isOver(incoming) || this.outgoing.isOver(outgoing)) return 'stalled'
    return this.quietTicks >= TICKS_UNTIL_PROBE ? 'probe' : 'well'
  }
}
