import type { Runtime } from '../../../runtime/runtime.js'
import { MaepError } from '../../../wire/errors.js'
import { DAY, HOUR, SECOND } from '../../../wire/limits.js'
import type { WorkOptions } from './prover.js'

/** Under the 30 s after which many NATs forget a UDP mapping. */
const HEARTBEAT_MS = 20 * SECOND
/** A term is 30 days, so a member may be away for 29. */
const RENEWAL_MS = DAY
const MAX_RETRY_MS = 30 * SECOND
/** Each attempt at a courier that is too hard costs minutes of work. */
const TOO_HARD_RETRY_MS = HOUR

export interface StayOptions extends WorkOptions {
  /** When the last term began, if that is known. Otherwise one begins now. */
  renewedAt?: number
  onRenewed?: (at: number) => void
  /** After each join, the first or one that follows a silence. The courier may have lost the allow list by then. */
  onJoined?: () => void | Promise<void>
  /** It tries again by itself. */
  onTrouble?: (error: MaepError) => void
  heartbeatMs?: number
}

interface Member {
  join(options: WorkOptions): Promise<boolean>
  renew(options: WorkOptions): Promise<void>
  heartbeat(options: WorkOptions): Promise<boolean>
}

/** Keeps a client a member, and known at its address, until its runtime stops or the signal aborts. */
export async function stayMember(client: Member, runtime: Runtime, options: StayOptions): Promise<void> {
  const { signal, heartbeatMs = HEARTBEAT_MS } = options
  let { renewedAt = -Infinity } = options
  const noteTerm = (): void => {
    renewedAt = runtime.now()
    options.onRenewed?.(renewedAt)
  }
  for (let failures = 0; ; failures++) {
    try {
      if (await client.join(options)) noteTerm()
      await options.onJoined?.()
      for (; ; failures = 0) {
        await client.heartbeat(options)
        if (Math.abs(runtime.now() - renewedAt) >= RENEWAL_MS) await client.renew(options).then(noteTerm)
        await runtime.sleep(heartbeatMs)
      }
    } catch (thrown) {
      if (runtime.signal.aborted || signal?.aborted) return
      const error = MaepError.from(thrown)
      options.onTrouble?.(error)
      const retryMs = Math.min(MAX_RETRY_MS, SECOND * 2 ** failures)
      await runtime.sleep(runtime.jitter(error.symbol === 'ERR_DIFFICULTY' ? TOO_HARD_RETRY_MS : retryMs))
    }
  }
}
