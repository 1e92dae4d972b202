// `maepd/cc4me`: the CC4Me network by itself. Nothing here needs a node.
import type { Cc4meRelay, Cc4meRelayOptions } from './relay/relay.js'

export { MaepError } from '../../wire/errors.js'
export { ExactNumber } from '../../wire/exact-json.js'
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
export type { Cc4meRelay, Cc4meRelayOptions }

/** Runs a relay in this process. Its database and its mail library are loaded only now, so an agent is spared them. */
export async function startRelay(options: Cc4meRelayOptions): Promise<Cc4meRelay> {
  return (await import('./relay/relay.js')).startCc4meRelay(options)
}
