// What an agent reads of a relay's answers. Any relay may add fields.
import { z } from 'zod'
import { isPeerName } from '../protocol/names.js'

/** Above any key, signature, address or time that a relay has reason to give. */
const MAX_FIELD_CHARS = 2048

export const agentName = z.string().refine(isPeerName)
const text = z.string().max(MAX_FIELD_CHARS)
const orNull = text.nullable().default(null)

export const agentDetails = z.object({ publicKey: text, status: text, endpoint: orNull, ownerEmail: text.nullish() })

export const contactEntry = z.object({
  agent: agentName,
  publicKey: text,
  endpoint: orNull,
  since: orNull,
  online: z.boolean().optional(),
  lastSeen: orNull,
})

export const pendingContact = z.object({
  from: agentName,
  greeting: orNull,
  createdAt: orNull,
  publicKey: text.nullish(),
  requesterEmail: text.nullish(),
})

export const presence = z.object({ agent: agentName, online: z.boolean(), endpoint: orNull, lastSeen: orNull })

export const pendingAgent = z.object({
  name: agentName,
  ownerEmail: text,
  endpoint: orNull,
  createdAt: text,
  publicKey: text.optional(),
  checklist: z.array(z.object({ check: text, passed: z.boolean().nullable(), detail: text })).optional(),
})

export const adminKey = z.object({ agent: agentName, adminPublicKey: text })

export const storedBroadcast = z.object({
  id: text,
  type: text,
  payload: z.string(),
  sender: text,
  signature: text,
  createdAt: text,
})

export const broadcastAccepted = z.object({ broadcastId: text })

/** The signature is over `payload`, so the copies of its fields beside it are not read. */
export const v1Item = z.object({ id: text, from: agentName, payload: z.string(), signature: orNull })

export const v1Signed = z.looseObject({
  from: agentName,
  to: agentName,
  type: text,
  messageId: text.min(1),
  timestamp: text,
})
