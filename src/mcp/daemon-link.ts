import type { MaepNode } from '../api/maep-node.js'
import { acrossRestarts, isDaemonGone, withConnection } from '../api/reconnect.js'
import type { MethodName, ParamsOf, ResultOf } from '../api/table.js'
import { MaepError } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'

/** Long enough for a service manager to start a daemon again, and well within a client's usual minute. */
export const RESTART_GRACE_MS = 15 * SECOND

type Work<Result> = (node: MaepNode) => Promise<Result>

/** The way to the daemon. Each tool call has a connection of its own, so a restart leaves nothing stale. */
export class DaemonLink {
  /** A daemon that has never answered, or has been waited for in vain, is not restarting. */
  private expected = false

  constructor(
    private readonly home: string,
    private readonly graceMs = RESTART_GRACE_MS,
  ) {}

  /** For work that may safely run again, as it does if the daemon restarts under it. */
  async repeatably<Result>(work: Work<Result>, signal: AbortSignal): Promise<Result> {
    const patience = new AbortController()
    const giveUp = (): void => patience.abort()
    let grace: NodeJS.Timeout | undefined
    const connected: Work<Result> = (node) => {
      this.expected = true
      clearTimeout(grace)
      grace = undefined
      signal.throwIfAborted()
      return work(node)
    }
    const attempt = (): Promise<Result> =>
      withConnection(this.home, connected).catch((error: unknown) => {
        if (this.expected) grace ??= setTimeout(giveUp, this.graceMs)
        else giveUp()
        throw error
      })
    signal.addEventListener('abort', giveUp)
    try {
      return await acrossRestarts(attempt, patience.signal)
    } catch (error) {
      if (isDaemonGone(error) && !signal.aborted) this.expected = false
      throw error
    } finally {
      clearTimeout(grace)
      signal.removeEventListener('abort', giveUp)
    }
  }

  /** For work that must not run twice. It waits for a restarting daemon only until it has begun. */
  once<Result>(work: Work<Result>, signal: AbortSignal): Promise<Result> {
    const unrepeatable = (error: unknown): never => {
      if (!isDaemonGone(error)) throw error
      throw new MaepError(
        'ERR_CANCELLED',
        'The daemon stopped before it answered, so this may or may not have taken effect. Check before repeating it.',
        { cause: error },
      )
    }
    return this.repeatably((node) => work(node).catch(unrepeatable), signal)
  }

  /** One request that is safe to repeat. */
  ask<Name extends MethodName>(method: Name, params: ParamsOf<Name>, signal: AbortSignal): Promise<ResultOf<Name>> {
    return this.repeatably((node) => node.request(method, params, { signal }), signal)
  }
}
