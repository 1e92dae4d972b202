import type { Link, Transport } from './transport.js'

/** What two peers settled in their hellos. */
export interface Terms {
  /** Every envelope carries `sig`. */
  signed: boolean
  /** How far the peer's clock is ahead of ours. */
  clockOffsetMs: number
}

/** A link to a contact, after hello. */
export class Channel {
  /** The transport's name. */
  readonly via: string
  /** Our messages that a third party holds for the peer. Only a store-and-forward channel has this. */
  readonly held?: Set<string>
  private isOpen = true

  constructor(
    readonly peerId: string,
    transport: Pick<Transport, 'name' | 'storeAndForward'>,
    /** The transport's place in the order of preference. */
    readonly rank: number,
    readonly terms: Terms,
    private readonly link: Link,
    private readonly onClose: (channel: Channel) => void,
  ) {
    this.via = transport.name
    this.held = transport.storeAndForward ? new Set(link.held) : undefined
  }

  get open(): boolean {
    return this.isOpen
  }

  send(frame: Uint8Array): void {
    if (this.isOpen) this.link.send(frame)
  }

  async flushed(): Promise<void> {
    await this.link.flushed?.()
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
