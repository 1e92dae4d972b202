import { MIB } from '../../wire/limits.js'
import type { Pipe } from './pipes.js'

/** A peer that leaves this much untaken has stopped reading. Three full lanes fit. */
export const MAX_UNSENT_BYTES = 16 * MIB

/** The sending end of an adapter's pipe, made safe: it never throws, never buffers without bound, and closes once. */
export class Outlet {
  isOpen = true
  private unsentBytes = 0

  constructor(
    private readonly pipe: Pipe,
    private readonly onFailure: () => void,
  ) {}

  send(packet: Buffer): void {
    if (!this.isOpen) return
    if (this.unsentBytes > MAX_UNSENT_BYTES) return this.onFailure()
    try {
      const sending = this.pipe.send(packet)
      if (!(sending instanceof Promise)) return
      this.unsentBytes += packet.length
      sending.then(() => void (this.unsentBytes -= packet.length), this.onFailure)
    } catch {
      this.onFailure()
    }
  }

  close(): void {
    if (!this.isOpen) return
    this.isOpen = false
    new Promise((resolve) => resolve(this.pipe.close())).catch(() => {})
  }
}
