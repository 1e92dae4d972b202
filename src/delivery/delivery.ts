import { blockOn, type Contact } from '../contacts/contact.js'
import type { InviteToken } from '../contacts/invite-token.js'
import { isV1Card, speaksOnlyV1 } from '../contacts/versions.js'
import { RateLimit } from '../runtime/rate-limit.js'
import { Signal } from '../runtime/signal.js'
import type { Prekeys } from '../sessions/prekeys.js'
import { IdTable } from '../store/id-table.js'
import { fits, type Usage } from '../store/quota.js'
import type { Schedule } from '../store/schedule.js'
import type { Kind } from '../wire/envelope.js'
import { MaepError } from '../wire/errors.js'
import { PROTOCOL_VERSION } from '../wire/hello.js'
import { SECOND } from '../wire/limits.js'
import type { Payload } from '../wire/payload.js'
import type { Channel } from './channel.js'
import { destinationOf, type ExtraRoutes } from './contact-directory.js'
import type { Greeter, GreeterParts } from './greeter.js'
import type { Inbox } from './inbox.js'
import type { LaneParts } from './lane.js'
import { forgetRemovedPeers } from './leftovers.js'
import type { NativeMail } from './native-mail.js'
import type { NativeHost } from './native.js'
import type { Draft } from './outbox.js'
import { LANES, queueName, type LaneName, type Outgoing } from './outgoing.js'
import { knockAt } from './porch.js'
import type { Incoming } from './receiver.js'
import { Route, type RouteParts } from './route.js'
import { Switchboard } from './switchboard.js'
import type { Destination, Transport } from './transport.js'

const REFUSALS_PER_PEER = { burst: 512, refillMs: SECOND / 100 }
/** Between the hellos with which a starting node tells its contacts that it is back. */
const GREETING_INTERVAL_MS = 20
/** Messages failed in one commit when a whole queue has to go. */
const FAILURES_PER_COMMIT = 1024
/** How long a stopping node waits for its receipts to reach the senders' mailboxes. */
const LAST_ANSWERS_MS = 3 * SECOND

export interface DeliveryParts extends LaneParts, GreeterParts {
  schedule: Schedule
  prekeys: Prekeys
  greeter: Greeter
  inbox: Inbox
  nativeMail: NativeMail
  nativeHostFor(transport: Transport): NativeHost
  extraRoutes: ExtraRoutes
  /** In order of preference. */
  transports: readonly Transport[]
}

type Consumer<K extends Kind> = (incoming: Incoming<Extract<Payload, { kind: K }>>) => void

/** Joins the outbox to each contact's route, and what arrives to whoever consumes that kind of message. */
export class Delivery {
  /** `via` is absent when the peer has gone. */
  readonly connectivity = new Signal<[peerId: string, via: string | undefined]>()
  /** There is a new link to the peer itself. */
  readonly linked = new Signal<[peerId: string]>()
  /** The peer has answered a hello by saying that it does not know this node. */
  readonly turnedAway = new Signal<[peerId: string]>()
  private readonly routes = new Map<string, Route>()
  private readonly consumers = new Map<Kind, (incoming: Incoming<never>) => void>()
  private readonly routeParts: RouteParts
  private readonly switchboard: Switchboard

