import type { Audit } from '../contacts/audit.js'
import { isHandle, isNativeId, schemeOf, type AnyContact, type NativeContact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import { isName } from '../contacts/names.js'
import { nodeIdOf } from '../contacts/peer-id.js'
import { speaksOnlyV1 } from '../contacts/versions.js'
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
import type { NativeHost, NativeMessage, NativeOutcome, NativePeer, NativeProtocol, NativeWay } from './native.js'
import type { Outbox } from './outbox.js'
import { expiryOf, queueName, type AttemptOutcome, type Outgoing } from './outgoing.js'
import type { Slot } from './queues.js'
import { MIN_BACKOFF_MS, redialDelayMs } from './retry.js'
import type { Transport } from './transport.js'

/** The `via` of whatever goes to or comes from a contact that speaks only MAEP v1. */
export const V1 = 'maep-v1'

/** What a contact speaks, if that is not MAEP v2. */
export function otherProtocolOf(contact: AnyContact): string | undefined {
  if ('url' in contact) return schemeOf(contact.url)
  return speaksOnlyV1(contact) ? V1 : undefined
}

/** A v1 peer that comes back says no hello, so only trying finds it. */
const MAX_V1_BACKOFF_MS = 30 * SECOND
const DEDUPE_MS = MAX_TTL_SEC * SECOND + DAY
/** The errors that are tried again, and what each says of a message that had left. */
const TEMPORARY: Partial<Record<string, AttemptOutcome>> = {
  ERR_UNREACHABLE: 'link_lost',
  ERR_RATE_LIMITED: 'deferred',
  ERR_TIMEOUT: 'timeout',
  ERR_STORAGE: 'link_lost',
}
const NATIVE_SECURITY = new Set(['static-key', 'transport', 'shared-secret', 'none'])

interface NativeMailParts {
  store: Store
  schedule: Schedule
  contacts: Contacts
  audit: Audit
  outbox: Outbox
  inbox: Inbox
  transports: readonly Transport[]
  /** Absent if v1 is turned off. */
  v1?: NativeWay['protocol']
  runtime: Runtime
}

/** Messages to and from contacts that speak only an adapter's protocol or MAEP v1, through the same outbox and inbox. */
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

  /** Whether this peer's queue is worked off here, and not by a route. */
  carries(peerId: string): boolean {
    return isNativeId(peerId) || speaksOnlyV1(this.parts.contacts.get(peerId))
  }

  /** For a contact that `carries` is true of. */
  wayTo(contact: AnyContact): NativeWay {
    if ('url' in contact) {
      const { name, native } = this.adapterFor(contact.url)
      return { via: name, protocol: native, peer: this.peerOf(contact) }
    }
    const { peerId, name } = contact
    if (this.parts.v1) return { via: V1, protocol: this.parts.v1, peer: { id: peerId, url: nodeIdOf(peerId) } }
    throw new MaepError(
      'ERR_UNSUPPORTED_PROTOCOL',
      `${name} speaks only MAEP v1, which is turned off here. To talk to it, run "maepd config set maep_v1 true" and restart.`,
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

  hostFor(transport: Transport): Omit<NativeHost, 'serves' | 'invoke'> {
    const { contacts, audit } = this.parts
    return {
      peers: async () => {
        const peers = []
        for await (const { peerId } of contacts.natives()) {
          const contact = this.contactOf(transport, peerId)
          if (contact) peers.push(this.peerOf(contact))
        }
        return peers
      },
      deliver: (message) => this.deliver(transport, message),
      add: (handle, name) => {
        if (!isHandle(handle) || !transport.schemes?.includes(schemeOf(handle)))
          throw new MaepError('ERR_INVALID_PARAMS', `${handle} is not a handle of ${transport.name}.`)
        const free = (): string => contacts.freeName(handle, isName(name) ? name : transport.name)
        return (contacts.withHandle(handle) ?? contacts.addNative(handle, free(), undefined)).peerId
      },
      remove: (id) => {
        const contact = this.contactOf(transport, id)
        if (contact) contacts.remove(contact)
      },
      wake: (id) => this.working.get(id)?.emit(),
      alert: (action, about, details) => audit.alert(`${transport.name}.${action}`, about, details),
    }
  }

  /** There is something in this peer's queue, or news of the peer. */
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
    const { store } = this.parts
    try {
      for (let failures = 0; this.carries(peerId);) {
        const slot = this.oldest(peerId)
        if (!slot) return
        // Disk before wire.
        await store.committed()
        // From before the attempt, so that news which comes during it is not missed.
        const nudge = Promise.withResolvers<void>()
        const unwatch = nudged.on(nudge.resolve)
        const error = await this.attempt(peerId, slot, nudged)
        failures = error ? failures + 1 : 0
        if (error) await this.rest(peerId, error, failures, nudge.promise)
        unwatch()
      }
    } finally {
      this.working.delete(peerId)
    }
  }

  private async rest(peerId: string, { data }: MaepError, failures: number, nudge: Promise<void>): Promise<void> {
    const { runtime } = this.parts
    const asked = data.retry_after_ms
    await runtime.sleep(MIN_BACKOFF_MS / 2)
    const isUsable = typeof asked === 'number' && asked >= 0 && asked <= redialDelayMs(Infinity)
    const backoffMs = Math.min(redialDelayMs(failures), isNativeId(peerId) ? Infinity : MAX_V1_BACKOFF_MS)
    await runtime.atMost(isUsable ? asked : runtime.jitter(backoffMs), nudge)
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

  /** Gives the error that keeps the message in the queue, if one does. */
  private async attempt(peerId: string, { msgId, plaintext }: Slot, nudged: Signal): Promise<MaepError | undefined> {
    const { store, contacts, outbox, runtime } = this.parts
    const entry = outbox.pending(msgId)
    if (!entry || !this.carries(peerId)) return undefined
    const contact = contacts.activeNative(peerId) ?? contacts.active(peerId)
    if (!contact) outbox.fail(msgId, new MaepError('ERR_UNKNOWN_PEER', 'The contact was revoked or removed.'))
    else if (expiryOf(entry) <= runtime.now()) outbox.expire(msgId)
    if (!contact || !outbox.pending(msgId)) return undefined

    const isWanted = (): boolean => outbox.pending(msgId) !== undefined && this.carries(peerId)
    const abandon = new AbortController()
    const unwatch = nudged.on(
      () => isWanted() || abandon.abort(new MaepError('ERR_CANCELLED', 'The message is no longer wanted.')),
    )
    let via = 'url' in contact ? schemeOf(contact.url) : V1
    let hasLeft = false
    const leaving = (): Promise<void> => {
      const pending = outbox.pending(msgId)
      if (pending && !hasLeft && !abandon.signal.aborted) outbox.markSent(pending, via)
      hasLeft = true
      return store.committed()
    }
    try {
      const way = this.wayTo(contact)
      via = way.via
      const { topic, body } = decodePayload('event', plaintext)
      const send = (signal: AbortSignal): Promise<NativeOutcome> =>
        way.protocol.send(way.peer, { msgId, topic, body, createdAt: entry.createdAt, leaving }, signal)
      const outcome = await within(runtime, expiryOf(entry) - runtime.now(), send, { signal: abandon.signal }).finally(
        unwatch,
      )
      if (hasLeft && outcome === 'delivered') outbox.markDelivered(msgId, peerId)
      else outbox.markHandedOver(msgId, via, outcome)
      return undefined
    } catch (thrown) {
      unwatch()
      runtime.signal.throwIfAborted()
      const error = MaepError.from(thrown, 'ERR_UNREACHABLE')
      if (isWanted()) this.noteFailure(entry, via, error, hasLeft)
      return isWanted() ? error : undefined
    }
  }

  private noteFailure({ msgId, to, seq }: Outgoing, via: string, error: MaepError, hasLeft: boolean): void {
    const { outbox, runtime } = this.parts
    const { symbol, details } = error
    const outcome = TEMPORARY[symbol]
    if (hasLeft) outbox.markOutcome(msgId, { outcome: outcome ?? 'refused', details })
    if (!outcome) return outbox.fail(msgId, error)
    // A message that has left has the outcome on its own attempt, and the setback is for those behind it.
    const isKnown = hasLeft || 'retry_after_ms' in error.data
    const setback = { at: runtime.now(), via, outcome: isKnown ? outcome : 'unreachable', details }
    outbox.queues.noteSetback(queueName(to, 'mail'), setback, hasLeft ? seq + 1 : 0)
  }
}
