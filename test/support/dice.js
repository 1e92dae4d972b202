import { createCipheriv, createHash } from 'node:crypto'

const ZEROS = Buffer.alloc(4096)

/** Every choice and every key of a seeded run. */
export class Dice {
  #stream
  #pool = Buffer.alloc(0)

  constructor(seed) {
    this.#stream = createCipheriv('aes-256-ctr', createHash('sha256').update(`${seed}`).digest(), Buffer.alloc(16))
  }

  /** A `Random`. */
  bytes = (length) => {
    while (this.#pool.length < length) this.#pool = Buffer.concat([this.#pool, this.#stream.update(ZEROS)])
    const bytes = Buffer.from(this.#pool.subarray(0, length))
    this.#pool = this.#pool.subarray(length)
    return bytes
  }

  /** Both ends included. */
  between(least, most) {
    return least + (this.bytes(4).readUInt32BE() % (most - least + 1))
  }

  chance(probability) {
    return probability > 0 && this.bytes(4).readUInt32BE() < probability * 2 ** 32
  }

  pick(choices) {
    return choices[this.between(0, choices.length - 1)]
  }
}
