import { MaepError } from '../../wire/errors.js'

/** Each request takes a stream, and a peer resets those beyond its own limit, which v1 does not name. */
const MAX_RUNNING = 16
/** Each holds up to 256 KiB. */
const MAX_WAITING = 1024

/** Lets a few requests to one peer run at once, and the rest after them in order. */
export class Turns {
  private running = 0
  private readonly waiting: (() => void)[] = []

  async take<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.waiting.length >= MAX_WAITING)
      throw new MaepError('ERR_RATE_LIMITED', `${MAX_WAITING} calls already wait for this contact.`)
    if (this.running < MAX_RUNNING) this.running++
    else await new Promise<void>((resolve) => this.waiting.push(resolve))
    try {
      return await work()
    } finally {
      const next = this.waiting.shift()
      if (next) next()
      else this.running--
    }
  }
}
