import type { Link } from './transport.js'

/** What two peers settled in their hellos. */
export interface Terms {
  /** Every envelope carries `sig`. */
  signed: boolean
  /** How far the peer's clock is ahead of ours. */
  clockOffsetMs: number
}

/** A link to a contact, after hello. */
export class Channel {
  private isOpen = true

  constructor(
    readonly peerId: string,
    /** The transport's name. */
    readonly via: string,
    /** The transport's place in the order of preference. */
    readonly rank: number,
    readonly terms: Terms,
    private readonly link: Link,
    private readonly onClose: (channel: Channel) => void,
  ) {}

  get open(): boolean {
    return this.isOpen
  }

  send(frame: Uint8Array): void {
    if (this.isOpen) this.link.send(frame)
  }

  close(): void {
    if (!this.isOpen) return
    this.isOpen = false
    try {
      this.link.close()
    } finally {
      this.onClose(this)
    }
  }
}