  constructor(
    private readonly parts: DeliveryParts,
    private readonly limitPerQueue: Usage,
  ) {
    const { store, schedule, outbox, inbox, contacts, runtime } = parts
    const seen = new IdTable<1>(store, 'seen')
    forgetRemovedPeers({ ...parts, seen, dropRoute: (peerId) => this.dropRoute(peerId) })
    const destination = (contact: Contact): Destination => destinationOf(contact, parts.extraRoutes)
    this.routeParts = {
      ...parts,
      destinationOf: destination,
      dial: (transport, peer) => this.switchboard.dial(transport, peer),
      onRejected: (peerId, error) => runtime.run(() => this.rejected(peerId, error)),
      onConnectivity: (peerId, via) => this.connectivity.emit(peerId, via),
      onLinked: (peerId) => this.linked.emit(peerId),
    }
    this.switchboard = new Switchboard({
      ...parts,
      seen,
      forgetSeen: schedule.retention(seen),
      refusalRate: new RateLimit(runtime, REFUSALS_PER_PEER),
      destinationOf: destination,
      routeTo: (peerId) => this.route(peerId),
      consume: (incoming) => {
        const { peerId, card } = incoming.contact
        // It has begun a session, so what waited for its prekeys can go.
        if (isV1Card(card)) store.afterCommit(() => this.routes.get(peerId)?.pump())
        this.consumers.get(incoming.payload.kind)?.(incoming as Incoming<never>)
        // By way of a mailbox, no hello has said that it speaks v2.
        const contact = isV1Card(card) ? contacts.get(peerId) : undefined
        if (contact && speaksOnlyV1(contact)) contacts.noteOfferedProtocol(contact, PROTOCOL_VERSION)
      },
      inboxRefusal: (from, bytes) => inbox.refusal(from, bytes),
      onAck: (peerId, msgIds) => msgIds.forEach((msgId) => outbox.markDelivered(msgId, peerId)),
      onRefusal: (contact, refusal, channel) => this.route(contact.peerId).refused(contact, refusal, channel),
    })
    outbox.finished.on((entry) => this.routes.get(entry.to)?.finished(entry))
    contacts.blocked.on((peerId, reason) => this.cutOff(peerId, reason))
    contacts.moved.on((peerId) => store.afterCommit(() => this.moved(peerId)))
    contacts.movedUp.on((peerId) => store.afterCommit(() => this.movedUp(peerId)))
    contacts.introduced.on((peerId) => store.afterCommit(() => this.introduced(peerId)))
    store.rolledBack.on(() => this.routes.forEach((route) => route.reset()))
    store.recovered.on(() => runtime.run(() => this.resume()))
  }

  consume<K extends Exclude<Kind, 'ack'>>(kind: K, consumer: Consumer<K>): void {
    this.consumers.set(kind, consumer)
  }

  async start(): Promise<void> {
    await this.switchboard.start()
    this.parts.runtime.run(() => this.resume().then(() => this.greetContacts()))
  }

  /** What is worth a short wait before `stop`, if anything is: above all, receipts for senders that are away. */
  finishUp(): Promise<void> | undefined {
    const owing = (): Route[] => [...this.routes.values()].filter((route) => route.hasAnswers || route.channel?.held)
    const unfinished = this.parts.transports.flatMap((transport) => transport.unfinished?.() ?? [])
    if (unfinished.length === 0 && owing().length === 0) return undefined
    const answered = Promise.allSettled(unfinished).then(() =>
      Promise.allSettled(owing().map((route) => route.answered())),
    )
    return this.parts.runtime.atMost(LAST_ANSWERS_MS, answered)
  }

  async stop(): Promise<void> {
    for (const route of this.routes.values()) route.close()
    await this.switchboard.stop()
  }

  hasRoom(peerId: string, lane: LaneName, bytes: number): boolean {
    return fits(this.parts.outbox.queues.span(queueName(peerId, lane)), bytes, this.limitPerQueue)
  }

  /** Queues a message, and if the way is open seals it in the same commit. */
  send(draft: Draft): Outgoing {
    const { to, lane, plaintext } = draft
    // The protocol's own messages are bounded by what causes them, and groups ask `hasRoom` themselves.
    if (lane !== 'control' && lane !== 'group' && !this.hasRoom(to, lane, plaintext.length)) {
      const { count, bytes } = this.parts.outbox.queues.span(queueName(to, lane))
      throw new MaepError(
        'ERR_OUTBOX_FULL',
        `${count} messages (${bytes} bytes) already wait for this contact. Wait for them to go, or raise the outbox limits.`,
      )
    }
    const entry = this.parts.outbox.add(draft)
    if (this.parts.nativeMail.carries(to)) this.parts.nativeMail.pump(to)
    else {
      const route = this.route(to)
      route.dialer.hurry()
      route.lanes[lane].pump()
    }
    return entry
  }

  join(token: InviteToken, name?: string): Promise<Contact> {
    return this.switchboard.join(token, name)
  }

  /** Dials a peer that may have something waiting for us. */
  greet(peerId: string): void {
    if (!this.routes.get(peerId)?.channel) this.route(peerId).want()
  }

  /** Dials the peer itself now, even if its mail has a mailbox to go to. */
  lookFor(peerId: string): void {
    this.route(peerId).dialer.tryNow()
  }

