import type { Stream } from '@libp2p/interface'
import type { Runtime } from '../runtime/runtime.js'

const CHECK_INTERVAL_MS = 250

/**
 * What waits in the relay's memory for slow peers. Each stream has a bound of its own, but anyone can open thousands
 * of streams, so their sum has one too. Beyond it, those that hold the most are cut.
 */
export class Backlog {
  private readonly holders = new Map<Stream, () => number>()

  constructor(
    runtime: Runtime,
    private readonly maxBytes: number,
  ) {
    runtime.run(async () => {
      for (;;) await runtime.sleep(CHECK_INTERVAL_MS).then(() => this.shed())
    })
  }

  /** `taken` gives the bytes that were read from the stream and have not been dealt with. */
  watch(stream: Stream, taken: () => number = () => 0): void {
    if (stream.status !== 'open') return
    this.holders.set(stream, () => stream.readBufferLength + stream.writeBufferLength + taken())
    stream.addEventListener('close', () => this.holders.delete(stream))
  }

  private shed(): void {
    let excess = -this.maxBytes
    for (const held of this.holders.values()) excess += held()
    if (excess <= 0) return
    const holders = [...this.holders].map(([stream, held]) => ({ stream, bytes: held() }))
    for (const { stream, bytes } of holders.sort((first, second) => second.bytes - first.bytes)) {
      stream.abort(new Error('too much is waiting'))
      if ((excess -= bytes) <= 0) return
    }
  }
}
