import { schemeOf, type NativeContact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import { within } from '../runtime/deadline.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { DAY, MAX_LABEL_CHARS, MAX_TTL_SEC, SECOND } from '../wire/limits.js'
import { decodePayload, encodePayload } from '../wire/payload.js'
import type { Inbox } from './inbox.js'
import { tagOf } from './mail.js'
import type { NativeHost, NativeMessage, NativeOutcome, NativePeer, NativeProtocol } from './native.js'
import type { Outbox } from './outbox.js'
import { expiryOf, queueName } from './outgoing.js'
import type { Slot } from './queues.js'
import { MIN_BACKOFF_MS, redialDelayMs } from './retry.js'
import type { Transport } from './transport.js'

const DEDUPE_MS = MAX_TTL_SEC * SECOND + DAY
const TEMPORARY = new Set(['ERR_UNREACHABLE', 'ERR_RATE_LIMITED', 'ERR_TIMEOUT', 'ERR_STORAGE'])
const NATIVE_SECURITY = new Set(['static-key', 'transport', 'shared-secret', 'none'])

interface NativeMailParts {
  store: Store
  schedule: Schedule
  contacts: Contacts
  outbox: Outbox
  inbox: Inbox
  transports: readonly Transport[]
  runtime: Runtime
}

/** Messages to and from contacts that speak only an adapter's protocol, through the same outbox and inbox. */
export class NativeMail {
  /** The peers whose queues are being worked off. The signal fires when one gains a message or loses one. */
  private readonly working = new Map<string, Signal>()
  private readonly seen: Table<1>
  private readonly forget: Plan

  constructor(private readonly parts: NativeMailParts) {
    this.seen = new Table(parts.store, 'seen-native')
    this.forget = parts.schedule.retention(this.seen)
    parts.outbox.finished.on(({ to }) => this.working.get(to)?.emit())
  }

  /** The adapter for a URL's scheme. */
  adapterFor(url: string): { name: string; native: NativeProtocol } {
    const adapters = this.parts.transports.filter((transport) => transport.native)
    const adapter = adapters.find(({ schemes }) => schemes?.includes(schemeOf(url)))
    if (adapter?.native) return { name: adapter.name, native: adapter.native }
    const known = adapters.flatMap(({ schemes = [] }) => schemes.map((scheme) => `${scheme}:`)).join(', ')
    throw new MaepError(
      'ERR_UNSUPPORTED_PROTOCOL',
      `No adapter knows ${JSON.stringify(url)}. A URL starts with one of ${known}.`,
    )
  }

  peerOf(contact: NativeContact): NativePeer {
    return { id: contact.peerId, url: contact.url, secret: this.parts.contacts.secretOf(contact) }
  }

  /** The active contact, if it is one of this transport's. */
  contactOf(transport: Transport, id: string): NativeContact | undefined {
    const contact = this.parts.contacts.activeNative(id)
    return contact && transport.schemes?.includes(schemeOf(contact.url)) ? contact : undefined
  }

  hostFor(transport: Transport): Pick<NativeHost, 'peers' | 'deliver'> {
    return {
      peers: async () => {
        const peers = []
        for await (const { peerId } of this.parts.contacts.natives()) {
          const contact = this.contactOf(transport, peerId)
          if (contact) peers.push(this.peerOf(contact))
        }
        return peers
      },
      deliver: (message) => this.deliver(transport, message),
    }
  }

  /** There is something in this peer's queue. */
  pump(peerId: string): void {
    const nudged = this.working.get(peerId)
    if (nudged) return nudged.emit()
    const signal = new Signal()
    this.working.set(peerId, signal)
    this.parts.runtime.run(() => this.workOff(peerId, signal))
  }

  private async deliver(transport: Transport, { from, topic, body, security, id }: NativeMessage): Promise<void> {
    const { store, inbox, runtime } = this.parts
    if (!this.contactOf(transport, from)) throw new MaepError('ERR_UNAUTHORIZED', 'The sender is not a contact.')
    if (!NATIVE_SECURITY.has(security))
      throw new MaepError('ERR_INVALID_PARAMS', `A native message cannot claim ${security}.`)
    const key = id === undefined ? undefined : `${from}/${tagOf(id)}`
    if (key === undefined || !this.seen.get(key)) {
      const label = topic?.slice(0, MAX_LABEL_CHARS).toWellFormed().trim() || undefined
      const plaintext = encodePayload({ kind: 'event', topic: label, body })
      inbox.add({ msgId: runtime.newId(), from, via: transport.name, security, plaintext })
      if (key !== undefined) {
        this.seen.put(key, 1)
        this.forget(key, runtime.now() + DEDUPE_MS)
      }
    }
    await store.committed()
  }

  private async workOff(peerId: string, nudged: Signal): Promise<void> {
    const { store, runtime } = this.parts
    try {
      for (let failures = 0; ;) {
        const slot = this.oldest(peerId)
        if (!slot) return
        // Disk before wire.
        await store.committed()
        failures = (await this.attempt(peerId, slot, nudged)) ? 0 : failures + 1
        if (failures === 0) continue
        await runtime.sleep(MIN_BACKOFF_MS / 2)
        await this.restUnlessNudged(runtime.jitter(redialDelayMs(failures)), nudged)
      }
    } finally {
      this.working.delete(peerId)
    }
  }

  private async restUnlessNudged(delayMs: number, nudged: Signal): Promise<void> {
    const nudge = Promise.withResolvers<void>()
    const unwatch = nudged.on(nudge.resolve)
    await this.parts.runtime.atMost(delayMs, nudge.promise)
    unwatch()
  }

  private oldest(peerId: string): Slot | undefined {
    const { queues } = this.parts.outbox
    const queue = queueName(peerId, 'mail')
    for (let { head: seq, next } = queues.span(queue); seq < next; seq++) {
      const slot = queues.at(queue, seq)
      if (!slot) continue
      queues.skipTo(queue, seq)
      return slot
    }
    return undefined
  }

  /** Gives whether the message has left the queue. */
  private async attempt(peerId: string, { msgId, plaintext }: Slot, nudged: Signal): Promise<boolean> {
    const { contacts, outbox, runtime } = this.parts
    const entry = outbox.pending(msgId)
    if (!entry) return true
    const contact = contacts.activeNative(peerId)
    if (!contact) outbox.fail(msgId, new MaepError('ERR_UNKNOWN_PEER', 'The contact was revoked or removed.'))
    else if (expiryOf(entry) <= runtime.now()) outbox.expire(msgId)
    if (!contact || !outbox.pending(msgId)) return true

    const abandon = new AbortController()
    const unwatch = nudged.on(
      () => outbox.pending(msgId) ?? abandon.abort(new MaepError('ERR_CANCELLED', 'The message is no longer wanted.')),
    )
    let via = schemeOf(contact.url)
    try {
      const adapter = this.adapterFor(contact.url)
      via = adapter.name
      const { topic, body } = decodePayload('event', plaintext)
      const send = (signal: AbortSignal): Promise<NativeOutcome> =>
        adapter.native.send(this.peerOf(contact), { msgId, topic, body }, signal)
      const outcome = await within(runtime, expiryOf(entry) - runtime.now(), send, { signal: abandon.signal }).finally(
        unwatch,
      )
      outbox.markHandedOver(msgId, via, outcome)
    } catch (thrown) {
      unwatch()
      runtime.signal.throwIfAborted()
      const error = MaepError.from(thrown, 'ERR_UNREACHABLE')
      const setback = { at: runtime.now(), via, outcome: 'unreachable' as const, details: error.details }
      if (TEMPORARY.has(error.symbol)) outbox.queues.noteSetback(queueName(peerId, 'mail'), setback, 0)
      else outbox.fail(msgId, error)
    }
    return !outbox.pending(msgId)
  }
}
