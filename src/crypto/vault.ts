import { xchacha20Poly1305 } from './primitives.js'
import type { Random } from './random.js'

/** Seals what is kept at rest. Each value is bound to its place, so that two cannot be swapped. */
export class Vault {
  readonly #key: Buffer

  constructor(
    key: Buffer,
    private readonly random: Random,
  ) {
    this.#key = key
  }

  seal(place: string, plaintext: Uint8Array): Buffer {
    return xchacha20Poly1305.seal(this.#key, plaintext, Buffer.from(place), this.random)
  }

  open(place: string, sealed: Buffer): Buffer | undefined {
    return xchacha20Poly1305.open(this.#key, sealed, Buffer.from(place))
  }
}
