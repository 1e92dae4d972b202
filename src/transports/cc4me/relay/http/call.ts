import { isUtf8 } from 'node:buffer'
import type { IncomingMessage } from 'node:http'
import type { z } from 'zod'
import { isRecord } from '../../../../wire/errors.js'
import { GatheredBytes } from '../../../../wire/gathered-bytes.js'
import { MIB, SECOND } from '../../../../wire/limits.js'
import { isKnownVersion } from '../../protocol/envelope.js'
import { parseFields } from '../fields.js'
import type { Agent } from '../records/agents.js'
import { Refusal } from '../refusal.js'
import type { Allowance, WindowLimit } from './rate-limits.js'
import { networkOf } from './sources.js'

/** A body that is too large is read on up to here, since a client that is cut off while it writes sees no answer. */
const MAX_DISCARDED_BYTES = 4 * MIB

export type Charge = [limit: WindowLimit, key: string]

export interface Route {
  method: 'GET' | 'POST' | 'PUT' | 'DELETE'
  path: string
  /** Its name in the log. */
  event: string
  /** The status of success, if it is not 200. */
  status?: number
  maxBodyBytes?: number
  /** Runs before anything else, and may refuse. */
  prepare?(call: Call): void
  /** Lets the caller in through the Gate, and gives the body of the answer: a value, or a Buffer of JSON. */
  answer(call: Call): object | Promise<object>
}

/** One request, and what gathers for its answer. */
export class Call {
  /** As it was sent, since that is what was signed. */
  readonly target: string
  /** What address limits count by. */
  readonly network: string
  readonly answerHeaders: Record<string, string> = {}
  /** For the log: the agent or broadcast that the request is about. */
  subject?: string
  /** For the log: what went wrong, where the caller is not told. */
  cause?: string
  body: Buffer = Buffer.alloc(0)
  /** Set once a signature has proved it. */
  signer?: Agent
  /** Whether it has counted against the limit of an agent or of an address. */
  isAdmitted = false
  /** The tightest of the limits that it met. */
  private allowance?: Allowance

  constructor(
    private readonly incoming: IncomingMessage,
    private readonly params: Record<string, string>,
    readonly address: string,
    readonly receivedAt: number,
  ) {
    this.target = incoming.url ?? '/'
    this.network = networkOf(address)
  }

  get method(): string {
    return this.incoming.method ?? ''
  }

  get path(): string {
    return this.target.replace(/\?.*/, '')
  }

  get query(): URLSearchParams {
    return new URLSearchParams(this.target.slice(this.path.length))
  }

  /** The `:name` in the route's path. */
  get name(): string {
    return this.params.name ?? ''
  }

  /** `name` is in lower case. */
  header(name: string): string | undefined {
    const value = this.incoming.headers[name]
    return typeof value === 'string' ? value : undefined
  }

  /** An empty body reads as `{}`. W-01 wants a `version` in it, which no client sends, so it is checked only if there. */
  json<Value>(schema: z.ZodType<Value>): Value {
    const value = this.body.length === 0 ? {} : parseBody(this.body)
    if (isRecord(value) && typeof value.version === 'string' && !isKnownVersion(value.version)) {
      throw new Refusal(400, 'version', 'This relay speaks major version 2 only.')
    }
    return parseFields(schema, value)
  }

  v1Json<Value>(schema: z.ZodType<Value>): Value {
    return parseFields(schema, parseBody(this.body))
  }

  async readBody(maxBytes: number): Promise<void> {
    const gathered = new GatheredBytes()
    let bytes = 0
    try {
      for await (const chunk of this.incoming.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
        if ((bytes += chunk.length) <= maxBytes) gathered.add(chunk)
        else if (bytes > MAX_DISCARDED_BYTES) break
      }
    } catch {
      throw new Refusal(400, 'incomplete', 'The body broke off.')
    }
    if (bytes > maxBytes) throw new Refusal(413, 'too_large', `The body has more than ${maxBytes} bytes.`)
    this.body = gathered.bytes
  }

  /** Counts against all of the limits, or against none if one of them is used up. */
  charge(...charges: Charge[]): void {
    for (const charge of charges) this.assertWithin(charge)
    for (const [limit, key] of charges) {
      limit.take(key)
      const allowance = limit.allowanceOf(key)
      if (allowance.remaining < (this.allowance?.remaining ?? Infinity)) this.announce(allowance)
    }
  }

  assertWithin([limit, key]: Charge): void {
    const allowance = limit.allowanceOf(key)
    if (allowance.remaining > 0) return
    const seconds = Math.ceil((allowance.resetsAt - this.receivedAt) / SECOND)
    this.announce(allowance)
    this.answerHeaders['Retry-After'] = String(seconds)
    throw new Refusal(429, 'rate_limited', `The limit is ${limit.limit} ${limit.unit}. Try again in ${seconds} s.`)
  }

  private announce(allowance: Allowance): void {
    this.allowance = allowance
    this.answerHeaders['X-RateLimit-Limit'] = String(allowance.limit)
    this.answerHeaders['X-RateLimit-Remaining'] = String(allowance.remaining)
    this.answerHeaders['X-RateLimit-Reset'] = String(Math.ceil(allowance.resetsAt / SECOND))
  }
}

function parseBody(body: Buffer): unknown {
  try {
    // A body that was sent straight from a file may begin with a byte order mark.
    if (isUtf8(body)) return JSON.parse(body.toString().replace(/^\uFEFF/, ''))
  } catch {
    // The parser's message quotes the body, which may hold a code.
  }
  throw new Refusal(400, 'bad_json', 'The body is not JSON in UTF-8.')
}
