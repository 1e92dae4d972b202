// M-01: mail that the relay holds, in clear, for as long as it serves the v1 routes.
import { randomUUID } from 'node:crypto'
import type { z } from 'zod'
import { hasSymbol, MaepError, messageOf } from '../../../wire/errors.js'
import type { PublicKey } from '../protocol/keys.js'
import { isoTime } from '../protocol/time.js'
import type { Basics } from './basics.js'
import type { Directory } from './directory.js'
import type { Handover } from './handover.js'
import type { Findings, Outgoing } from './outgoing.js'
import { decodePayload } from './payloads.js'
import type { Pins } from './pins.js'
import { statusOf } from './relay-client.js'
import { v1Item, v1Signed } from './relay-shapes.js'
import { MAX_MESSAGE_AGE_MS } from './seen.js'
import type { Message } from './types.js'

/** The relay gives its oldest 50 at a time, and holds 100. */
const PAGE_ITEMS = 50
const MAX_PAGES = 3

type Item = z.output<typeof v1Item>

export class V1Mail {
  private hasEnded = false
  /** What has been reported and left on the relay. */
  private left = new Set<string>()

  constructor(private readonly parts: Basics & { directory: Directory; pins: Pins; handover: Handover }) {}

  /** Not by what the relay says now, since it could get a message in clear by hiding an endpoint. */
  isWayTo(username: string): boolean {
    const { settings, pins } = this.parts
    return settings.v1Peers.includes(username) && !pins.get(username)?.speaksV2
  }

  /** In the newer dialect, which every v2 relay takes. v1 agents verify the signature in the body. */
  async send({ to, messageId, plaintext }: Outgoing, findings: Findings, signal?: AbortSignal): Promise<void> {
    const { settings, runtime, relay } = this.parts
    const { type = 'text', text, ...others } = decodePayload(plaintext) ?? {}
    if (typeof type !== 'string' || typeof (text ?? '') !== 'string' || Object.keys(others).length > 0)
      throw new MaepError('ERR_INVALID_PARAMS', `${to} is on v1, whose messages have only a "type" and a "text".`)
    const timestamp = isoTime(runtime.now())
    const message = { from: settings.username, to, type, text, messageId, nonce: randomUUID(), timestamp }
    const body = { ...message, signature: settings.key.sign(JSON.stringify(message)) }
    findings.endpoint = `${relay.url}/relay/send`
    await relay.call('POST', '/relay/send', { body, signal })
    findings.httpStatus = 200
  }

  async poll(): Promise<void> {
    if (this.hasEnded || !this.parts.handover.isWanted) return
    try {
      for (let page = 0; page < MAX_PAGES && (await this.collectPage()); page++);
    } catch (error) {
      if (statusOf(error) !== 410 && statusOf(error) !== 404) throw error
      this.hasEnded = true
    }
  }

  /** Gives whether there may be more. */
  private async collectPage(): Promise<boolean> {
    const { settings, relay, log } = this.parts
    const path = `/relay/inbox/${settings.username}`
    const items = await relay.list(path, v1Item)
    const keys = new Map<string, PublicKey | undefined>()
    const [taken, refused]: [string[], string[]] = [[], []]
    // Senders whose mail the host cannot take now. It waits in order, and holds up nobody else's.
    const stalled = new Set<string>()
    for (const item of items) {
      const { id, from } = item
      if (stalled.has(from)) continue
      try {
        if (!keys.has(from)) keys.set(from, await this.keyOf(from))
        const reason = await this.take(item, keys.get(from))
        if (reason !== undefined && !this.left.has(id)) this.report(from, reason)
        ;(reason === undefined ? taken : refused).push(id)
      } catch (error) {
        log.debug({ from, details: messageOf(error) }, 'CC4Me v1 mail waits')
        stalled.add(from)
      }
    }
    this.left = new Set(refused)
    // What is refused stays on the relay in case the operator names its sender, until it hides all that is behind it.
    const messageIds = refused.length >= PAGE_ITEMS ? refused : taken
    if (messageIds.length > 0) await relay.call('POST', `${path}/ack`, { body: { messageIds } })
    return items.length >= PAGE_ITEMS && messageIds.length > 0
  }

  private report(from: string, reason: string): void {
    this.parts.log.warn({ from, details: reason }, 'CC4Me v1 mail was refused')
    this.parts.events.emit('v1-refused', { from, reason })
  }

  /** Gives the reason why not. It throws if the host cannot take the message now. */
  private async take(item: Item, key: PublicKey | undefined): Promise<string | undefined> {
    if (!key)
      return 'The sender is neither a contact nor one of the v1 peers, or it is revoked, or its key has changed.'
    const message = this.open(item, key)
    if (!message) return 'It is not a message that its sender signed for this agent.'
    // Its id may have been forgotten, so it cannot be told from a replay.
    if (!(this.parts.runtime.now() - Date.parse(message.timestamp) <= MAX_MESSAGE_AGE_MS))
      return 'It is not dated within the last 30 days.'
    try {
      return void (await this.parts.handover.give(message))
    } catch (error) {
      if (hasSymbol(error, 'ERR_UNAUTHORIZED') || hasSymbol(error, 'ERR_PAYLOAD_TOO_LARGE')) return messageOf(error)
      throw error
    }
  }

  private open(item: Item, key: PublicKey): Message | undefined {
    const signed = key.verifies(item.payload, item.signature ?? '') && v1Signed.safeParse(decodePayload(item.payload))
    if (!signed || !signed.success) return undefined
    const { from, to, messageId, timestamp, nonce, signature, ...payload } = signed.data
    if (from !== item.from || to !== this.parts.settings.username) return undefined
    return { sender: from, messageId, timestamp, payload, verified: true, via: 'v1' }
  }

  private async keyOf(name: string): Promise<PublicKey | undefined> {
    const { settings, relay, directory, pins } = this.parts
    if (directory.get(name)) return pins.keyOf(name)
    const found = settings.v1Peers.includes(name) ? await relay.lookUp(name) : undefined
    if (found?.status !== 'active' || !pins.offer(name, found.publicKey)) return undefined
    await pins.save()
    return pins.keyOf(name)
  }
}
