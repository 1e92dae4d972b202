import { once } from 'node:events'
import type { Call, MaepNode } from '../api/maep-node.js'
import { untilStopped } from '../api/reconnect.js'
import { interruption, type Context } from './context.js'
import { assertRunnable, CommandPool } from './run-command.js'
import { printable } from './terminal.js'

export interface Service {
  method: string
  command: [string, ...string[]]
  allow: string[]
  concurrency: number
}

/** Serves until interrupted, and outlasts restarts of the daemon. */
export async function serve(context: Context, { method, command, allow, concurrency }: Service): Promise<void> {
  assertRunnable(command[0])
  const pool = new CommandPool(command, concurrency)
  const signal = interruption()
  const interrupted = once(signal, 'abort')
  const answer = (call: Call<unknown>): Promise<unknown> => {
    const env = {
      MAEP_FROM: call.from,
      MAEP_FROM_NAME: call.from_name,
      MAEP_METHOD: method,
      MAEP_REDELIVERED: call.redelivered ? '1' : '0',
    }
    return pool.run(call.params ?? null, env, call.signal)
  }

  let served = false
  // Leaving closes the connection before any command is killed, so the calls wait for the next handler.
  const serveOn = async (node: MaepNode): Promise<void> => {
    await node.handle(method, answer, { allow: allow.includes('contacts') ? 'contacts' : allow })
    if (!served)
      await context.print({ method }, () => `Serving ${printable(method)} to ${printable(allow.join(', '))}.`)
    served = true
    await Promise.race([node.closed, interrupted])
    if (!signal.aborted) context.note('The daemon has stopped. Waiting for it to come back.')
  }
  await context.withNode(serveOn)
  await untilStopped(() => context.withNode(serveOn), signal)
}
