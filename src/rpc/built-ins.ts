import type { Contact } from '../contacts/contact.js'
import type { Greeter } from '../delivery/greeter.js'
import type { Inbox } from '../delivery/inbox.js'
import { tagOf } from '../delivery/mail.js'
import { RateLimit } from '../runtime/rate-limit.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { Fields, formatTime } from '../wire/fields.js'
import { PROTOCOL_VERSION } from '../wire/hello.js'
import { DAY, KIB, MINUTE } from '../wire/limits.js'
import { encodePayload } from '../wire/payload.js'
import { parseStrictJson, type ProfileObject } from '../wire/strict-json.js'
import type { Handlers } from './handlers.js'

// The rules of agent.data.push are those of MAEP v1.
const MAX_PUSH_BYTES = 128 * KIB
const PUSHES_PER_PEER = { burst: 120, refillMs: MINUTE / 120 }
const PUSH_DEDUPE_MS = 7 * DAY
const DIALOGUE_TOPICS = ['chat.message', 'dm.checkin.v1', 'dm.reply.v1', 'share.proactive.v1']
const UUID_V7 = /^[0-9a-f]{8}-[0-9a-f]{4}-7[0-9a-f]{3}-[89ab][0-9a-f]{3}-[0-9a-f]{12}$/i

export interface BuiltInCall {
  contact: Contact
  params: unknown
  msgId: string
  via: string
}

/** The methods that every contact may call. Each is safe to repeat, so none needs a stored response. */
export class BuiltIns {
  readonly methods: ReadonlyMap<string, (call: BuiltInCall) => unknown>
  private readonly pushed: Table<1>
  private readonly forgetPush: Plan
  private readonly pushRate: RateLimit

  constructor(
    private readonly parts: {
      store: Store
      schedule: Schedule
      inbox: Inbox
      handlers: Handlers
      greeter: Greeter
      runtime: Runtime
    },
  ) {
    this.pushed = new Table(parts.store, 'pushed')
    this.forgetPush = parts.schedule.retention(this.pushed)
    this.pushRate = new RateLimit(parts.runtime, PUSHES_PER_PEER)
    this.methods = new Map<string, (call: BuiltInCall) => unknown>([
      ['agent.ping', () => ({ ok: true, ts: formatTime(parts.runtime.now()) })],
      ['agent.capabilities.get', ({ contact }) => this.capabilities(contact)],
      ['agent.data.push', (call) => this.push(call)],
    ])
  }

  private capabilities(contact: Contact): object {
    return {
      protocol_min: PROTOCOL_VERSION,
      protocol_max: PROTOCOL_VERSION,
      capabilities: this.parts.greeter.capabilities,
      allowed_methods: [...this.methods.keys(), ...this.parts.handlers.allowedMethods(contact)],
    }
  }

  private push({ contact: { peerId }, params, msgId, via }: BuiltInCall): object {
    if (!this.pushRate.take(peerId))
      throw new MaepError('ERR_RATE_LIMITED', 'At most 120 pushes a minute are accepted.')
    const { topic, idempotencyKey, body } = readPush(params)
    const key = `${peerId}/${tagOf(JSON.stringify([topic, idempotencyKey]))}`
    if (this.pushed.get(key)) return { accepted: true, deduped: true }
    const plaintext = encodePayload({ kind: 'event', topic, body })
    this.parts.inbox.add({ msgId, from: peerId, via, security: 'ratchet', plaintext })
    this.pushed.put(key, 1)
    this.forgetPush(key, this.parts.runtime.now() + PUSH_DEDUPE_MS)
    return { accepted: true, deduped: false }
  }
}

function readPush(params: unknown): { topic: string; idempotencyKey: string; body: ProfileObject } {
  const fields = new Fields(params, 'params')
  const topic = fields.text('topic')
  const idempotencyKey = fields.text('idempotency_key')
  if (!/^application\/json/i.test(fields.text('content_type'))) fields.refuse('content_type', 'application/json')
  const bytes = fields.bytes('payload_base64')
  if (bytes.length > MAX_PUSH_BYTES) {
    throw new MaepError(
      'ERR_PAYLOAD_TOO_LARGE',
      `The payload is ${bytes.length} bytes and the limit is ${MAX_PUSH_BYTES}.`,
    )
  }
  const payload = new Fields(parseStrictJson(bytes), 'payload')
  payload.text('message_id')
  payload.text('text', MAX_PUSH_BYTES)
  payload.time('sent_at')
  if (payload.has('session_id') || DIALOGUE_TOPICS.includes(topic)) {
    if (!UUID_V7.test(payload.text('session_id'))) payload.refuse('session_id', 'a UUIDv7')
  }
  return { topic, idempotencyKey, body: payload.source }
}
