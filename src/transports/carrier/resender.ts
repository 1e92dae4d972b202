import type { Runtime } from '../../runtime/runtime.js'
import { Timer } from '../../runtime/timer.js'
import { SECOND } from '../../wire/limits.js'
import { MAX_UNSENT_BYTES } from './outlet.js'

/** Packets that may be unacknowledged, and so how far ahead a receiver keeps what comes early. */
export const WINDOW_PACKETS = 64
const FIRST_RESEND_MS = 100
const MAX_RESEND_MS = 2 * SECOND
/** With no progress, which takes about 19 s. */
const MAX_RESENDS = 12
/** Acks that name the same missing packet before it is sent again without waiting. Fewer may be mere reordering. */
const REPEATS_FOR_LOSS = 3

/** Gets numbered packets across a lossy pipe: a sliding window with cumulative acks. Numbers start at 0. */
export class Resender {
  private readonly unacknowledged = new Map<number, Buffer>()
  private bytes = 0
  private oldest = 0
  private nextToSend = 0
  private resends = 0
  private repeats = 0
  private readonly timer: Timer

  constructor(
    runtime: Runtime,
    private readonly transmit: (packet: Buffer) => void,
    private readonly onFailure: () => void,
  ) {
    this.timer = new Timer(runtime, () => this.resend())
  }

  add(number: number, packet: Buffer): void {
    if ((this.bytes += packet.length) > MAX_UNSENT_BYTES) return this.onFailure()
    this.unacknowledged.set(number, packet)
    this.fillWindow()
  }

  /** The peer has every packet before `wanted`. */
  acknowledged(wanted: number): void {
    if (wanted === this.oldest && ++this.repeats === REPEATS_FOR_LOSS) this.send(wanted)
    if (wanted <= this.oldest || wanted > this.nextToSend) return
    for (; this.oldest < wanted; this.oldest++) {
      this.bytes -= this.unacknowledged.get(this.oldest)?.length ?? 0
      this.unacknowledged.delete(this.oldest)
    }
    this.resends = this.repeats = 0
    this.timer.clear()
    this.fillWindow()
  }

  stop(): void {
    this.timer.clear()
    this.unacknowledged.clear()
  }

  private fillWindow(): void {
    if (this.unacknowledged.size > 0 && !this.timer.pending) this.timer.set(FIRST_RESEND_MS)
    while (this.nextToSend < this.oldest + WINDOW_PACKETS && this.unacknowledged.has(this.nextToSend))
      this.send(this.nextToSend++)
  }

  private resend(): void {
    if (++this.resends > MAX_RESENDS) return this.onFailure()
    this.repeats = 0
    this.timer.set(Math.min(MAX_RESEND_MS, FIRST_RESEND_MS * 2 ** this.resends))
    for (let number = this.oldest, end = this.nextToSend; number < end; number++) this.send(number)
  }

  private send(number: number): void {
    const packet = this.unacknowledged.get(number)
    if (packet) this.transmit(packet)
  }
}
