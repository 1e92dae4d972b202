/** Rows in memory that outlive the processes that write them. It can fill up, lose power and be put back in time. */
export class SimulatedDrive {
  full = false
  /** Hears of each batch that has become durable. */
  onLanded = () => {}
  /** Hears of each write as it begins. */
  onWrite = () => {}
  #rows = new Map()
  #sortedKeys = []
  /** A write that is under way, or was reported as failed. Either may be found in the log at the next open. */
  #uncertain

  constructor(dice, maxLatencyMs = 1) {
    this.dice = dice
    this.maxLatencyMs = maxLatencyMs
  }

  get keys() {
    return [...this.#sortedKeys]
  }

  /** The `Disk` of the process that has this clock. */
  mount(clock) {
    const wait = (delayMs) => new Promise((resolve) => clock.after(delayMs, resolve))
    return {
      get: (key) => this.#rows.get(key),
      scan: async (scan) => {
        const rows = this.#scan(scan)
        await wait(this.dice.between(0, 1))
        return rows
      },
      write: async (changes) => {
        this.#uncertain = changes
        this.onWrite(changes)
        await wait(this.dice.between(1, this.maxLatencyMs))
        this.#refuseIfFull()
        this.#land()
      },
      recover: async () => {
        await wait(1)
        this.#refuseIfFull()
        this.reopen()
      },
      purge: async () => {
        await wait(1)
        this.#refuseIfFull()
      },
      close: async () => {},
    }
  }

  /** Decides whether the uncertain write landed, whole, or not at all. */
  reopen() {
    if (this.#uncertain && this.dice.chance(0.5)) this.#land()
    this.#uncertain = undefined
  }

  copy() {
    return new Map(this.#rows)
  }

  putBack(copy) {
    this.#uncertain = undefined
    this.#rows = new Map(copy)
    this.#sortedKeys = [...copy.keys()].sort()
  }

  #refuseIfFull() {
    if (this.full) throw new Error('IO error: No space left on device')
  }

  #land() {
    const changes = this.#uncertain
    this.#uncertain = undefined
    for (const [key, value] of changes) {
      if (value && !this.#rows.has(key)) this.#sortedKeys.splice(this.#positionOf(key), 0, key)
      if (value) this.#rows.set(key, Buffer.from(value))
      else if (this.#rows.delete(key)) this.#sortedKeys.splice(this.#positionOf(key), 1)
    }
    this.onLanded(changes)
  }

  #scan({ gte, lt, limit, reverse }) {
    const [from, to] = [this.#positionOf(gte), this.#positionOf(lt)]
    const keys = reverse
      ? this.#sortedKeys.slice(Math.max(from, to - limit), to).reverse()
      : this.#sortedKeys.slice(from, Math.min(to, from + limit))
    return keys.map((key) => [key, this.#rows.get(key)])
  }

  #positionOf(key) {
    let [low, high] = [0, this.#sortedKeys.length]
    while (low < high) {
      const middle = (low + high) >> 1
      if (this.#sortedKeys[middle] < key) low = middle + 1
      else high = middle
    }
    return low
  }
}
