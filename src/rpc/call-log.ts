import { withPlaintextCodec } from '../store/codecs.js'
import { Quota } from '../store/quota.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { HOUR, MIB } from '../wire/limits.js'
import type { RpcId } from '../wire/payload.js'

/** Unanswered calls for each contact. Beyond this, its requests wait in its own outbox. */
const OPEN_CALLS_PER_CONTACT = { count: 1024, bytes: 32 * MIB }
/** Stored responses for each contact. Beyond this, its calls with new ids of their own wait likewise. */
const RESPONSES_PER_CONTACT = { count: 1_000_000, bytes: 256 * MIB }
/** How long after a call's TTL a repeat of its id still gets the stored response. */
const RESPONSE_RETENTION_MS = HOUR

/** A call that has been accepted and not yet answered. */
export interface OpenCall {
  readonly from: string
  readonly id: RpcId
  readonly method: string
  /** The request that the response will acknowledge. */
  readonly msgId: string
  readonly deadline: number
  /** How often a handler has been given it. */
  readonly runs: number
  /** The encoded request. */
  readonly plaintext: Buffer
}

const openCallCodec = withPlaintextCodec<OpenCall>(({ from, id, method, msgId, deadline, runs }) => ({
  from,
  id,
  method,
  msgId,
  deadline,
  runs,
}))

/** Tells the id 7 from the id "7", as JSON-RPC does. */
export function callKey(from: string, id: RpcId): string {
  return `${from}/${JSON.stringify(id)}`
}

/** Incoming calls on disk: first the request, and then in its place the response. */
export class CallLog {
  private readonly open: Table<OpenCall>
  private readonly responses: Table<{ plaintext: Buffer }>
  private readonly quota: Quota
  private readonly responseQuota: Quota
  private readonly forget: Plan

  constructor(store: Store, schedule: Schedule) {
    this.open = new Table(store, 'open-call', { sealed: true, codec: openCallCodec })
    this.responses = new Table(store, 'response', { sealed: true, codec: withPlaintextCodec(() => ({})) })
    this.quota = new Quota(store, 'open-call-usage', OPEN_CALLS_PER_CONTACT)
    this.responseQuota = new Quota(store, 'response-usage', RESPONSES_PER_CONTACT)
    this.forget = schedule.task('forget response', (key) => this.forgetResponse(key), HOUR)
  }

  hasRoom(from: string, bytes: number): boolean {
    return this.quota.hasRoom(from, bytes)
  }

  hasRoomForResponse(from: string): boolean {
    return this.responseQuota.hasRoom(from, 0)
  }

  responseTo(key: string): Buffer | undefined {
    return this.responses.get(key)?.plaintext
  }

  add(key: string, call: OpenCall): void {
    this.open.put(key, call)
    this.quota.add(call.from, call.plaintext.length)
  }

  update(key: string, call: OpenCall): void {
    this.open.put(key, call)
  }

  /** With no response, a repeat of the id counts as a new call. */
  close(key: string, call: OpenCall, response?: Buffer): void {
    this.open.delete(key)
    this.quota.release(call.from, call.plaintext.length)
    if (!response) return
    this.responses.put(key, { plaintext: response })
    this.responseQuota.add(call.from, response.length)
    this.forget(key, call.deadline + RESPONSE_RETENTION_MS)
  }

  /** Committed ones only. */
  all(): AsyncGenerator<[string, OpenCall]> {
    return this.open.entries()
  }

  get(key: string): OpenCall | undefined {
    return this.open.get(key)
  }

  private forgetResponse(key: string): void {
    const response = this.responseTo(key)
    if (!response) return
    this.responses.delete(key)
    this.responseQuota.release(key.slice(0, key.indexOf('/')), response.length)
  }
}
