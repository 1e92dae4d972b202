import { isAddressOf, isRoute, MAX_ADDRESSES, MAX_ROUTES } from '../contacts/card.js'
import { blockOn, type Contact } from '../contacts/contact.js'
import type { InviteToken } from '../contacts/invite-token.js'
import { MaepError } from '../wire/errors.js'
import { Channel, type Terms } from './channel.js'
import { contactDirectory } from './contact-directory.js'
import type { Greeter, GreeterParts, Joining } from './greeter.js'
import type { NativeHost } from './native.js'
import { porchFor } from './porch.js'
import { Receiver, type ReceiverParts } from './receiver.js'
import type { Route } from './route.js'
import type { Admission, Destination, Link, LinkSink, StoredFrame, Transport, TransportHost } from './transport.js'

export interface SwitchboardParts extends ReceiverParts, GreeterParts {
  greeter: Greeter
  /** In order of preference. */
  transports: readonly Transport[]
  routeTo(peerId: string): Route
  destinationOf(contact: Contact): Destination
  nativeHostFor(transport: Transport): NativeHost
}

/** Where the transports plug in: it starts them, holds their hellos, and turns their links into channels. */
export class Switchboard {
  private readonly receivers = new Map<Channel, Receiver>()
  /** Channels that only receive, from a holder of mail, by `transport/peer`. Their answers go by the peer's route. */
  private readonly pickups = new Map<string, Channel>()
  private readonly started: Transport[] = []
  private allStarted = false

  constructor(private readonly parts: SwitchboardParts) {
    parts.store.rolledBack.on(() => this.receivers.forEach((receiver) => receiver.rollBack()))
    parts.store.recovered.on(() => {
      // What came on these was dropped. A new link makes each sender begin at its oldest, which keeps the order.
      for (const channel of [...this.receivers.keys()]) parts.runtime.run(() => channel.close())
      parts.runtime.run(() => this.publishReachability())
    })
    parts.contacts.blocked.on((peerId) =>
      this.pickups.forEach((channel) => channel.peerId === peerId && channel.close()),
    )
  }

  async start(): Promise<void> {
    const { transports, identity, greeter, runtime } = this.parts
    const contacts = contactDirectory(this.parts)
    for (const transport of transports.toSorted((a, b) => Number(!a.isFoundation) - Number(!b.isFoundation))) {
      const host: TransportHost = {
        identity,
        runtime,
        contacts,
        native: this.parts.nativeHostFor(transport),
        answerHello: async (peerId, hello) => {
          const { reply, terms, hearing } = await greeter.answer(peerId, hello, transport)
          return {
            reply,
            admission: hearing ? porchFor(runtime, hearing) : terms && this.admit(peerId, transport, terms),
          }
        },
        receiveStored: (frames) => this.receiveStored(transport, frames),
        reachabilityChanged: () => runtime.run(() => this.publishReachability()),
        peerAppeared: (peerId) => void (contacts.has(peerId) && this.parts.routeTo(peerId).dialer.tryNow()),
      }
      this.started.push(transport)
      await transport.start(host)
    }
    this.allStarted = true
    this.publishReachability()
  }

  /** In the reverse of the order in which they started, because a later one may stand on an earlier. */
  async stop(): Promise<void> {
    for (const transport of this.started.splice(0).reverse()) {
      await transport
        .stop()
        .catch((err: unknown) =>
          this.parts.runtime.log.warn({ err, transport: transport.name }, 'a transport did not stop cleanly'),
        )
    }
  }

  async dial(transport: Transport, peer: Destination, joining?: Joining): Promise<void> {
    const { greeter, runtime } = this.parts
    const { peerId } = peer
    const preparing = transport.storeAndForward ? undefined : greeter.prepare(peerId, joining)
    if (preparing) await preparing
    const greeting = greeter.greet(peerId, transport, joining)
    return transport.dial(
      peer,
      {
        hello: () => greeting.hello(),
        accept: async (reply) => this.admit(peerId, transport, await greeting.accept(reply)),
        byCard: () => this.admit(peerId, transport, greeter.termsByCard(greeter.peer(peerId))),
      },
      runtime.signal,
    )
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
    return contacts.resolve(token.peerId) as Contact
  }

