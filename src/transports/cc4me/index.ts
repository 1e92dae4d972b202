// `maepd/cc4me`: an agent of the CC4Me network by itself. Nothing here needs a node.
export { MaepError } from '../../wire/errors.js'
export type { Admin, Applicant } from './agent/admin.js'
export type { ListenOptions } from './agent/json-server.js'
export { CC4MeNetwork, type ChannelSender } from './agent/network.js'
export type { CC4MeNetworkOptions, KeyInput, LanOptions, LanPeer } from './agent/options.js'
export { MAX_PAYLOAD_BYTES } from './agent/payloads.js'
export type { ChannelHandler } from './agent/receiver.js'
export type { Shelf } from './agent/shelf.js'
export type {
  Broadcast,
  Contact,
  ContactRequest,
  DeliveryAttempt,
  DeliveryReport,
  DeliveryStatus,
  KeyChange,
  Message,
  NetworkEvents,
  NetworkStatus,
  Payload,
  PresenceInfo,
  SendResult,
  Standing,
  Via,
} from './agent/types.js'
export { canonicalJson } from './protocol/canonical-json.js'
export { decrypt, deriveSharedKey, encrypt } from './protocol/encryption.js'
export { openEnvelope, readEnvelope, sealEnvelope, type Envelope } from './protocol/envelope.js'
export { Cc4meProtocolError } from './protocol/errors.js'
export { PrivateKey, PublicKey } from './protocol/keys.js'
export { signRequest } from './protocol/request-signing.js'
export { BROADCAST_TYPES, type BroadcastType } from './protocol/routes.js'
