// D-04: the plain protocol of agents on one network. It has one secret for all, no encryption and no proof of sender.
import { createHash, timingSafeEqual } from 'node:crypto'
import type { IncomingMessage } from 'node:http'
import { isRecord, MaepError, messageOf } from '../../../wire/errors.js'
import { stringifyJson } from '../../../wire/exact-json.js'
import { MINUTE, SECOND } from '../../../wire/limits.js'
import { formatEndpoint } from '../../carrier/endpoints.js'
import { isoTime } from '../protocol/time.js'
import type { Basics } from './basics.js'
import type { Directory } from './directory.js'
import type { Handover } from './handover.js'
import { reasonIn, type HttpClient } from './http-client.js'
import { readJson } from './json-server.js'
import type { LanOptions, LanPeer } from './options.js'
import type { Findings, Outgoing } from './outgoing.js'
import { decodePayload } from './payloads.js'
import type { Payload } from './types.js'

const DEFAULT_PORT = 3847
const TYPES: unknown[] = ['text', 'status', 'coordination', 'pr-review']
const FIELDS = ['type', 'text', 'status', 'action', 'task', 'context', 'callbackUrl', 'repo', 'branch', 'pr']
/** A peer that has left the network is passed over for this long, so that not every message waits for a time-out. */
const AWAY_MS = MINUTE

export class Lan {
  private readonly failedAt = new Map<LanPeer, number>()
  private readonly startedAt: number

  constructor(
    private readonly parts: Basics & { trusted: HttpClient; handover: Handover; directory: Directory },
    private readonly options: LanOptions,
  ) {
    this.startedAt = parts.runtime.now()
  }

  peerCalled(name: string): LanPeer | undefined {
    return this.options.peers.find((peer) => peer.name.toLowerCase() === name.toLowerCase())
  }

  seemsAway(peer: LanPeer): boolean {
    return this.parts.runtime.now() - (this.failedAt.get(peer) ?? -Infinity) < AWAY_MS
  }

  /** The LAN's format has fixed fields, and a payload with others would lose them. */
  carries({ plaintext }: Outgoing): boolean {
    const payload = decodePayload(plaintext) ?? {}
    const isTyped = payload.type === undefined ? typeof payload.text === 'string' : TYPES.includes(payload.type)
    return isTyped && Object.keys(payload).every((field) => FIELDS.includes(field))
  }

  async send(peer: LanPeer, outgoing: Outgoing, findings: Findings, signal?: AbortSignal): Promise<void> {
    const { settings, runtime, trusted } = this.parts
    const stamp = { from: settings.username, messageId: outgoing.messageId, timestamp: isoTime(runtime.now()) }
    const body = stringifyJson({ type: 'text', ...decodePayload(outgoing.plaintext), ...stamp })
    const request = { method: 'POST', headers: { Authorization: `Bearer ${this.options.secret}` }, body, signal }
    let reason = ''
    for (const host of new Set([peer.host, peer.ip ?? peer.host])) {
      findings.endpoint = `${formatEndpoint({ scheme: 'http', host, port: peer.port ?? DEFAULT_PORT })}/agent/message`
      try {
        const { status, json } = await trusted.send(findings.endpoint, request)
        findings.httpStatus = status
        if (isRecord(json) && json.ok === true) return void this.failedAt.delete(peer)
        reason = `${peer.name} answered HTTP ${status} on the LAN: ${reasonIn(json) ?? 'not ok'}.`
      } catch (error) {
        reason = messageOf(error)
      }
    }
    this.failedAt.set(peer, runtime.now())
    throw new MaepError('ERR_UNREACHABLE', reason)
  }

  async serve(request: IncomingMessage): Promise<object> {
    const { settings, runtime, handover, directory } = this.parts
    const path = request.url?.split('?')[0]
    if (path === '/agent/status')
      return { agent: settings.username, status: 'idle', uptime: Math.floor((runtime.now() - this.startedAt) / SECOND) }
    if (path !== '/agent/message' || request.method !== 'POST')
      throw new MaepError('ERR_NOT_FOUND', 'The routes are POST /agent/message and /agent/status.')
    if (!timingSafeEqual(digest(request.headers.authorization ?? ''), digest(`Bearer ${this.options.secret}`)))
      throw new MaepError('ERR_TOKEN_INVALID', 'The bearer token is missing or wrong.')
    const body = await readJson(request)
    const { from, messageId, timestamp, ...payload }: Payload = isRecord(body) ? body : {}
    if (!isText(from) || !isText(messageId) || !isText(timestamp) || !TYPES.includes(payload.type)) {
      const details = `A message needs "from", "messageId", "timestamp", and a "type" of ${TYPES.join(', ')}.`
      throw new MaepError('ERR_INVALID_PARAMS', details)
    }
    const name = this.peerCalled(from)?.name
    if (!name) throw new MaepError('ERR_UNKNOWN_PEER', 'The sender is not one of the LAN peers.')
    // LAN names have no case. Under another spelling than its contact's, a retry by the internet would be a double.
    const sender = (directory.get(name) ?? directory.get(name.toLowerCase()))?.username ?? name
    await handover.give({ sender, messageId, timestamp, payload, verified: false, via: 'lan' })
    return { ok: true, queued: false }
  }
}

function digest(text: string): Buffer {
  return createHash('sha256').update(text).digest()
}

function isText(value: unknown): value is string {
  return typeof value === 'string' && value !== ''
}
