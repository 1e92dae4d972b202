// AES-256 in IGE mode: c[i] = E(p[i] ^ c[i-1]) ^ p[i-1]. The 32-byte IV is c[-1] and then p[-1].
// OpenSSL's IGE is out of Node's reach, and a call into node:crypto costs as much as a hundred blocks, so both
// directions are arranged to make few calls.
import { createCipheriv, createDecipheriv, type Cipher, type Decipher } from 'node:crypto'

export const BLOCK_BYTES = 16
export const IV_BYTES = 2 * BLOCK_BYTES
const BLOCK_WORDS = 4
const IV_WORDS = 2 * BLOCK_WORDS

/** Memory that is seen both as bytes and as words. It grows to the largest size asked for, and is shared. */
class Scratch {
  words = new Int32Array(0)
  bytes = Buffer.from(this.words.buffer)

  atLeast(length: number): this {
    if (this.bytes.length < length) {
      this.words = new Int32Array(length / 4)
      this.bytes = Buffer.from(this.words.buffer)
    }
    return this
  }
}

const plainSpace = new Scratch()
const cipherSpace = new Scratch()
const stepSpace = new Scratch()

function checkSizes(iv: Uint8Array, text: Uint8Array): void {
  if (iv.length !== IV_BYTES) throw new RangeError(`an IGE vector has ${IV_BYTES} bytes, not ${iv.length}`)
  if (text.length === 0 || text.length % BLOCK_BYTES !== 0) {
    throw new RangeError(`IGE takes whole blocks of ${BLOCK_BYTES} bytes, not ${text.length} bytes`)
  }
}

/** With y[i] = c[i] ^ p[i-1] the mode reads y[i] = E(p[i] ^ p[i-2] ^ y[i-1]), which is CBC: one call for a text. */
export class IgeEncryptor {
  private readonly cbc: Cipher
  /** The block that the cipher will chain into the next text. It is cancelled there, so that one cipher serves all. */
  private readonly chained = new Int32Array(BLOCK_WORDS)

  constructor(key: Uint8Array) {
    this.cbc = createCipheriv('aes-256-cbc', key, Buffer.alloc(BLOCK_BYTES)).setAutoPadding(false)
  }

  /** Encrypts in place. */
  encrypt(iv: Uint8Array, text: Uint8Array): void {
    checkSizes(iv, text)
    const count = text.length / 4
    // With the IV in front, c[-1] takes the place of p[-2].
    const { words: plain, bytes: plainBytes } = plainSpace.atLeast(IV_BYTES + text.length)
    const { words: mixed, bytes: mixedBytes } = cipherSpace.atLeast(text.length)
    plainBytes.set(iv)
    plainBytes.set(text, IV_BYTES)
    for (let at = 0; at < count; at++) mixed[at] = plain[at + IV_WORDS]! ^ plain[at]!
    for (let at = 0; at < BLOCK_WORDS; at++) mixed[at]! ^= this.chained[at]!
    const view = mixedBytes.subarray(0, text.length)
    view.set(this.cbc.update(view))
    for (let at = 0; at < BLOCK_WORDS; at++) this.chained[at] = mixed[count - BLOCK_WORDS + at]!
    for (let at = 0; at < count; at++) mixed[at]! ^= plain[at + BLOCK_WORDS]!
    text.set(view)
  }
}

export interface IgeText {
  readonly iv: Uint8Array
  readonly ciphertext: Uint8Array
}

/**
 * Each block's input depends on the block before, and no mode of OpenSSL chains decryptions in that way. But texts do
 * not depend on each other, so one call takes the next block of every text.
 */
export class IgeDecryptor {
  private readonly ecb: Decipher

  constructor(key: Uint8Array) {
    this.ecb = createDecipheriv('aes-256-ecb', key, null).setAutoPadding(false)
  }

  /** Gives the plaintexts in the same order. */
  decrypt(texts: readonly IgeText[]): Buffer[] {
    let total = 0
    // A lane is one chaining block and then the text, at the same words of both spaces.
    const lanes = texts.map(({ iv, ciphertext }) => {
      checkSizes(iv, ciphertext)
      const start = total + BLOCK_WORDS
      total = start + ciphertext.length / 4
      return { iv, ciphertext, start, length: total - start }
    })
    const { words: plain, bytes: plainBytes } = plainSpace.atLeast(4 * total)
    const { words: cipher, bytes: cipherBytes } = cipherSpace.atLeast(4 * total)
    const { words: step, bytes: stepBytes } = stepSpace.atLeast(BLOCK_BYTES * lanes.length)
    for (const { iv, ciphertext, start } of lanes) {
      cipherBytes.set(iv, 4 * start - BLOCK_BYTES)
      for (let at = 0; at < BLOCK_WORDS; at++) plain[start - BLOCK_WORDS + at] = cipher[start + at]!
      cipherBytes.set(ciphertext, 4 * start)
    }

    const running = lanes.toSorted((a, b) => b.length - a.length)
    for (let done = 0; running.length > 0; running.pop()) {
      const blocks = stepBytes.subarray(0, BLOCK_BYTES * running.length)
      for (const end = running.at(-1)!.length; done < end; done += BLOCK_WORDS) {
        let word = 0
        for (const { start } of running) {
          for (let at = start + done, last = at + BLOCK_WORDS; at < last; at++) {
            step[word++] = cipher[at]! ^ plain[at - BLOCK_WORDS]!
          }
        }
        blocks.set(this.ecb.update(blocks))
        word = 0
        for (const { start } of running) {
          for (let at = start + done, last = at + BLOCK_WORDS; at < last; at++) {
            plain[at] = step[word++]! ^ cipher[at - BLOCK_WORDS]!
          }
        }
      }
    }
    return lanes.map(({ start, length }) => Buffer.from(plainBytes.subarray(4 * start, 4 * (start + length))))
  }
}
