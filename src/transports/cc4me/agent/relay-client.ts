import type { z } from 'zod'
import type { Runtime } from '../../../runtime/runtime.js'
import { isRecord, MaepError, type ErrorSymbol } from '../../../wire/errors.js'
import { MIB, MINUTE } from '../../../wire/limits.js'
import type { PrivateKey } from '../protocol/keys.js'
import { signRequest, type Signer } from '../protocol/request-signing.js'
import { parseRelayTime, isoTime } from '../protocol/time.js'
import { reasonIn, type HttpAnswer, type HttpClient } from './http-client.js'
import { agentDetails } from './relay-shapes.js'

/** Ten thousand contacts fit, and so does a full page of v1 mail. */
const MAX_ANSWER_BYTES = 8 * MIB
/** How far a burst of requests may push the signing time ahead of the clock. */
const MAX_LEAD_MS = MINUTE

const SYMBOLS: Record<number, ErrorSymbol> = {
  400: 'ERR_INVALID_PARAMS',
  401: 'ERR_UNAUTHORIZED',
  403: 'ERR_UNAUTHORIZED',
  404: 'ERR_NOT_FOUND',
  409: 'ERR_INVALID_PARAMS',
  410: 'ERR_UNSUPPORTED_PROTOCOL',
  413: 'ERR_PAYLOAD_TOO_LARGE',
  429: 'ERR_RATE_LIMITED',
}

interface CallOptions {
  body?: object
  /** With its question mark. It is not signed. */
  query?: string
  /** For what an agent asks before the relay knows its key. */
  unsigned?: boolean
  adminKey?: PrivateKey
  signal?: AbortSignal
}

/** Requests to the relay. A refusal is a MaepError whose `data` has the HTTP `status`, and our relay's `code`. */
export class RelayClient {
  private lastSignedAt = 0

  constructor(
    readonly url: string,
    private readonly signer: Signer,
    private readonly http: HttpClient,
    private readonly runtime: Runtime,
  ) {}

  async call(method: string, path: string, options: CallOptions = {}): Promise<unknown> {
    const { query = '', unsigned, adminKey, signal } = options
    const body = options.body && JSON.stringify(options.body)
    const headers = unsigned ? {} : signRequest({ ...this.signer, adminKey }, { method, path, body }, this.freshTime())
    const request = { method, headers, body, signal, maxAnswerBytes: MAX_ANSWER_BYTES }
    const answer = await this.http.send(this.url + path + query, request)
    if (answer.status >= 300 || answer.json === undefined) throw this.refusal(answer)
    return answer.json
  }

  async get<Value>(path: string, shape: z.ZodType<Value>, options?: CallOptions): Promise<Value> {
    return this.read(await this.call('GET', path, options), shape)
  }

  /** A malformed item is left out, so that one agent's odd record cannot hide the rest. */
  async list<Item>(path: string, shape: z.ZodType<Item>, options?: CallOptions): Promise<Item[]> {
    const answer = await this.call('GET', path, options)
    // The v1 routes wrap theirs.
    const items: unknown = isRecord(answer) ? answer.data : answer
    if (!Array.isArray(items)) throw this.notUnderstood()
    return items.flatMap((item) => shape.safeParse(item).data ?? [])
  }

  /** Undefined for a name that is not registered. */
  async lookUp(name: string, options?: CallOptions): Promise<z.output<typeof agentDetails> | undefined> {
    try {
      return await this.get(`/registry/agents/${name}`, agentDetails, options)
    } catch (error) {
      if (statusOf(error) === 404) return undefined
      throw error
    }
  }

  read<Value>(answer: unknown, shape: z.ZodType<Value>): Value {
    const result = shape.safeParse(answer)
    if (!result.success) throw this.notUnderstood()
    return result.data
  }

  /** A relay takes a signature once, and equal requests of one millisecond would have the same. */
  private freshTime(): number {
    const now = this.runtime.now()
    const clockWentBack = this.lastSignedAt - now > MAX_LEAD_MS
    return (this.lastSignedAt = clockWentBack ? now : Math.max(now, this.lastSignedAt + 1))
  }

  private refusal({ status, json, headers }: HttpAnswer): MaepError {
    const reason = reasonIn(json)
    if (reason === undefined) return this.notUnderstood(status)
    const code = isRecord(json) && typeof json.code === 'string' ? json.code : undefined
    const wait = status === 429 && /^\d+$/.test(headers['retry-after'] ?? '') ? headers['retry-after'] : undefined
    const details = `The relay says: ${reason}.${wait && !reason.includes(wait) ? ` Try again in ${wait} s.` : ''}`
    return new MaepError(SYMBOLS[status] ?? 'ERR_UNREACHABLE', details, { data: { status, code } })
  }

  private notUnderstood(status = 200): MaepError {
    return new MaepError('ERR_UNREACHABLE', `${this.url} did not answer as a CC4Me relay does (HTTP ${status}).`)
  }
}

/** The HTTP status of the relay's refusal, if that is what the error is. */
export function statusOf(error: unknown): number | undefined {
  return error instanceof MaepError && typeof error.data.status === 'number' ? error.data.status : undefined
}

/** A relay's time in ISO 8601, since its own form has no zone and would be read as local. */
export function zoned(time: string | null): string {
  const parsed = parseRelayTime(time ?? '')
  return parsed === undefined ? '' : isoTime(parsed)
}
