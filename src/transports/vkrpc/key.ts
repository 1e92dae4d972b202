import { timingSafeEqual } from 'node:crypto'
import { invalidArgument, VkRpcError } from './errors.js'

export const MIN_KEY_BYTES = 32

/** A string stands for its UTF-8 bytes. */
export type KeyInput = SharedKey | Uint8Array | string

/** The secret that a client and a server share. It never prints. */
export class SharedKey {
  /** Its first four bytes, which travel in clear, as a little-endian number. */
  readonly id: number
  readonly #secret: Buffer

  /** `name` is for the server's own use: it tells a handler who is calling. */
  constructor(
    secret: Uint8Array | string,
    readonly name?: string,
  ) {
    if (typeof secret !== 'string' && !(secret instanceof Uint8Array))
      throw invalidArgument('A key must be a string or bytes.')
    this.#secret = Buffer.from(secret)
    if (this.#secret.length < MIN_KEY_BYTES)
      throw new VkRpcError(
        'VKRPC_SHORT_KEY',
        `The key is too short: it has ${this.#secret.length} bytes, and VK RPC needs at least ${MIN_KEY_BYTES}.`,
      )
    this.id = this.#secret.readUInt32LE()
    if (this.id === 0)
      throw new VkRpcError('VKRPC_BAD_KEY_ID', 'The key starts with four zero bytes, which VK RPC does not allow.')
  }

  static from(key: KeyInput): SharedKey {
    return key instanceof SharedKey ? key : new SharedKey(key)
  }

  equals(other: SharedKey): boolean {
    return this.#secret.length === other.#secret.length && timingSafeEqual(this.#secret, other.#secret)
  }

  /** For deriving a connection's keys. */
  reveal(): Buffer {
    return this.#secret
  }
}
