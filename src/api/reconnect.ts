import { setTimeout as sleep } from 'node:timers/promises'
import { hasSymbol } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import { connect } from './connect.js'
import type { MaepNode } from './maep-node.js'

/** An attempt costs one failed system call, so it can be made often. */
const RECONNECT_MS = SECOND / 4

/** Whether this node's own daemon is gone. A peer can answer with the same symbols, and its errors are marked. */
export function isDaemonGone(error: unknown): boolean {
  if (!hasSymbol(error, 'ERR_NO_DAEMON') && !hasSymbol(error, 'ERR_CLOSED')) return false
  return error.data.remote === undefined && error.data.msg_id === undefined
}

/** Runs `work` on a connection of its own. */
export async function withConnection<Result>(home: string, work: (node: MaepNode) => Promise<Result>): Promise<Result> {
  const node = await connect({ home })
  try {
    return await work(node)
  } finally {
    await node.close()
  }
}

/** Repeats `attempt` while the daemon is away. Once `patience` aborts, the daemon's absence is the error. */
export async function acrossRestarts<Result>(attempt: () => Promise<Result>, patience: AbortSignal): Promise<Result> {
  for (;;) {
    try {
      return await attempt()
    } catch (error) {
      if (!isDaemonGone(error)) throw error
      await sleep(RECONNECT_MS, undefined, { signal: patience }).catch(() => Promise.reject(error as Error))
    }
  }
}

/** Repeats `session`, which ends when the daemon does, until `stop` aborts. */
export async function untilStopped(session: () => Promise<void>, stop: AbortSignal): Promise<void> {
  try {
    while (!stop.aborted) await acrossRestarts(session, stop)
  } catch (error) {
    if (!isDaemonGone(error)) throw error
  }
}
