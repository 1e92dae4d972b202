import { z } from 'zod'
import { MAX_LABEL_CHARS, MAX_TTL_SEC, SECOND } from '../../wire/limits.js'

export const nothing = z.strictObject({})
export const peer = z.string().min(1).max(MAX_LABEL_CHARS).describe('A contact name, a peer id or a maep: node id.')
export const name = z.string().trim().describe('What to call the contact on this node.')
export const time = z.string().describe('RFC 3339.')
export const ttlSec = z.int().min(1).max(MAX_TTL_SEC)
export const timeoutMs = z
  .int()
  .min(1)
  .max(MAX_TTL_SEC * SECOND)
export const anyJson = z.unknown().describe('Any JSON value.')
export const label = z
  .string()
  .max(MAX_LABEL_CHARS)
  .refine((text) => text.trim() !== '' && text.isWellFormed(), 'expected text that is not blank')

export const errorObject = z.object({
  code: z.int(),
  message: z.string(),
  data: z.looseObject({ details: z.string() }),
})
