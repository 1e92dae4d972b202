import { MaepError } from '../../../wire/errors.js'
import { Seen } from './seen.js'
import type { Message } from './types.js'

interface Taker {
  onMessage?: (message: Message) => unknown
  hasListener(): boolean
  /** It may throw what a listener throws. */
  tell(message: Message): void
}

/** Gives each message to the host once, by whichever way and however often it comes. */
export class Handover {
  private readonly underWay = new Map<string, Promise<void>>()

  constructor(
    readonly seen: Seen,
    private readonly taker: Taker,
  ) {}

  get isWanted(): boolean {
    return this.taker.onMessage !== undefined || this.taker.hasListener()
  }

  /** Once this has resolved, the sender may be told. If it rejects, the message counts as not received. */
  async give(message: Message): Promise<void> {
    const id = Seen.idOf(message.sender, message.messageId)
    const twin = this.underWay.get(id)
    if (twin) return twin
    if (this.seen.has(id)) return
    const giving = this.giveNew(id, message).finally(() => this.underWay.delete(id))
    this.underWay.set(id, giving)
    return giving
  }

  private async giveNew(id: string, message: Message): Promise<void> {
    if (!this.isWanted) throw new MaepError('ERR_CLOSED', 'Nothing here takes messages yet.')
    await this.taker.onMessage?.(message)
    this.taker.tell(message)
    await this.seen.add(id)
  }
}
