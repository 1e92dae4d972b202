// The checks on what callers send.
import { z } from 'zod'
import { messageOf } from '../../../wire/errors.js'
import { parseHttpUrl } from '../agent/http-client.js'
import { PublicKey } from '../protocol/keys.js'
import { isUsername, USERNAME_RULE } from '../protocol/names.js'
import { Refusal } from './refusal.js'

/** RFC 5321 §4.5.3.1.3. */
const MAX_EMAIL_CHARS = 254
/** An endpoint is repeated in every list of contacts and in the directory. */
const MAX_ENDPOINT_CHARS = 512

export const username = z.string().refine(isUsername, USERNAME_RULE)

/** Plain ASCII with no space, comma or line break, so it is one recipient and cannot add a header. */
export const email = z.email().max(MAX_EMAIL_CHARS)

export const publicKey = z.string().superRefine((text, context) => {
  try {
    PublicKey.parse(text)
  } catch (error) {
    context.addIssue({ code: 'custom', message: messageOf(error) })
  }
})

/** An agent that only sends has none, which the SDK writes as an empty string. */
export const endpoint = z
  .string()
  .max(MAX_ENDPOINT_CHARS)
  .refine(
    (text) => text === '' || (/^[!-~]+$/.test(text) && parseHttpUrl(text)),
    'An endpoint is an https or http URL in ASCII, without a user or a password.',
  )
  .nullish()

export function parseFields<Value>(schema: z.ZodType<Value>, value: unknown): Value {
  const { success, data, error } = schema.safeParse(value)
  if (success) return data
  const [issue] = error.issues
  const where = issue?.path.length ? `"${issue.path.join('.')}"` : 'The body'
  throw new Refusal(400, 'invalid', `${where}: ${issue?.message.replace(/\.?$/, '.')}`)
}
