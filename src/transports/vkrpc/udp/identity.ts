// What a connection is known by, and the keys that follow from it. A pid here is the 12 bytes of a bare net.Pid.
import { createHash } from 'node:crypto'

export const PID_BYTES = 12
export const HASH_BYTES = 8
/** A pid starts with its IP address and port, and ends with the process id and the start time. */
const ADDRESS_BYTES = 6
export const NO_PID = Buffer.alloc(PID_BYTES)

/** In the order of the one who sends: `sender` is the wire's local_pid. */
export interface Pids {
  readonly sender: Buffer
  readonly receiver: Buffer
  readonly generation: number
}

/** The address of a pid as one number, by which connections are looked up. */
export const addressOf = (pid: Buffer): number => pid.readUIntLE(0, ADDRESS_BYTES)
export const startTimeOf = (pid: Buffer): number => pid.readUInt32LE(8)
/** A client knows only the address of a server until it has heard from it. */
export const isPartial = (pid: Buffer): boolean => pid.readUIntLE(ADDRESS_BYTES, PID_BYTES - ADDRESS_BYTES) === 0

export function partialPid(address: number): Buffer {
  const pid = Buffer.alloc(PID_BYTES)
  pid.writeUIntLE(address, 0, ADDRESS_BYTES)
  return pid
}

/** Datagrams name their key by its first 12 bits. */
export const udpKeyId = (secret: Buffer): number => secret.readUInt16LE() & 0xfff

function word(value: number): Buffer {
  const bytes = Buffer.allocUnsafe(4)
  bytes.writeUInt32LE(value)
  return bytes
}

/** The AES key of datagrams from `sender` to `receiver`. */
export function deriveKey(secret: Buffer, { sender, receiver, generation }: Pids): Buffer {
  const material = Buffer.concat([sender, secret, receiver, word(generation)])
  const md5 = createHash('md5').update(material.subarray(1)).digest()
  return Buffer.concat([md5.subarray(0, 12), createHash('sha1').update(material).digest()])
}

const CRC64_POLYNOMIAL = 0xc96c5795d7870f42n
const CRC64_ONES = 2n ** 64n - 1n

/** CRC-64/XZ, a bit at a time: it runs once for a connection. */
export function crc64(bytes: Uint8Array): bigint {
  let crc = CRC64_ONES
  for (const byte of bytes) {
    crc ^= BigInt(byte)
    for (let bit = 0; bit < 8; bit++) crc = crc & 1n ? (crc >> 1n) ^ CRC64_POLYNOMIAL : crc >> 1n
  }
  return crc ^ CRC64_ONES
}

/** The same on both sides, as the pids are sorted by their bytes. */
export function pidHash({ sender, receiver, generation }: Pids): Buffer {
  const pids = [sender, receiver].sort((a, b) => a.compare(b))
  const hash = Buffer.alloc(HASH_BYTES)
  hash.writeBigUInt64LE(crc64(Buffer.concat([...pids, word(generation)])))
  return hash
}