  /** Gives one frame to a peer that has turned this node away, if the knock gets it a hearing. Gives the answer. */
  async knock(peerId: string, knock: unknown, frame: Uint8Array): Promise<Uint8Array | undefined> {
    const { contacts, greeter } = this.parts
    const contact = contacts.reachable(peerId)
    return contact && knockAt(this.parts, this.routeParts.destinationOf(contact), greeter.knock(knock), frame)
  }

  /** The channel to the peer itself, if there is one. */
  channelTo(peerId: string): Channel | undefined {
    return this.routes.get(peerId)?.liveChannel
  }

  connectedPeers(): string[] {
    return [...this.routes.values()].filter((route) => route.liveChannel).map((route) => route.peerId)
  }

  /** A member that does not know us may not have had the commit that adds us, so group traffic keeps trying. */
  private rejected(peerId: string, error: MaepError): Promise<void> {
    if (error.symbol !== 'ERR_UNAUTHORIZED') return this.failAll(peerId, error, LANES)
    this.turnedAway.emit(peerId)
    return this.failAll(peerId, error, this.lanesLostWithContact(peerId))
  }

  private lanesLostWithContact(peerId: string): readonly LaneName[] {
    const { contacts } = this.parts
    const contact = contacts.get(peerId)
    const isMember = !(contact && blockOn(contact)) && contacts.members.groupsOf(peerId).length > 0
    return isMember ? LANES.filter((lane) => lane !== 'group') : LANES
  }

  private introduced(peerId: string): void {
    if (this.parts.outbox.queues.span(queueName(peerId, 'group')).count > 0) this.route(peerId).dialer.tryNow()
  }

  /** Fails everything that is queued for a peer now, a commit at a time. */
  private async failAll(peerId: string, error: MaepError, lanes: readonly LaneName[]): Promise<void> {
    const { store, outbox } = this.parts
    const spans = lanes.map((lane) => ({ lane, ...outbox.queues.span(queueName(peerId, lane)) }))
    for (const { lane, head, next } of spans) {
      for (let seq = head; seq < next; seq++) {
        const item = outbox.at(peerId, lane, seq)
        if (item) outbox.fail(item.entry.msgId, error)
        if ((seq - head + 1) % FAILURES_PER_COMMIT === 0) await store.committed()
      }
    }
  }

  private route(peerId: string): Route {
    let route = this.routes.get(peerId)
    if (!route) this.routes.set(peerId, (route = new Route(peerId, this.routeParts)))
    return route
  }

  /** Picks up the queues that the disk holds. */
  private async resume(): Promise<void> {
    const { outbox, contacts } = this.parts
    const peers = new Set<string>()
    for await (const queue of outbox.queues.nonEmpty()) peers.add(queue.slice(0, queue.indexOf('/')))
    for (const peerId of peers) {
      const contact = contacts.any(peerId)
      const block = contact ? blockOn(contact) : new MaepError('ERR_UNKNOWN_PEER', 'The contact was removed.')
      if (block) await this.failAll(peerId, block, this.lanesLostWithContact(peerId))
      if (block && !contacts.reachable(peerId)) continue
      if (this.parts.nativeMail.carries(peerId)) this.parts.nativeMail.pump(peerId)
      else {
        this.route(peerId).pump()
        await this.parts.runtime.sleep(GREETING_INTERVAL_MS)
      }
    }
  }

  /** Contacts may have messages waiting for us, and would otherwise find us only at their next probe. */
  private async greetContacts(): Promise<void> {
    for await (const contact of this.parts.contacts.allReachable()) {
      if (speaksOnlyV1(contact) || this.routes.get(contact.peerId)?.dialer.hasDialled) continue
      this.route(contact.peerId).want()
      await this.parts.runtime.sleep(GREETING_INTERVAL_MS)
    }
  }

  private moved(peerId: string): void {
    if (this.parts.nativeMail.carries(peerId)) this.parts.nativeMail.pump(peerId)
    else this.routes.get(peerId)?.moved()
  }

  /** The v1 sender lets go of the queue, and the route takes it over. */
  private movedUp(peerId: string): void {
    this.parts.nativeMail.pump(peerId)
    if (this.parts.contacts.active(peerId)) this.route(peerId).pump()
  }

  private dropRoute(peerId: string): void {
    this.routes.get(peerId)?.close()
    this.routes.delete(peerId)
  }

  private cutOff(peerId: string, reason: MaepError): void {
    this.dropRoute(peerId)
    this.parts.runtime.run(() => this.failAll(peerId, reason, this.lanesLostWithContact(peerId)))
  }
}