  private async dialAny(peer: Destination, joining: Joining): Promise<void> {
    const reasons = []
    for (const transport of this.parts.transports.filter((each) => !each.storeAndForward && each.reaches(peer))) {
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
    return { attach: (link) => this.attach(peerId, transport, terms, link) }
  }

  private attach(peerId: string, transport: Transport, terms: Terms, link: Link): LinkSink {
    const { contacts, runtime } = this.parts
    let route: Route | undefined
    // An admission can outlast the trust that it was given on.
    runtime.run(
      () =>
        void (route = !runtime.signal.aborted && contacts.reachable(peerId) ? this.parts.routeTo(peerId) : undefined),
    )
    const { channel, receiver } = this.open(peerId, transport, terms, link, () => route?.detach(channel))
    if (route) runtime.run(() => route?.attach(channel))
    else channel.close()
    return {
      receive: (frame) => receiver.receive(frame),
      refuse: (error) => receiver.refuse(error),
      stored: (msgIds) => runtime.run(() => route?.stored(channel, msgIds)),
      declined: (reason) => runtime.run(() => route?.declined(channel, reason)),
      closed: () => channel.close(),
    }
  }

  private open(
    peerId: string,
    transport: Transport,
    terms: Terms,
    link: Link,
    onClose: () => void,
  ): { channel: Channel; receiver: Receiver } {
    const channel = new Channel(peerId, transport, this.parts.transports.indexOf(transport), terms, link, () => {
      receiver.answers.discard()
      this.receivers.delete(channel)
      this.parts.runtime.run(onClose)
    })
    const receiver = new Receiver(channel, this.parts)
    this.receivers.set(channel, receiver)
    return { channel, receiver }
  }

  private async receiveStored(transport: Transport, frames: readonly StoredFrame[]): Promise<boolean[]> {
    const { store, contacts, runtime } = this.parts
    runtime.signal.throwIfAborted()
    if (store.failure) throw store.failure
    const done = frames.map(({ from, frame }) => {
      const contact = contacts.reachable(from)
      return !contact || this.pickup(transport, contact).receiveStored(frame)
    })
    await store.committed()
    return done
  }

  private pickup(transport: Transport, { peerId, clockOffsetMs = 0 }: Contact): Receiver {
    const key = `${transport.name}/${peerId}`
    let channel = this.pickups.get(key)
    if (!channel) {
      const link = { send: (frame: Uint8Array) => this.parts.routeTo(peerId).answer(frame), close: () => {} }
      channel = this.open(
        peerId,
        transport,
        { signed: true, clockOffsetMs },
        link,
        () => void this.pickups.delete(key),
      ).channel
      this.pickups.set(key, channel)
    }
    channel.terms.clockOffsetMs = clockOffsetMs
    return this.receivers.get(channel) as Receiver
  }

  private publishReachability(): void {
    if (!this.allStarted || this.parts.runtime.signal.aborted) return
    const each = this.started.map((transport) => transport.reachability())
    const mailboxes = each.flatMap((ways) => ways.mailboxes ?? [])
    const routes = each
      .flatMap((ways) => ways.routes ?? [])
      .filter(isRoute)
      .slice(0, MAX_ROUTES)
    const { peerId } = this.parts.identity
    // One malformed address from an adapter would make every contact refuse the whole card.
    const addresses = each.flatMap((ways) => ways.addresses ?? []).filter((address) => isAddressOf(peerId, address))
    this.parts.ownCard.setReachability({
      addresses: addresses.slice(0, MAX_ADDRESSES),
      ...(mailboxes.length > 0 && { mailboxes }),
      ...(routes.length > 0 && { routes }),
    })
  }
}
