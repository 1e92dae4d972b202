import './polyfills.js'
import { SECOND } from '../wire/limits.js'
import type { Runtime } from './runtime.js'

/**
 * Runs `work` with a signal that aborts after `timeoutMs`, when the node stops, or when `signal` does. It rejects at
 * that moment even if the work pays no heed, and leaves no timer behind.
 */
export async function within<Result>(
  runtime: Runtime,
  timeoutMs: number,
  work: (signal: AbortSignal) => Promise<Result>,
  { signal, tooLate }: { signal?: AbortSignal; tooLate?: Error } = {},
): Promise<Result> {
  const outer = signal ? [runtime.signal, signal] : [runtime.signal]
  for (const each of outer) each.throwIfAborted()
  const controller = new AbortController()
  const aborted = Promise.withResolvers<never>()
  const abort = (reason: unknown): void => {
    aborted.reject(reason)
    controller.abort(reason)
  }
  const follow = (): void => abort(outer.find((each) => each.aborted)?.reason)
  const cancel = runtime.after(timeoutMs, () => abort(tooLate ?? new Error(`no answer within ${timeoutMs / SECOND} s`)))
  for (const each of outer) each.addEventListener('abort', follow)
  try {
    return await Promise.race([aborted.promise, work(controller.signal)])
  } finally {
    cancel()
    for (const each of outer) each.removeEventListener('abort', follow)
  }
}
