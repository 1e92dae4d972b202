import { unwrapValue, wrapValue } from './application-value.js'
import { assertPlaintextFits, type Kind } from './envelope.js'
import { hasSymbol, MaepError } from './errors.js'
import { Fields, isIdentifier } from './fields.js'
import { MAX_IDS_PER_ANSWER } from './limits.js'
import { parseStrictJson, type ProfileValue } from './strict-json.js'

/** What an envelope of each kind holds once it is opened. */
export type Payload = EventPayload | RequestPayload | ResponsePayload | AckPayload | KeyUpdatePayload | GroupPayload

export type RpcId = string | number

export interface EventPayload {
  kind: 'event'
  topic?: string
  body: unknown
}

export interface RequestPayload {
  kind: 'rpc_request'
  /** Absent in a notification, which is never answered. */
  id?: RpcId
  method: string
  params: unknown
}

export type Outcome = { result: unknown } | { error: MaepError }

export interface ResponsePayload {
  kind: 'rpc_response'
  id: RpcId
  /** The `msg_id` of the request, which this acknowledges. */
  inReplyTo?: string
  outcome: Outcome
}

export interface AckPayload {
  kind: 'ack'
  msgIds: string[]
}

export interface KeyUpdatePayload {
  kind: 'key_update'
  card: unknown
}

/** Only for a peer that has announced groups. The group layer reads the packet. */
export interface GroupPayload {
  kind: 'group'
  packet: object
}

export function encodePayload(payload: Payload): Buffer {
  const plaintext = Buffer.from(JSON.stringify(wireForm(payload)))
  assertPlaintextFits(plaintext.length)
  return plaintext
}

export function decodePayload<K extends Kind>(kind: K, plaintext: Uint8Array): Extract<Payload, { kind: K }> {
  try {
    return READERS[kind](new Fields(parseStrictJson(plaintext), kind)) as Extract<Payload, { kind: K }>
  } catch (error) {
    if (hasSymbol(error, 'ERR_PARSE')) throw new MaepError('ERR_INVALID_PARAMS', `Bad "$json": ${error.details}`)
    throw error
  }
}

function wireForm(payload: Payload): object {
  switch (payload.kind) {
    case 'event':
      return { topic: payload.topic, body: wrapValue(payload.body) }
    case 'rpc_request': {
      const { id, method, params } = payload
      return { jsonrpc: '2.0', id, method, params: params === undefined ? undefined : wrapValue(params) }
    }
    case 'rpc_response': {
      const { id, inReplyTo, outcome } = payload
      if ('result' in outcome) return { jsonrpc: '2.0', id, in_reply_to: inReplyTo, result: wrapValue(outcome.result) }
      const error = outcome.error.toJSON()
      return { jsonrpc: '2.0', id, in_reply_to: inReplyTo, error: { ...error, data: wrapValue(error.data) } }
    }
    case 'ack':
      return { msg_ids: payload.msgIds }
    case 'key_update':
      return { card: payload.card }
    case 'group':
      return payload.packet
  }
}

const READERS: Record<Kind, (fields: Fields) => Payload> = {
  event: (fields) => ({
    kind: 'event',
    topic: fields.has('topic') ? fields.text('topic') : undefined,
    body: unwrapValue(fields.value('body')),
  }),
  rpc_request: (fields) => {
    fields.oneOf('jsonrpc', ['2.0'])
    return {
      kind: 'rpc_request',
      id: fields.has('id') ? readRpcId(fields) : undefined,
      method: fields.text('method'),
      params: unwrapIfPresent(fields.source.params),
    }
  },
  rpc_response: (fields) => {
    fields.oneOf('jsonrpc', ['2.0'])
    return {
      kind: 'rpc_response',
      id: readRpcId(fields),
      inReplyTo: fields.has('in_reply_to') ? fields.identifier('in_reply_to') : undefined,
      outcome: readOutcome(fields),
    }
  },
  ack: (fields) => ({ kind: 'ack', msgIds: fields.texts('msg_ids', MAX_IDS_PER_ANSWER, isIdentifier) }),
  key_update: (fields) => ({ kind: 'key_update', card: fields.object('card').source }),
  group: (fields) => ({ kind: 'group', packet: fields.source }),
}

function readRpcId(fields: Fields): RpcId {
  return typeof fields.source.id === 'number' ? fields.source.id : fields.text('id')
}

function readOutcome(fields: Fields): Outcome {
  if (!fields.has('error')) return { result: unwrapValue(fields.value('result')) }
  const error = fields.object('error').source
  return { error: MaepError.fromJSON({ ...error, data: unwrapIfPresent(error.data) }, { remote: true }) }
}

function unwrapIfPresent(value: ProfileValue | undefined): unknown {
  return value === undefined ? undefined : unwrapValue(value)
}
