import { randomUUID } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import type { TLSSocket } from 'node:tls'
import type { HttpBindings } from '@hono/node-server'
import { Hono } from 'hono'
import { hasSymbol } from '../../../../wire/errors.js'
import { KIB } from '../../../../wire/limits.js'
import { PROTOCOL_VERSION } from '../../protocol/envelope.js'
import { isoTime } from '../../protocol/time.js'
import type { Records } from '../records/records.js'
import { Refusal } from '../refusal.js'
import { Call, type Route } from './call.js'
import type { Gate } from './gate.js'
import { sendJson } from './send-json.js'
import { isLoopback, type Sources } from './sources.js'

/** The largest is a broadcast, whose payload is escaped once more. */
const DEFAULT_MAX_BODY_BYTES = 32 * KIB
const WARNING_STATUSES = [401, 403, 429]
/** Refusals that S-03 wants seen, though their status is an ordinary 400. */
const WARNING_CODES = ['wrong_code', 'attempts_used', 'no_code', 'unverified', 'disposable_email']

const NO_ROUTE: Route = {
  method: 'GET',
  path: '*',
  event: 'unknown',
  answer({ path }) {
    const isLater = /^\/groups(\/|$)/.test(path)
    throw new Refusal(404, 'no_route', isLater ? 'This relay has no groups.' : 'There is no such route.')
  },
}

export type RelayApp = Hono<{ Bindings: HttpBindings }>

/** What every request goes through. Every answer is JSON, leaves after its commit, and makes one line in the log. */
export class FrontDesk {
  readonly counts = { requests: 0, refused: 0, rate_limited: 0 }
  private hasWarnedOfProxy = false

  constructor(
    private readonly records: Records,
    private readonly gate: Gate,
    private readonly sources: Sources,
  ) {}

  appFor(routes: Route[]): RelayApp {
    const app: RelayApp = new Hono()
    // Outside the limits and the log, so that a monitor sees a busy relay as alive.
    app.get('/health', ({ env }) => {
      const isWell = !this.records.store.failure
      const health = isWell ? { status: 'ok' } : { status: 'storage_failed', error: 'Nothing can be stored.' }
      return sendJson(env.outgoing, isWell ? 200 : 503, { ...health, version: PROTOCOL_VERSION })
    })
    for (const route of routes) app.on(route.method, route.path, ({ env, req }) => this.serve(route, env, req.param()))
    return app.notFound(({ env }) => this.serve(NO_ROUTE, env, {}))
  }

  private async serve(
    route: Route,
    { incoming, outgoing }: HttpBindings,
    params: Record<string, string>,
  ): Promise<Response> {
    const began = performance.now()
    const { runtime } = this.records
    const call = new Call(incoming, params, this.clientOf(incoming), runtime.now())
    const { status, body, level, ...problem } = await this.answer(route, call, incoming).then(
      (body): Outcome => ({ status: route.status ?? 200, body, level: 'info' }),
      (error: unknown) => this.outcomeOf(error),
    )
    this.counts.requests++
    if (status >= 400) this.counts[status === 429 ? 'rate_limited' : 'refused']++
    const isDeprecated = call.answerHeaders.Deprecation !== undefined
    // No path, query, header or body goes in: the names here have been found in the registry or have passed I-01.
    const line = {
      ...{ timestamp: isoTime(call.receivedAt), event: route.event, agent: call.signer?.name, subject: call.subject },
      ...{ ip: call.address, status, duration_ms: Number((performance.now() - began).toFixed(1)) },
      ...{ ...problem, cause: call.cause },
    }
    runtime.log[isDeprecated && level === 'info' ? 'warn' : level](line, isDeprecated ? 'v1 request' : 'request')
    return sendJson(outgoing, status, body, call.answerHeaders)
  }

  private async answer(route: Route, call: Call, { socket }: IncomingMessage): Promise<object> {
    const { store } = this.records
    try {
      const peer = socket.remoteAddress ?? ''
      if (!(socket as TLSSocket).encrypted && !isLoopback(peer) && !this.sources.isProxy(peer)) {
        throw new Refusal(403, 'tls_required', "This port is for the relay's proxy. Use the relay's https address.")
      }
      route.prepare?.(call)
      this.gate.assertNotOverloaded(call)
      await call.readBody(route.maxBodyBytes ?? DEFAULT_MAX_BODY_BYTES)
      return await route.answer(call)
    } catch (error) {
      if (error instanceof Refusal && !call.isAdmitted) this.gate.stranger(call)
      throw error
    } finally {
      // A refusal waits too, since it may have used up an attempt. With a full disk, reading goes on.
      if (!store.failure) await store.committed()
    }
  }

  private outcomeOf(error: unknown): Outcome {
    const isUnavailable = hasSymbol(error, 'ERR_STORAGE') || hasSymbol(error, 'ERR_CLOSED')
    const refusal = isUnavailable ? new Refusal(503, 'storage', 'The relay can store nothing just now.') : error
    if (refusal instanceof Refusal) {
      const { status, code } = refusal
      const isWarning = status > 500 || WARNING_STATUSES.includes(status) || WARNING_CODES.includes(code)
      return { status, body: refusal, level: status === 500 ? 'error' : isWarning ? 'warn' : 'info', error: code }
    }
    const requestId = randomUUID()
    const body = { ...new Refusal(500, 'internal', 'The relay failed. Its log has the cause.').toJSON(), requestId }
    return { status: 500, body, level: 'error', error: 'internal', requestId, err: error }
  }

  private clientOf({ socket, headers }: IncomingMessage): string {
    const [peer, forwardedFor] = [socket.remoteAddress ?? '', headers['x-forwarded-for']?.toString()]
    if (forwardedFor !== undefined && !this.hasWarnedOfProxy && !this.sources.isProxy(peer)) {
      this.hasWarnedOfProxy = true
      const advice = 'X-Forwarded-For is ignored: if this address is your proxy, declare it, or all share its limits'
      this.records.runtime.log.warn({ event: 'proxy.undeclared', ip: peer }, advice)
    }
    return this.sources.clientOf(peer, forwardedFor)
  }
}

interface Outcome {
  status: number
  body: object
  level: 'info' | 'warn' | 'error'
  error?: string
  requestId?: string
  err?: unknown
}
