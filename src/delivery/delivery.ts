import type { Reachability } from '../contacts/card.js'
import { blockOn, type Contact } from '../contacts/contacts.js'
import type { InviteToken } from '../contacts/invite-token.js'
import { RateLimit } from '../runtime/rate-limit.js'
import { Signal } from '../runtime/signal.js'
import type { Prekeys } from '../sessions/prekeys.js'
import { fits, type Usage } from '../store/quota.js'
import type { Schedule } from '../store/schedule.js'
import { Table } from '../store/table.js'
import type { Kind, Refusal } from '../wire/envelope.js'
import { isSessionError, MaepError } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import type { Payload } from '../wire/payload.js'
import { Channel, type Terms } from './channel.js'
import type { Greeter, GreeterParts, Joining } from './greeter.js'
import type { LaneParts } from './lane.js'
import type { Draft } from './outbox.js'
import { LANES, queueName, type LaneName, type Outgoing } from './outgoing.js'
import { Receiver, type Incoming, type ReceiverParts } from './receiver.js'
import { Route, type RouteParts } from './route.js'
import type { Admission, Destination, Transport } from './transport.js'

const REFUSALS_PER_PEER = { burst: 512, refillMs: SECOND / 100 }
/** Between the hellos with which a starting node tells its contacts that it is back. */
const GREETING_INTERVAL_MS = 20
/** Messages failed in one commit when a whole queue has to go. */
const FAILURES_PER_COMMIT = 1024

export interface DeliveryParts extends LaneParts, GreeterParts {
  schedule: Schedule
  prekeys: Prekeys
  greeter: Greeter
  /** In order of preference. */
  transports: readonly Transport[]
}

type Consumer<K extends Kind> = (incoming: Incoming<Extract<Payload, { kind: K }>>) => void

/** Joins the outbox to the transports, and the transports to whoever consumes each kind of message. */
export class Delivery {
  /** `via` is absent when the peer has gone. */
  readonly connectivity = new Signal<[peerId: string, via: string | undefined]>()
  private readonly routes = new Map<string, Route>()
  private readonly receivers = new Map<Channel, Receiver>()
  private readonly consumers = new Map<Kind, (incoming: Incoming<never>) => void>()
  private readonly routeParts: RouteParts
  private readonly receiverParts: ReceiverParts
  private readonly started: Transport[] = []

  constructor(
    private readonly parts: DeliveryParts,
    private readonly limitPerQueue: Usage,
  ) {
    const { store, schedule, outbox, contacts, runtime } = parts
    const seen = new Table<1>(store, 'seen')
    this.routeParts = {
      ...parts,
      dial: (transport, contact) => this.dial(transport, contact.card),
      onRejected: (peerId, error) => runtime.run(() => this.failAll(peerId, error)),
      onConnectivity: (peerId, channel) => this.connectivity.emit(peerId, channel?.via),
    }
    this.receiverParts = {
      ...parts,
      seen,
      forgetSeen: schedule.retention(seen),
      refusalRate: new RateLimit(runtime, REFUSALS_PER_PEER),
      consume: (incoming) => this.consumers.get(incoming.payload.kind)?.(incoming as Incoming<never>),
      onAck: (peerId, msgIds) => msgIds.forEach((msgId) => outbox.markDelivered(msgId, peerId)),
      onRefusal: (contact, refusal, channel) => this.onRefusal(contact, refusal, channel),
    }
    outbox.finished.on((entry) => this.onFinished(entry))
    contacts.blocked.on((peerId, reason) => this.cutOff(peerId, reason))
    contacts.cardAccepted.on(({ peerId }) => {
      const route = this.routes.get(peerId)
      if (route?.hasWork) store.afterCommit(() => route.hurry())
    })
    store.rolledBack.on(() => {
      for (const route of this.routes.values()) route.reset()
      for (const receiver of this.receivers.values()) receiver.answers.discard()
    })
    store.recovered.on(() => runtime.run(() => this.resume()))
  }

  consume<K extends Exclude<Kind, 'ack'>>(kind: K, consumer: Consumer<K>): void {
    this.consumers.set(kind, consumer)
  }

