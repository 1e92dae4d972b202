import type { Cancel } from '../../../runtime/clock.js'
import type { Reply } from './messages.js'

/** Where a call is kept until it has its answer: a queue while there is no connection, and then a link. */
export interface CallHolder {
  /** With `tellServer`, a request that has left is cancelled there too. */
  withdraw(call: Call, tellServer: boolean): void
}

/** One call on the client. It settles once, and leaves no timer or listener behind. */
export class Call {
  holder?: CallHolder
  cancelTimer?: Cancel
  private unwatch?: Cancel

  constructor(
    readonly queryId: bigint,
    /** Dropped once they are sent. */
    public parts: readonly Buffer[],
    readonly wantsReply: boolean,
    private readonly resolve: (reply: Reply) => void,
    private readonly reject: (reason: unknown) => void,
  ) {}

  abortOn(signal: AbortSignal): void {
    const onAbort = (): void => this.giveUp(signal.reason, true)
    signal.addEventListener('abort', onAbort)
    this.unwatch = () => signal.removeEventListener('abort', onAbort)
  }

  giveUp(reason: unknown, tellServer: boolean): void {
    this.holder?.withdraw(this, tellServer)
    this.fail(reason)
  }

  succeed(reply: Reply): void {
    this.tidy()
    this.resolve(reply)
  }

  fail(reason: unknown): void {
    this.tidy()
    this.reject(reason)
  }

  private tidy(): void {
    this.cancelTimer?.()
    this.unwatch?.()
  }
}
