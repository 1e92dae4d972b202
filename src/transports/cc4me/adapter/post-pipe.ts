import { z } from 'zod'
import { KIB } from '../../../wire/limits.js'
import type { Pipe, PipeSink } from '../../carrier/pipes.js'

export const MAX_PACKET_BYTES = 64 * KIB
/** In base64 and JSON, a post of so many bytes or so many packets is within what a message may be. */
const MAX_POST_BYTES = 320 * KIB
const MAX_POST_PACKETS = 1024

/** Post 0 of the dialer opens a pipe. Each side counts its own. */
export const postShape = z.object({
  pipe: z.string().max(64),
  seq: z.int().min(0),
  packets: z.array(z.base64()).max(MAX_POST_PACKETS),
  open: z.boolean().optional(),
  end: z.boolean().optional(),
})
type Post = z.output<typeof postShape>

interface Unsent {
  packet: Uint8Array
  onSent(): void
}

/** One post is under way at a time, which keeps the order. What is sent meanwhile shares the next. */
export class PostPipe implements Pipe {
  sink?: PipeSink
  private readonly unsent: Unsent[] = []
  private flushing?: Promise<void>
  private sent = 0
  private wanted = 0
  private isClosing = false
  private isDropped = false

  constructor(
    private readonly post: (post: Omit<Post, 'pipe'>) => Promise<void>,
    private readonly onDropped: () => void,
  ) {}

  async open(): Promise<void> {
    try {
      await this.post({ seq: this.sent++, packets: [], open: true })
    } catch (error) {
      this.drop()
      throw error
    }
  }

  send(packet: Uint8Array): Promise<void> {
    return new Promise((onSent) => {
      this.unsent.push({ packet, onSent })
      void this.flush()
    })
  }

  close(): Promise<void> {
    this.isClosing = true
    return this.flush()
  }

  drop(): void {
    if (this.isDropped) return
    this.isDropped = true
    this.onDropped()
    this.sink?.closed()
  }

  async take({ seq, packets, end }: Post): Promise<void> {
    if (seq < this.wanted) return
    if (seq > this.wanted++) return this.drop()
    const pauses = packets.flatMap((packet) => this.sink?.receive(Buffer.from(packet, 'base64')) ?? [])
    if (end) this.drop()
    await Promise.all(pauses)
  }

  private flush(): Promise<void> {
    return (this.flushing ??= this.postAll())
  }

  private async postAll(): Promise<void> {
    try {
      // The rest of this turn's packets go with the first.
      await Promise.resolve()
      while (!this.isDropped && (this.unsent.length > 0 || this.isClosing)) {
        const batch = this.nextBatch()
        const packets = batch.map(({ packet }) => Buffer.from(packet).toString('base64'))
        const end = this.isClosing && this.unsent.length === 0
        await this.post({ seq: this.sent++, packets, ...(end && { end }) })
        for (const each of batch) each.onSent()
        if (end) this.drop()
      }
    } catch {
      this.drop()
    } finally {
      this.flushing = undefined
    }
  }

  private nextBatch(): Unsent[] {
    let bytes = 0
    const beyond = this.unsent.findIndex(
      ({ packet }, index) => index === MAX_POST_PACKETS || (bytes += packet.length) > MAX_POST_BYTES,
    )
    return this.unsent.splice(0, beyond === -1 ? this.unsent.length : beyond)
  }
}
