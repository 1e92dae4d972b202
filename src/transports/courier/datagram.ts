// signature (64) | timestamp (8) | sender (32) | recipient (32) | command (8) | payload (0 to 364)
import { ed25519Verify } from '../../crypto/primitives.js'
import { KEY_BYTES, SIGNATURE_BYTES } from '../../crypto/sizes.js'
import { MaepError } from '../../wire/errors.js'

const TIMESTAMP_AT = SIGNATURE_BYTES
const SENDER_AT = TIMESTAMP_AT + 8
const RECIPIENT_AT = SENDER_AT + KEY_BYTES
const COMMAND_AT = RECIPIENT_AT + KEY_BYTES

export const HEADER_BYTES = COMMAND_AT + 8
/** What every IPv4 path carries in one piece. */
export const MAX_DATAGRAM_BYTES = 508
export const MAX_PAYLOAD_BYTES = MAX_DATAGRAM_BYTES - HEADER_BYTES
/** How far a timestamp may be from the reader's clock, and how long a challenge stays open: 8 min 44 s. */
export const TIME_WINDOW_MS = 2 ** 19
export const MAX_KEYS_PER_DATAGRAM = 10
/** An application is padded to the size of its answer. */
export const MIN_APPLICATION_BYTES = SIGNATURE_BYTES

export const Command = {
  heartbeat: 0x100,
  allow: 0x101,
  mail: 0x102,
  proof: 0x103,
  disallow: 0x104,
  apply: 0x106,
  noMail: 0x200,
  allowed: 0x201,
  accepted: 0x202,
  disallowed: 0x204,
  member: 0x206,
  received: 0x302,
  proveToSend: 0x402,
  noRecipient: 0x404,
  proveToJoin: 0x406,
} as const

export interface Signer {
  readonly publicKey: Buffer
  sign(message: Uint8Array): Buffer
}

export interface Content {
  /** Milliseconds since the epoch. */
  timestamp: number
  recipient: Buffer
  command: number
  payload?: Uint8Array
}

/** Every field is a view of `bytes`. */
export interface Datagram extends Content {
  bytes: Buffer
  signature: Buffer
  sender: Buffer
  payload: Buffer
}

/** Why bytes are dropped before their command is looked at. */
export type Flaw = 'short' | 'long' | 'stale' | 'forged'

export function encodeDatagram(signer: Signer, { timestamp, recipient, command, payload }: Content): Buffer {
  const payloadBytes = payload?.length ?? 0
  if (payloadBytes > MAX_PAYLOAD_BYTES) {
    throw new MaepError(
      'ERR_PAYLOAD_TOO_LARGE',
      `A datagram carries ${MAX_PAYLOAD_BYTES} bytes, and this payload has ${payloadBytes}.`,
    )
  }
  assertKey(recipient)
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + payloadBytes)
  writeUint64(bytes, timestamp, TIMESTAMP_AT)
  bytes.set(signer.publicKey, SENDER_AT)
  bytes.set(recipient, RECIPIENT_AT)
  writeUint64(bytes, command, COMMAND_AT)
  if (payload) bytes.set(payload, HEADER_BYTES)
  bytes.set(signer.sign(bytes.subarray(TIMESTAMP_AT)))
  return bytes
}

/**
 * Checks the length, the time and the signature, cheapest first. It never throws. Mail that has waited in a queue is
 * as old as it is, so it is read without `now`.
 */
export function readDatagram(bytes: Buffer, now?: number): Datagram | Flaw {
  if (bytes.length < HEADER_BYTES) return 'short'
  if (bytes.length > MAX_DATAGRAM_BYTES) return 'long'
  const timestamp = readUint64(bytes, TIMESTAMP_AT)
  if (now !== undefined && isStale(timestamp, now)) return 'stale'
  const signature = signatureOf(bytes)
  const sender = bytes.subarray(SENDER_AT, RECIPIENT_AT)
  if (!ed25519Verify(sender, bytes.subarray(TIMESTAMP_AT), signature)) return 'forged'
  const recipient = bytes.subarray(RECIPIENT_AT, COMMAND_AT)
  const command = readUint64(bytes, COMMAND_AT)
  return { bytes, signature, timestamp, sender, recipient, command, payload: bytes.subarray(HEADER_BYTES) }
}

export function isStale(timestamp: number, now: number): boolean {
  return Math.abs(timestamp - now) > TIME_WINDOW_MS
}

export function signatureOf(datagram: Buffer): Buffer {
  return datagram.subarray(0, SIGNATURE_BYTES)
}

/** The keys in the payload of a 101, 104, 201 or 204, or undefined if it is not a list of keys. */
export function keysIn(payload: Buffer): Buffer[] | undefined {
  const count = payload.length / KEY_BYTES
  if (!Number.isInteger(count) || count > MAX_KEYS_PER_DATAGRAM) return undefined
  return Array.from({ length: count }, (_, index) => payload.subarray(index * KEY_BYTES, (index + 1) * KEY_BYTES))
}

export function assertKey(key: Uint8Array): void {
  if (key instanceof Uint8Array && key.length === KEY_BYTES) return
  throw new MaepError('ERR_INVALID_PARAMS', `A key or a seed is a Buffer of ${KEY_BYTES} bytes.`)
}

/** A value beyond 2^53 is rounded, and then is neither a time within the window nor a command. */
function readUint64(bytes: Buffer, at: number): number {
  return bytes.readUInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4)
}

function writeUint64(bytes: Buffer, value: number, at: number): void {
  bytes.writeUInt32BE(Math.floor(value / 2 ** 32), at)
  bytes.writeUInt32BE(value % 2 ** 32, at + 4)
}