  async start(): Promise<void> {
    const { transports, identity, greeter, runtime } = this.parts
    for (const transport of transports) {
      this.started.push(transport)
      await transport.start({
        identity,
        runtime,
        answerHello: async (peerId, hello) => {
          const { reply, terms } = await greeter.answer(peerId, hello, transport)
          return { reply, admission: terms && this.admit(peerId, transport, terms) }
        },
        reachabilityChanged: () => runtime.run(() => this.publishReachability()),
      })
    }
    this.publishReachability()
    runtime.run(() => this.resume().then(() => this.greetContacts()))
  }

  async stop(): Promise<void> {
    for (const route of this.routes.values()) route.close()
    await Promise.allSettled(this.started.splice(0).map((transport) => transport.stop()))
  }

  hasRoom(peerId: string, lane: LaneName, bytes: number): boolean {
    return fits(this.parts.outbox.queues.span(queueName(peerId, lane)), bytes, this.limitPerQueue)
  }

  /** Queues a message, and if the way is open seals it in the same commit. */
  send(draft: Draft): Outgoing {
    const { to, lane, plaintext } = draft
    // The protocol's own messages are bounded by what causes them.
    if (lane !== 'control' && !this.hasRoom(to, lane, plaintext.length)) {
      const { count, bytes } = this.parts.outbox.queues.span(queueName(to, lane))
      throw new MaepError(
        'ERR_OUTBOX_FULL',
        `${count} messages (${bytes} bytes) already wait for this contact. Wait for them to go, or raise the outbox limits.`,
      )
    }
    const entry = this.parts.outbox.add(draft)
    const route = this.route(to)
    route.hurry()
    route.lanes[lane].pump()
    return entry
  }

  /** Redeems an invite, after which each side is the other's contact. */
  async join(token: InviteToken, name?: string): Promise<Contact> {
    const { store, contacts, ownCard, greeter, identity } = this.parts
    if (token.peerId === identity.peerId) {
      throw new MaepError('ERR_INVITE_INVALID', 'This node made that invite. Give it to the other one to join.')
    }
    const known = contacts.get(token.peerId)
    const block = known && blockOn(known)
    if (block) throw block
    if (name !== undefined) contacts.assertNameFree(name, token.peerId)
    const joining = { secret: token.secret, card: ownCard.fresh(), name }
    await store.committed()
    await greeter.whileJoining(token.peerId, this.dialAny(token, joining))
    return contacts.resolve(token.peerId)
  }

  channelTo(peerId: string): Channel | undefined {
    return this.routes.get(peerId)?.channel
  }

  connectedPeers(): string[] {
    return [...this.routes.values()].filter((route) => route.channel).map((route) => route.peerId)
  }

  /** Fails everything that is queued for a peer now, a commit at a time. */
  async failAll(peerId: string, error: MaepError): Promise<void> {
    const { store, outbox } = this.parts
    const spans = LANES.map((lane) => queueName(peerId, lane)).map((queue) => ({ queue, ...outbox.queues.span(queue) }))
    for (const { queue, head, next } of spans) {
      for (let seq = head; seq < next; seq++) {
        const slot = outbox.queues.at(queue, seq)
        if (slot) outbox.fail(slot.msgId, error)
        if ((seq - head + 1) % FAILURES_PER_COMMIT === 0) await store.committed()
      }
    }
  }

  private route(peerId: string): Route {
    let route = this.routes.get(peerId)
    if (!route) this.routes.set(peerId, (route = new Route(peerId, this.routeParts)))
    return route
  }

  private dial(transport: Transport, peer: Destination, joining?: Joining): Promise<void> {
    const { greeter, runtime } = this.parts
    const greeting = greeter.greet(peer.peerId, transport, joining)
    const accept = async (reply: Uint8Array): Promise<Admission> =>
      this.admit(peer.peerId, transport, await greeting.accept(reply))
    return transport.dial(peer, { hello: () => greeting.hello(), accept }, runtime.signal)
  }

  private async dialAny(peer: Destination, joining: Joining): Promise<void> {
    const reasons = []
    for (const transport of this.parts.transports.filter((each) => each.reaches(peer))) {
      try {
        return await this.dial(transport, peer, joining)
      } catch (thrown) {
        const error = MaepError.from(thrown, 'ERR_UNREACHABLE')
        if (error.symbol !== 'ERR_UNREACHABLE') throw error
        reasons.push(error.details)
      }
    }
    throw new MaepError(
      'ERR_UNREACHABLE',
      `The inviter cannot be reached (${reasons.join('; ') || 'no address that this node can dial'}). Check that it is running, and join again.`,
    )
  }

