// `maepd/courier`: the courier protocol by itself. Nothing here needs a node.
export { IdentityKey as CourierKey } from '../../crypto/identity-key.js'
export { MaepError } from '../../wire/errors.js'
export {
  formatCourierUrl,
  parseCourierUrl,
  parseMemberUrl,
  type CourierAddress,
  type MemberAddress,
} from './address.js'
export { CourierClient, type ClientOptions } from './client/client.js'
export { MAX_MESSAGE_BYTES, type Parcel } from './client/parcel.js'
export type { Progress, WorkOptions } from './client/prover.js'
export type { StayOptions } from './client/staying.js'
export type { Message, MessageHandler, Part, PartStore } from './client/unpacker.js'
export {
  Command,
  encodeDatagram,
  HEADER_BYTES,
  MAX_DATAGRAM_BYTES,
  MAX_PAYLOAD_BYTES,
  readDatagram,
  TIME_WINDOW_MS,
  type Content,
  type Datagram,
  type Flaw,
  type Signer,
} from './datagram.js'
export { decryptPayload, encryptPayload, MAX_PLAINTEXT_BYTES } from './encryption.js'
export { searchProof } from './proof.js'
export { DEFAULT_DIFFICULTY, DEFAULT_LIMITS, type CourierLimits } from './server/limits.js'
export { startCourier, type Courier, type CourierCounts, type CourierOptions } from './server/server.js'
