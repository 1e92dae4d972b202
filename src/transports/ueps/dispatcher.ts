import { checkInteger, UepsError } from './errors.js'
import { formatByte, type Frame } from './frame.js'

/** A score above this is a threat. This score itself is not. */
export const THREAT_THRESHOLD = 50_000
export const MAX_THREAT_SCORE = 0xffff

export type IntentHandler<Context> = (frame: Frame, context: Context) => unknown

/** Throws if the frame's own sender has marked it as a threat. */
export function assertNoThreat({ threatScore }: Frame, threshold = THREAT_THRESHOLD): void {
  if (threatScore <= threshold) return
  throw new UepsError('UEPS_THREAT_EXCEEDED', `The frame's threat score, ${threatScore}, is over ${threshold}.`)
}

/** Gives each verified frame to the handler of its intent. No intent is a catch-all, not even `Intent.custom`. */
export class Dispatcher<Context = void> {
  private readonly handlers = new Map<number, IntentHandler<Context>>()
  private readonly threshold: number

  constructor({ threshold = THREAT_THRESHOLD }: { threshold?: number } = {}) {
    this.threshold = checkInteger('threshold', threshold, MAX_THREAT_SCORE)
  }

  /** Replaces the handler that the intent had. */
  handle(intent: number, handler: IntentHandler<Context>): this {
    if (typeof handler !== 'function') throw new UepsError('UEPS_INVALID_ARGUMENT', 'A handler must be a function.')
    this.handlers.set(checkInteger('intent', intent, 0xff), handler)
    return this
  }

  unhandle(intent: number): void {
    this.handlers.delete(intent)
  }

  /** Gives what the handler gives, and lets through what it throws. It is bound, so that it can be an `onFrame`. */
  readonly dispatch = (frame: Frame, context: Context): unknown => {
    if (!frame) throw new UepsError('UEPS_INVALID_ARGUMENT', 'There is no frame to dispatch.')
    assertNoThreat(frame, this.threshold)
    const handler = this.handlers.get(frame.intent)
    if (!handler) throw new UepsError('UEPS_UNKNOWN_INTENT', `Intent ${formatByte(frame.intent)} has no handler.`)
    return handler(frame, context)
  }
}