  private admit(peerId: string, transport: Transport, terms: Terms): Admission {
    const { contacts, transports, runtime } = this.parts
    return {
      attach: (link) => {
        const channel = new Channel(peerId, transport.name, transports.indexOf(transport), terms, link, () => {
          this.receivers.get(channel)?.answers.discard()
          this.receivers.delete(channel)
          runtime.run(() => this.routes.get(peerId)?.detach(channel))
        })
        const receiver = new Receiver(channel, this.receiverParts)
        this.receivers.set(channel, receiver)
        // An admission can outlast the trust that it was given on.
        let admitted = false
        runtime.run(() => void (admitted = !runtime.signal.aborted && contacts.active(peerId) !== undefined))
        if (admitted) this.route(peerId).attach(channel)
        else channel.close()
        return receiver
      },
    }
  }

  private publishReachability(): void {
    if (this.started.length < this.parts.transports.length) return
    const each = this.started.map((transport) => transport.reachability())
    const reachability: Reachability = { addresses: each.flatMap(({ addresses }) => addresses ?? []) }
    this.parts.ownCard.setReachability(reachability)
  }

  /** Picks up the queues that the disk holds. */
  private async resume(): Promise<void> {
    const { outbox, contacts } = this.parts
    const peers = new Set<string>()
    for await (const queue of outbox.queues.nonEmpty()) peers.add(queue.slice(0, queue.indexOf('/')))
    this.publishReachability()
    for (const peerId of peers) {
      const contact = contacts.get(peerId)
      const block = contact ? blockOn(contact) : new MaepError('ERR_UNKNOWN_PEER', 'The contact was removed.')
      if (block) await this.failAll(peerId, block)
      else {
        this.route(peerId).pump()
        await this.pause()
      }
    }
  }

  /** Contacts may have messages waiting for us, and would otherwise find us only at their next probe. */
  private async greetContacts(): Promise<void> {
    for await (const contact of this.parts.contacts.all()) {
      if (blockOn(contact) || this.routes.has(contact.peerId)) continue
      this.route(contact.peerId).want()
      await this.pause()
    }
  }

  private pause(): Promise<void> {
    return new Promise((resolve) => this.parts.runtime.after(GREETING_INTERVAL_MS, resolve))
  }

  private cutOff(peerId: string, reason: MaepError): void {
    this.routes.get(peerId)?.close()
    this.routes.delete(peerId)
    this.parts.runtime.run(() => this.failAll(peerId, reason))
  }

  private onFinished({ to, lane, msgId, state }: Outgoing): void {
    const route = this.routes.get(to)
    if (state === 'delivered') route?.progressed()
    route?.lanes[lane].settled(msgId, state === 'delivered')
  }

  private onRefusal(contact: Contact, refusal: Refusal, channel: Channel): void {
    const { outbox, sessions } = this.parts
    const { error, msgIds, sessionId } = refusal
    if (refusal.duplicate) return msgIds.forEach((msgId) => outbox.markDelivered(msgId, contact.peerId))
    const lanes = Object.values(this.route(contact.peerId).lanes)
    const details = error.message

    if (isSessionError(error)) {
      const atOnce = sessions.heal(contact, refusal)
      const affected = lanes.filter((lane) => sessionId !== undefined && lane.usesSession(sessionId))
      for (const lane of affected) lane.retry({ outcome: 'refused', details }, { atOnce })
    } else if (error.symbol === 'ERR_RATE_LIMITED' || error.symbol === 'ERR_EXPIRED') {
      const affected = lanes.filter((lane) => lane.carries(msgIds))
      for (const lane of affected) lane.retry({ outcome: 'deferred', details })
      // It is still alive by our clock, so one of the clocks has been set since hello. A new hello measures again.
      if (error.symbol === 'ERR_EXPIRED' && affected.length > 0) channel.close()
    } else {
      for (const msgId of msgIds.filter((id) => outbox.pending(id)?.to === contact.peerId)) {
        outbox.markOutcome(msgId, { outcome: 'refused', details })
        outbox.fail(msgId, new MaepError(error.symbol, error.details, { code: error.code }))
      }
    }
  }
}
