import type { Contact } from '../contacts/contact.js'
import type { Greeter } from '../delivery/greeter.js'
import type { Arrival, Inbox } from '../delivery/inbox.js'
import { tagOf } from '../delivery/mail.js'
import { RateLimit } from '../runtime/rate-limit.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { formatTime } from '../wire/fields.js'
import { PROTOCOL_VERSION } from '../wire/hello.js'
import { DAY, MINUTE } from '../wire/limits.js'
import { encodePayload } from '../wire/payload.js'
import { PUSH_METHOD, PUSHES_PER_MINUTE, readPush, type Push } from '../wire/push.js'
import type { Handlers } from './handlers.js'

const PUSHES_PER_PEER = { burst: PUSHES_PER_MINUTE, refillMs: MINUTE / PUSHES_PER_MINUTE }
const PUSH_DEDUPE_MS = 7 * DAY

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
      [PUSH_METHOD, (call) => this.push(call)],
    ])
  }

  /** Both versions share one record of pushes, so a contact that moves up can still repeat one. */
  acceptPush({ topic, idempotencyKey, body }: Push, arrival: Omit<Arrival, 'plaintext'>): object {
    const key = `${arrival.from}/${tagOf(JSON.stringify([topic, idempotencyKey]))}`
    if (this.pushed.get(key)) return { accepted: true, deduped: true }
    this.parts.inbox.add({ ...arrival, plaintext: encodePayload({ kind: 'event', topic, body }) })
    this.pushed.put(key, 1)
    this.forgetPush(key, this.parts.runtime.now() + PUSH_DEDUPE_MS)
    return { accepted: true, deduped: false }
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
      throw new MaepError('ERR_RATE_LIMITED', `At most ${PUSHES_PER_MINUTE} pushes a minute are accepted.`)
    return this.acceptPush(readPush(params), { msgId, from: peerId, via, security: 'ratchet' })
  }
}
