// What the relay's routes take and give. `createdAt`, `since` and `addedAt` are in the form of `relayTime`.
import { MINUTE } from '../../../wire/limits.js'

export const BROADCAST_TYPES = ['security-alert', 'maintenance', 'update', 'announcement', 'revocation'] as const
export const MAX_GREETING_LENGTH = 500
/** Names in one `GET /presence/batch`. A hundred of the longest fit in the URL that any proxy allows. */
export const MAX_BATCH_NAMES = 100
export const DEFAULT_HEARTBEAT_MS = 5 * MINUTE
export const MAX_HEARTBEAT_MS = 30 * MINUTE

export type BroadcastType = (typeof BROADCAST_TYPES)[number]
export type AgentStatus = 'pending' | 'active' | 'revoked'

/** Every answer that is not 2xx. Only maepd's relay gives `code`. */
export interface RelayFailure {
  error: string
  ok?: false
  status?: number
  code?: string
}

/** `POST /verify/send`. With `publicKey`, here and in the confirmation, only that key can use the verification. */
export interface VerificationRequest {
  agentName: string
  email: string
  publicKey?: string
}

/** `POST /verify/confirm`. */
export interface VerificationConfirmation {
  agentName: string
  code: string
  publicKey?: string
}

/** `POST /registry/agents`. */
export interface Registration {
  name: string
  publicKey: string
  ownerEmail: string
  endpoint?: string
}

/** The answer to registering, approving and revoking. */
export interface StatusChange {
  ok: true
  agent: { name: string; status: AgentStatus }
}

/** An item of `GET /registry/agents`. */
export interface DirectoryEntry {
  name: string
  publicKey: string
  status: AgentStatus
  endpoint: string | null
  createdAt: string
}

/** `GET /registry/agents/:name`. Our relay shows the email to the agent, to admins, to its contacts and to those it asked. */
export interface AgentDetails extends DirectoryEntry {
  ownerEmail?: string
  emailVerified: boolean
  approvedBy: string | null
}

/** An item of `GET /contacts`. The original relay gives the first four fields only. */
export interface ContactEntry {
  agent: string
  publicKey: string
  endpoint: string | null
  since: string
  online?: boolean
  lastSeen?: string | null
  keyUpdatedAt?: string | null
  recoveryInProgress?: boolean
}

/** An item of `GET /contacts/pending`. The original relay gives the first three fields only. */
export interface PendingContact {
  from: string
  greeting: string | null
  createdAt: string
  publicKey?: string
  requesterEmail?: string
}

/** `PUT /presence`. An agent is offline after twice its `heartbeatInterval`, in milliseconds. */
export interface Heartbeat {
  endpoint?: string
  heartbeatInterval?: number
}

/** `GET /presence/:agent`, and an item of `GET /presence/batch`. */
export interface Presence {
  agent: string
  online: boolean
  endpoint: string | null
  lastSeen: string | null
}

/** One point of the review of a registration (I-04, S-03). `passed` is null where only a person can tell. */
export interface ChecklistItem {
  check: 'email-domain' | 'endpoint' | 'username' | 'duplicate-email' | 'source'
  passed: boolean | null
  detail: string
}

/** An item of `GET /admin/pending`. The original relay gives the first four fields only. */
export interface PendingAgent {
  name: string
  ownerEmail: string
  endpoint: string | null
  createdAt: string
  publicKey?: string
  checklist?: ChecklistItem[]
}

/** An item of `GET /admin/keys`. */
export interface AdminKey {
  agent: string
  adminPublicKey: string
  addedAt: string
}

/** `POST /admin/broadcast`. `payload` is JSON text, and the admin key signs that text alone. */
export interface SignedBroadcast {
  type: BroadcastType
  payload: string
  signature: string
}

/** The optional body of a revocation: the broadcast that announces it, with `revokedAgent` in its payload. */
export type RevocationNotice = Omit<SignedBroadcast, 'type'>

/** An item of `GET /admin/broadcasts`. A revocation that came without a notice has an empty signature. */
export interface StoredBroadcast extends SignedBroadcast {
  id: string
  sender: string
  createdAt: string
}

/** `POST /relay/send`. The newer dialect adds `signature`, over the JSON of the other fields in this order. */
export interface V1Message {
  from: string
  to: string
  type: string
  text?: string | null
  messageId: string
  nonce: string
  timestamp: string
  signature?: string
}

/** An item of `GET /relay/inbox/:agent`. `signature` is the sender's, over `payload`, which is the JSON of a V1Message. */
export interface V1InboxItem {
  id: string
  from: string
  to: string
  type: string
  text: string | null
  payload: string
  signature: string
  createdAt: string
}
