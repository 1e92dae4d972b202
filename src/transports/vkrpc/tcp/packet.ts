// A packet is `length seq type body checksum`, and under encryption zeros up to a multiple of four.
export { crc32 } from 'node:zlib'
export { crc32c } from '@node-rs/crc32'

export const PacketType = { nonce: 0x7acb87aa, handshake: 0x7682eef5, ping: 0x5730a2df, pong: 0x8430eaa7 } as const

export const HEADER_BYTES = 12
export const CHECKSUM_BYTES = 4
/** What a packet's length counts besides its body. */
export const OVERHEAD_BYTES = HEADER_BYTES + CHECKSUM_BYTES
/** The Nonce is packet -2 and the Handshake -1. */
export const FIRST_SEQ = -2

export const CIPHER = 'aes-256-cbc'
export const BLOCK_BYTES = 16
/** Up to three of these complete a cipher block. No packet is that short, so a reader can tell them from a length. */
export const FILLER_WORD = 4
export const MAX_FILLER_WORDS = 3

export type Checksum = (bytes: Buffer) => number

export interface Packet {
  readonly type: number
  readonly body: Buffer
}

/** For one direction of one connection. */
export interface CipherKey {
  readonly key: Buffer
  readonly iv: Buffer
}
