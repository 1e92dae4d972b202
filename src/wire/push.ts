// `agent.data.push`, which is MAEP v1's only kind of message, and a method that v2 inherits.
import { toBase64url } from './base64url.js'
import { hasSymbol, isRecord, MaepError } from './errors.js'
import { stringifyExactly } from './exact-json.js'
import { Fields, formatTime } from './fields.js'
import { KIB, MAX_LABEL_CHARS } from './limits.js'
import { parseStrictJson, type ProfileObject } from './strict-json.js'

export const PUSH_METHOD = 'agent.data.push'
export const PUSHES_PER_MINUTE = 120

const MAX_PUSH_BYTES = 128 * KIB
const DEFAULT_TOPIC = 'chat.message'
const DIALOGUE_TOPICS = [DEFAULT_TOPIC, 'dm.checkin.v1', 'dm.reply.v1', 'share.proactive.v1']
const PAYLOAD_FIELDS = ['message_id', 'text', 'sent_at', 'session_id', 'reply_to']
const UUID_V7 = /^[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/i
/** By Unicode's white space, which is Go's and not quite JavaScript's. */
const WITHOUT_MARGINS = /\P{White_Space}(?:[^]*\P{White_Space})?/u

export interface Push {
  topic: string
  idempotencyKey: string
  body: ProfileObject
}

export interface PushParams {
  topic: string
  content_type: string
  payload_base64: string
  idempotency_key: string
}

/** The rules of both versions. */
export function readPush(params: unknown): Push {
  const push = unpack(new Fields(params, 'params'), MAX_LABEL_CHARS)
  checkPayload(new Fields(push.body, 'payload'), push.topic, MAX_LABEL_CHARS)
  return push
}

/** As v1 peers read one: margins and a topic's case do not count, a blank field is an absent one, and ids may be long. */
export function readV1Push(params: unknown): Push {
  try {
    const push = unpack(new Fields(tidied(new Fields(params, 'params').source), 'params'), MAX_PUSH_BYTES)
    checkV1Payload(new Fields(tidied(push.body), 'payload'), push.topic)
    return push
  } catch (error) {
    if (!hasSymbol(error, 'ERR_INVALID_JSON_PROFILE')) throw error
    throw new MaepError('ERR_INVALID_PARAMS', `The payload is outside the JSON profile. ${error.details}`)
  }
}

/**
 * Any message as a push, or an error that says why v1 cannot carry it. The Go agent accepts a payload with a sixth
 * field or with margins around its text, and then drops it unread, so neither is ever sent.
 */
export function writePush(
  message: { msgId: string; createdAt: number; topic?: string; body: unknown },
  sessionId: string,
): { params: PushParams; sessionId?: string } {
  const topic = trimmed(message.topic ?? DEFAULT_TOPIC)
  if (topic === '') throw new MaepError('ERR_INVALID_PARAMS', 'The topic is blank.')
  const payload: ProfileObject = {
    message_id: message.msgId,
    sent_at: formatTime(message.createdAt),
    ...(DIALOGUE_TOPICS.includes(topic.toLowerCase()) && { session_id: sessionId }),
    ...tidied(payloadFieldsOf(message.body)),
  }
  if (payload.text === undefined) throw new MaepError('ERR_INVALID_PARAMS', 'The text is blank.')
  const json = JSON.stringify(payload)
  const bytes = Buffer.from(json)
  assertPayloadFits(bytes)
  checkV1Payload(new Fields(parseStrictJson(json), 'body'), topic)
  return {
    params: {
      topic,
      content_type: 'application/json',
      payload_base64: toBase64url(bytes),
      idempotency_key: message.msgId,
    },
    sessionId: sessionIdOf(payload),
  }
}

export function sessionIdOf({ session_id: id }: ProfileObject): string | undefined {
  return (typeof id === 'string' && trimmed(id)) || undefined
}

/** A body that has a text and nothing foreign to a payload gives its fields. Any other travels as its JSON text. */
function payloadFieldsOf(body: unknown): ProfileObject {
  if (typeof body === 'string') return { text: body }
  const fits =
    isRecord(body) &&
    typeof body.text === 'string' &&
    Object.entries(body).every(([key, value]) => value === undefined || isPayloadField(key, value))
  return fits ? (body as ProfileObject) : { text: stringifyExactly(body) }
}

function isPayloadField(key: string, value: unknown): boolean {
  return PAYLOAD_FIELDS.includes(key) && typeof value === 'string'
}

function unpack(fields: Fields, maxKeyChars: number): Push {
  const topic = fields.text('topic')
  const idempotencyKey = fields.text('idempotency_key', maxKeyChars)
  if (!/^application\/json/i.test(fields.text('content_type'))) fields.refuse('content_type', 'application/json')
  const bytes = fields.bytes('payload_base64')
  assertPayloadFits(bytes)
  return { topic, idempotencyKey, body: new Fields(parseStrictJson(bytes), 'payload').source }
}

function assertPayloadFits({ length }: Buffer): void {
  if (length <= MAX_PUSH_BYTES) return
  throw new MaepError('ERR_PAYLOAD_TOO_LARGE', `The payload is ${length} bytes and the limit is ${MAX_PUSH_BYTES}.`)
}

function checkPayload(payload: Fields, topic: string, maxIdChars: number): void {
  payload.text('message_id', maxIdChars)
  payload.text('text', MAX_PUSH_BYTES)
  payload.time('sent_at')
  if (!payload.has('session_id') && !DIALOGUE_TOPICS.includes(topic)) return
  if (!UUID_V7.test(payload.text('session_id'))) payload.refuse('session_id', 'a UUIDv7')
}

function checkV1Payload(payload: Fields, topic: string): void {
  checkPayload(payload, topic.toLowerCase(), MAX_PUSH_BYTES)
  if (payload.has('reply_to')) payload.text('reply_to', MAX_PUSH_BYTES)
}

/** Its strings without their margins, and without those that are blank. */
function tidied(fields: ProfileObject): ProfileObject {
  const entries = Object.entries(fields).map(
    ([key, value]) => [key, typeof value === 'string' ? trimmed(value) : value] as const,
  )
  return Object.fromEntries(entries.filter(([, value]) => value !== '' && value !== undefined))
}

function trimmed(text: string): string {
  return WITHOUT_MARGINS.exec(text)?.[0] ?? ''
}
