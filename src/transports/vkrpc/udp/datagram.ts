// The outside of a datagram: netUdpPacket.unencHeader, the ciphertext and the checksum.
import { crc32c } from '@node-rs/crc32'
import { BadDatagram } from './drops.js'
import { HASH_BYTES, PID_BYTES, type Pids } from './identity.js'
import { BLOCK_BYTES, IV_BYTES, type IgeEncryptor, type IgeText } from './ige.js'
import { packetLength, readPacket, writePacket, type Packet } from './packet.js'

const MAGIC = 0x00a8e945
const HAS_PIDS = 1 << 0
const HAS_HASH = 1 << 2
const HAS_CRYPTO_FLAGS = 1 << 3
/** crypto_sha, crypto_random and encrypted_data. */
const ENCRYPTED = (1 << 4) | (1 << 5) | (1 << 7)
/** AES, and the handshake bit, which Go sets in every datagram. The key id follows. */
const CRYPTO_MODE = 0x81
const KEY_ID_SHIFT = 8
/** The magic and the flags. */
const LEAD_BYTES = 8
const PIDS_BYTES = 2 * PID_BYTES + 4
const CHECKSUM_BYTES = 4
/** What a Go peer reads. It also bounds the decryption that one datagram can cause. */
export const MAX_DATAGRAM_BYTES = 2000

/** A datagram whose checksum holds. Nothing in it is proved until `openDatagram` has taken it. */
export interface SealedDatagram extends IgeText {
  readonly flags: number
  /** It has either `pids` or `hash`. */
  readonly pids?: Pids
  readonly hash?: Buffer
  /** The C++ engines leave it out beside a hash. */
  readonly keyId?: number
  /** The bytes that the plaintext must end with. */
  readonly repeated: Buffer
}

export function readDatagram(bytes: Buffer): SealedDatagram {
  const end = bytes.length - CHECKSUM_BYTES
  if (end < LEAD_BYTES || bytes.length > MAX_DATAGRAM_BYTES) throw new BadDatagram('length')
  if (crc32c(bytes.subarray(0, end)) !== bytes.readUInt32LE(end)) throw new BadDatagram('checksum')
  const flags = bytes.readUInt32LE(4)
  const hasPids = (flags & HAS_PIDS) !== 0
  if (bytes.readUInt32LE(0) !== MAGIC || (flags & ENCRYPTED) !== ENCRYPTED || hasPids === ((flags & HAS_HASH) !== 0)) {
    throw new BadDatagram('header')
  }
  const identityEnd = LEAD_BYTES + (hasPids ? PIDS_BYTES : HASH_BYTES)
  const ivStart = identityEnd + (flags & HAS_CRYPTO_FLAGS ? 4 : 0)
  const textBytes = end - ivStart - IV_BYTES
  if (textBytes <= ivStart - LEAD_BYTES || textBytes % BLOCK_BYTES !== 0) throw new BadDatagram('length')
  return {
    flags,
    pids: hasPids ? readPids(bytes.subarray(LEAD_BYTES, identityEnd)) : undefined,
    hash: hasPids ? undefined : bytes.subarray(LEAD_BYTES, identityEnd),
    keyId: flags & HAS_CRYPTO_FLAGS ? (bytes.readUInt32LE(identityEnd) >>> KEY_ID_SHIFT) & 0xfff : undefined,
    repeated: bytes.subarray(LEAD_BYTES, ivStart),
    iv: bytes.subarray(ivStart, ivStart + IV_BYTES),
    ciphertext: bytes.subarray(ivStart + IV_BYTES, end),
  }
}

function readPids(bytes: Buffer): Pids {
  return {
    sender: bytes.subarray(0, PID_BYTES),
    receiver: bytes.subarray(PID_BYTES, 2 * PID_BYTES),
    generation: bytes.readUInt32LE(2 * PID_BYTES),
  }
}

/** A change to IGE ciphertext garbles all that follows it, so the repeated header is this protocol's only proof. */
export function isAuthentic({ repeated }: SealedDatagram, plaintext: Buffer): boolean {
  const start = plaintext.length - repeated.length
  let difference = 0
  for (let at = 0; at < repeated.length; at++) difference |= repeated[at]! ^ plaintext[start + at]!
  return difference === 0
}

export function openDatagram(sealed: SealedDatagram, plaintext: Buffer): Packet {
  if (!isAuthentic(sealed, plaintext)) throw new BadDatagram('undecryptable')
  return readPacket(plaintext.subarray(0, plaintext.length - sealed.repeated.length), sealed.flags)
}

/** The clear header up to its IV, which is the same for many datagrams. `identity` is the pids or their hash. */
export function clearHeader(identity: Pids | Buffer, keyId: number): Buffer {
  const isHash = Buffer.isBuffer(identity)
  const header = Buffer.alloc(LEAD_BYTES + (isHash ? HASH_BYTES : PIDS_BYTES) + 4)
  header.writeUInt32LE(MAGIC)
  header.writeUInt32LE((isHash ? HAS_HASH : HAS_PIDS) | HAS_CRYPTO_FLAGS | ENCRYPTED, 4)
  header.set(isHash ? identity : Buffer.concat([identity.sender, identity.receiver]), LEAD_BYTES)
  if (!isHash) header.writeUInt32LE(identity.generation, LEAD_BYTES + 2 * PID_BYTES)
  header.writeUInt32LE(CRYPTO_MODE | (keyId << KEY_ID_SHIFT), header.length - 4)
  return header
}

export function sealDatagram(header: Buffer, cipher: IgeEncryptor, iv: Uint8Array, packet: Packet): Buffer {
  const repeatedBytes = header.length - LEAD_BYTES
  const start = header.length + IV_BYTES
  const end = start + Math.ceil((packetLength(packet) + repeatedBytes) / BLOCK_BYTES) * BLOCK_BYTES
  const bytes = Buffer.allocUnsafe(end + CHECKSUM_BYTES)
  bytes.set(header)
  bytes.set(iv, header.length)
  writePacket(bytes.subarray(start, end - repeatedBytes), packet, header.readUInt32LE(4))
  header.copy(bytes, end - repeatedBytes, LEAD_BYTES)
  cipher.encrypt(iv, bytes.subarray(start, end))
  bytes.writeUInt32LE(crc32c(bytes.subarray(0, end)), end)
  return bytes
}
