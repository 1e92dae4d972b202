import { ACK_TIMEOUT_MS, WINDOW_BYTES } from './retry.js'
import type { Link, Pace, Transport } from './transport.js'

const FULL_PACE: Pace = { windowBytes: WINDOW_BYTES, ackTimeoutMs: ACK_TIMEOUT_MS, bytesPerSecond: Infinity }

/** What two peers settled in their hellos. */
export interface Terms {
  /** Every envelope carries `sig`. */
  signed: boolean
  /** How far the peer's clock is ahead of ours. */
  clockOffsetMs: number
  /** Its hello did not announce groups. */
  withoutGroups?: boolean
}

/** A link to a contact, after hello. */
export class Channel {
  /** The transport's name. */
  readonly via: string
  /** Our messages that a third party holds for the peer. Only a store-and-forward channel has this. */
  readonly held?: Set<string>
  readonly pace: Pace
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
    this.pace = link.pace ?? FULL_PACE
    this.held = transport.storeAndForward ? new Set(link.held) : undefined
  }

  get open(): boolean {
    return this.isOpen
  }

  send(frame: Uint8Array): void {
    try {
      if (this.isOpen) this.link.send(frame)
    } catch {
      this.close()
    }
  }

  async flushed(): Promise<void> {
    await this.link.flushed?.()
  }

  close(): void {
    if (!this.isOpen) return
    this.isOpen = false
    try {
      this.link.close()
    } catch {
      // An adapter's link that cannot even close is closed for us all the same.
    }
    this.onClose(this)
  }
}
