import { decryptWithNonce, encryptWithNonce } from '../../crypto/primitives.js'
import { AEAD_NONCE_BYTES, AEAD_TAG_BYTES } from '../../crypto/sizes.js'

/** A packet's first byte. All after the first two are sealed. */
export const PacketType = { open: 1, challenge: 2, hello: 3, frame: 4, ping: 5, ack: 6, goodbye: 7 } as const

const NUMBER_BYTES = 6
const HEADER_BYTES = 1 + NUMBER_BYTES
export const SEAL_OVERHEAD_BYTES = HEADER_BYTES + AEAD_TAG_BYTES
const NOTHING = Buffer.alloc(0)

export interface Packet {
  type: number
  number: number
  content: Buffer
}

/** `type || u48 number || ciphertext`. The header is the nonce, so a type and number must always have one content. */
export function sealPacket(key: Buffer, type: number, number: number, content: Uint8Array = NOTHING): Buffer {
  const nonce = Buffer.alloc(AEAD_NONCE_BYTES)
  nonce.writeUIntBE(number, nonce.writeUInt8(type), NUMBER_BYTES)
  return Buffer.concat([nonce.subarray(0, HEADER_BYTES), encryptWithNonce(key, nonce, content, NOTHING)])
}

export function openPacket(key: Buffer, packet: Uint8Array): Packet | undefined {
  const nonce = Buffer.alloc(AEAD_NONCE_BYTES)
  nonce.set(packet.subarray(0, HEADER_BYTES))
  const content = decryptWithNonce(key, nonce, packet.subarray(HEADER_BYTES), NOTHING)
  return content && { type: nonce.readUInt8(), number: nonce.readUIntBE(1, NUMBER_BYTES), content }
}
