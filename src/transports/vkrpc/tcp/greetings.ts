// The two packets that each side sends first. Fields that a later version may add at the end are passed over.
import { VkRpcError } from '../errors.js'
import { readPid, writePid, type Pid } from '../tl/pid.js'
import { TlReader } from '../tl/reader.js'
import { TlWriter } from '../tl/writer.js'
import { OVERHEAD_BYTES } from './packet.js'

/** The length field of either packet must be under 1024. */
export const MAX_GREETING_BYTES = 1023 - OVERHEAD_BYTES
export const NONCE_BYTES = 16
export const POINT_BYTES = 32
/** The first version with X25519, and so with forward secrecy. */
export const DH_VERSION = 2

/** A server reads any other value from a client as `either`. */
export const Encryption = { none: 0, only: 1, either: 2 } as const

export const HandshakeFlag = {
  crc32c: 0x800,
  /** Tells older Go peers that rpcCancelReq is understood. */
  cancel: 0x1000,
} as const

const NONCE_FIELDS_BYTES = 28
const HANDSHAKE_BYTES = 28

export interface Nonce {
  keyId: number
  encryption: number
  version: number
  /** Unix seconds. */
  time: number
  nonce: Buffer
  /** From version 2 on. */
  point?: Buffer
}

export interface Handshake {
  flags: number
  sender: Pid
  peer: Pid
}

export function encodeNonce({ keyId, encryption, version, time, nonce, point }: Nonce): Buffer {
  const writer = new TlWriter()
    .nat(keyId)
    .nat(encryption | (version << 8))
    .nat(time)
    .raw(nonce)
  return (version >= DH_VERSION ? writer.raw(point ?? Buffer.alloc(POINT_BYTES)) : writer).finish()
}

export function decodeNonce(body: Buffer): Nonce {
  const version = body[5] ?? 0
  const hasPoint = version >= DH_VERSION
  const reader = atLeast('Nonce', body, NONCE_FIELDS_BYTES + (hasPoint ? POINT_BYTES : 0))
  const [keyId, encryption, time, nonce] = [reader.nat(), reader.nat() & 0xff, reader.nat(), reader.raw(NONCE_BYTES)]
  return { keyId, encryption, version, time, nonce, ...(hasPoint && { point: reader.raw(POINT_BYTES) }) }
}

export function encodeHandshake({ flags, sender, peer }: Handshake): Buffer {
  return writePid(writePid(new TlWriter().nat(flags), sender), peer).finish()
}

export function decodeHandshake(body: Buffer): Handshake {
  const reader = atLeast('Handshake', body, HANDSHAKE_BYTES)
  return { flags: reader.nat(), sender: readPid(reader), peer: readPid(reader) }
}

function atLeast(name: string, body: Buffer, bytes: number): TlReader {
  if (body.length >= bytes) return new TlReader(body)
  throw new VkRpcError('VKRPC_BAD_LENGTH', `The ${name} has ${body.length} bytes, and needs ${bytes}.`)
}
