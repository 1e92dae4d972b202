// What the agent gives its host.
import type { AgentStatus } from '../protocol/routes.js'

export type Payload = Record<string, unknown>

/** Only `direct` is encrypted. */
export type Via = 'direct' | 'lan' | 'v1'

/** What the relay says of this agent. It is `unknown` until the relay has answered. */
export type Standing = AgentStatus | 'unregistered' | 'unknown'

export interface NetworkStatus {
  username: string
  relayUrl: string
  publicKey: string
  standing: Standing
  /** Why the latest heartbeat failed. */
  problem?: string
  endpoint?: string
  /** Where the two listeners are. */
  inbox?: string
  lan?: string
  /** Admins whose keys are not pinned. Their broadcasts wait for `trustKey`. */
  untrustedAdmins: string[]
}

export interface Message {
  sender: string
  messageId: string
  timestamp: string
  payload: Payload
  /** The sender's pinned key has signed it. Never true on the LAN, where anyone with the secret can claim any name. */
  verified: boolean
  via: Via
}

export interface SendResult {
  /** `stored` is for a v1 peer, whose mail the relay holds. */
  status: 'delivered' | 'stored' | 'queued' | 'failed'
  messageId: string
  /** Why it is queued, or has failed. */
  error?: string
}

export interface DeliveryStatus {
  messageId: string
  status: 'pending' | 'sending' | 'delivered' | 'stored' | 'expired' | 'failed'
  attempts: number
  error?: string
}

export interface DeliveryAttempt {
  timestamp: string
  via: Via
  /** Whether the relay showed the recipient online. Absent if it had nothing recent to say. */
  presenceCheck?: boolean
  endpoint?: string
  httpStatus?: number
  tlsHandshakeMs?: number
  error?: string
  durationMs: number
}

/** The three picked fields are those of the latest attempt. */
export interface DeliveryReport extends Pick<DeliveryAttempt, 'presenceCheck' | 'endpoint' | 'httpStatus'> {
  messageId: string
  recipient: string
  attempts: DeliveryAttempt[]
  retryCount: number
  /** `pending` or `sending` while it is not final. */
  finalStatus: DeliveryStatus['status']
  error?: string
  /** When the recipient's signed receipt came. */
  receiptAt?: string
}

export interface Contact {
  username: string
  /** The pinned one. */
  publicKey: string
  endpoint: string | null
  addedAt: string
  /** Absent if the relay has said nothing for two heartbeats. */
  online?: boolean
  /** The relay now names this key. Nothing passes either way until `trustKey`, or until the pinned key is back. */
  offeredKey?: string
}

export interface ContactRequest {
  from: string
  greeting: string
  publicKey: string
  ownerEmail: string
}

export interface PresenceInfo {
  agent: string
  online: boolean
  endpoint?: string
  /** Empty for an agent that has never been seen. */
  lastSeen: string
}

export interface Broadcast {
  id: string
  type: string
  payload: Payload
  sender: string
  createdAt: string
  /** One that no pinned admin key has signed is never handed over. */
  verified: true
}

export interface KeyChange {
  username: string
  role: 'agent' | 'admin'
  /** Undefined for an admin who is new. */
  pinnedKey: string | undefined
  offeredKey: string
}

export interface NetworkEvents {
  message: [Message]
  'delivery-status': [DeliveryStatus]
  /** Receipts are asked for only while this has a listener. */
  receipt: [{ messageId: string; from: string }]
  'contact-request': [ContactRequest]
  'contact-added': [Contact]
  'contact-removed': [{ username: string }]
  'contact-online': [{ username: string }]
  'key-changed': [KeyChange]
  broadcast: [Broadcast]
  /** The registry has confirmed that an admin revoked this agent. */
  revoked: [{ username: string }]
  standing: [Standing]
  /** Mail from the v1 inbox that was not handed over. Its sender cannot be told. */
  'v1-refused': [{ from: string; reason: string }]
}

/** How the parts of an agent reach its host. */
export interface Announcer {
  /** A listener's failure is logged, and goes no further. */
  emit<Name extends keyof NetworkEvents>(name: Name, ...args: NetworkEvents[Name]): void
  isHeard(name: keyof NetworkEvents): boolean
}
