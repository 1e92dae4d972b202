// Joins the courier protocol to a node: as a carrier of sealed envelopes, and for contacts that know nothing else.
import { IdentityKey } from '../../crypto/identity-key.js'
import type { Reachability } from '../../contacts/card.js'
import type { NativeOutcome, NativePeer, NativeProtocol } from '../../delivery/native.js'
import type { Destination, Greeting, Transport, TransportHost } from '../../delivery/transport.js'
import { Chore } from '../../runtime/chore.js'
import type { Cancel } from '../../runtime/clock.js'
import { within } from '../../runtime/deadline.js'
import { Recent } from '../../runtime/recent.js'
import { Timer } from '../../runtime/timer.js'
import { hasSymbol, MaepError, messageOf } from '../../wire/errors.js'
import { HOUR, SECOND } from '../../wire/limits.js'
import type { AdapterOptions, CreateAdapter } from '../adapter.js'
import {
  formatCourierUrl,
  parseCourierUrl,
  parseMemberUrl,
  type CourierAddress,
  type MemberAddress,
} from './address.js'
import { Clients } from './carrier/clients.js'
import { Deposits } from './carrier/deposits.js'
import { peekAt, unwrapFrame } from './carrier/envelopes.js'
import { CourierLink } from './carrier/link.js'
import { Membership } from './carrier/membership.js'
import { bodyOfBytes, bytesOfBody } from './carrier/native-bodies.js'
import { storedParts } from './carrier/stored-parts.js'
import type { Parcel } from './client/parcel.js'
import { Unpacker, type Message } from './client/unpacker.js'
import { encryptPayload } from './encryption.js'

/** How long a start waits to have joined, so that the first card works. A courier that is down delays it no more. */
const PATIENCE_MS = 3 * SECOND
const REACH_TIMEOUT_MS = 5 * SECOND
/** Of a contact's courier routes, this many are tried, and have their keys allowed. */
const MAX_ROUTES_PER_CONTACT = 4

export const createAdapter: CreateAdapter = (options) => new CourierTransport(options)

interface Running {
  host: TransportHost
  publicKey: Buffer
  clients: Clients
  deposits: Deposits
  cancels: Cancel[]
}

class CourierTransport implements Transport {
  readonly name = 'courier'
  readonly schemes = ['courier']
  readonly storeAndForward = true
  readonly native: NativeProtocol = {
    check: checkContact,
    send: (peer, { msgId, body }, signal) => this.sendNative(peer, msgId, body, signal),
    probe: (peer, signal) => this.probeNative(peer, signal),
  }
  private readonly reviewing = new Chore(() => this.reviewContacts())
  private readonly memberships = new Map<string, Membership>()
  /** Which of a contact's routes to try first. It moves on from one that declines. */
  private readonly firstChoice = new Recent<number>(1024)
  /** The message that each native contact is being sent, so that a retry repeats its datagrams and doubles nothing. */
  private readonly parcels = new Map<string, { msgId: string; parcel: Parcel }>()
  /** By key in hex. */
  private nativePeers = new Map<string, NativePeer>()
  private allowed = new Set<string>()
  private own: CourierAddress[] = []
  private announced: CourierAddress[] = []
  private state?: Running

  constructor(private readonly options: AdapterOptions) {}

  async start(host: TransportHost): Promise<void> {
    const { store, listen, announce } = this.options
    const { runtime } = host
    this.own = listen.map(readSetting)
    this.announced = announce.length > 0 ? announce.map(readSetting) : this.own
    const seed = host.identity.key.derive('courier')
    const key = new IdentityKey(seed)
    const unpacker = new Unpacker(key, runtime, (message) => this.receive(message), storedParts(store))
    const clients = new Clients({
      seed,
      onMail: (mail) => unpacker.take(mail),
      logger: runtime.log,
      clock: runtime.clock,
    })
    const deposits = new Deposits(store, runtime)
    const sweeper: Timer = new Timer(runtime, () => (sweeper.set(HOUR), deposits.sweep()))
    sweeper.set(0)
    const review = (): void => runtime.run(() => this.reviewing.run())
    const cancels = [host.contacts.changed.on(review), store.recovered.on(review), () => sweeper.clear()]
    this.state = { host, publicKey: key.publicKey, clients, deposits, cancels }
    await this.reviewing.run()
    const joins = [...this.memberships.values()].map(({ firstAttempt }) => firstAttempt.promise)
    await runtime.atMost(PATIENCE_MS, Promise.all(joins))
  }

  async stop(): Promise<void> {
    const { state } = this
    this.state = undefined
    for (const cancel of state?.cancels ?? []) cancel()
    for (const membership of this.memberships.values()) membership.leave()
    this.memberships.clear()
    await state?.clients.closeAll()
  }

  reachability(): Partial<Reachability> {
    const { state } = this
    return { routes: state && this.announced.map((address) => formatCourierUrl(address, state.publicKey)) }
  }

  reaches(peer: Destination): boolean {
    return courierRoutesOf(peer).length > 0
  }

  async dial(peer: Destination, greeting: Greeting, signal: AbortSignal): Promise<void> {
    const { host, clients, deposits } = this.running
    const { runtime } = host
    const { peerId } = peer
    const routes = courierRoutesOf(peer)
    const admission = greeting.byCard()
    const reasons = []
    for (let tried = 0, first = this.firstChoice.get(peerId) ?? 0; tried < routes.length; tried++) {
      const index = (first + tried) % routes.length
      const route = routes[index] as MemberAddress
      const url = formatCourierUrl(route, route.memberKey)
      const lease = clients.lease(route)
      try {
        await within(runtime, REACH_TIMEOUT_MS, (limit) => lease.client.reach({ signal: limit }), { signal })
        const held = await deposits.heldAt(peerId, url)
        this.firstChoice.set(peerId, index)
        const onStored = (msgId: string): void => deposits.note(peerId, url, msgId)
        const onDeclined = (): void => this.firstChoice.set(peerId, index + 1)
        return void new CourierLink(admission, {
          lease,
          memberKey: route.memberKey,
          held,
          runtime,
          onStored,
          onDeclined,
        })
      } catch (error) {
        lease.release()
        reasons.push(`${route.host}:${route.port}: ${messageOf(error)}`)
        if (signal.aborted) break
      }
    }
    // Whatever a courier says, it is not the peer's word, and must fail no message.
    throw new MaepError('ERR_UNREACHABLE', reasons.join('; ') || 'It has no courier.')
  }

  private get running(): Running {
    if (!this.state) throw new MaepError('ERR_CLOSED', 'The courier adapter has stopped.')
    return this.state
  }

  /** Brings the allow lists up to date, and joins the courier of each native contact, where its answers will come. */
  private async reviewContacts(): Promise<void> {
    const { contacts, native, runtime } = this.running.host
    const natives = (await native.peers()).map((peer) => ({ peer, address: parseMemberUrl(peer.url) }))
    const cards = (await contacts.list()).flatMap((peerId) => contacts.get(peerId) ?? [])
    const { clients } = this.running
    const keyOf = ({ memberKey }: MemberAddress): string => memberKey.toString('hex')
    this.nativePeers = new Map(natives.map(({ peer, address }) => [keyOf(address), peer]))
    this.allowed = new Set([...this.nativePeers.keys(), ...cards.flatMap(courierRoutesOf).map(keyOf)])
    for (const id of this.parcels.keys()) if (!natives.some(({ peer }) => peer.id === id)) this.parcels.delete(id)

    const couriers = [...this.own, ...natives.map(({ address }) => address)]
    const wanted = new Map(couriers.map((address) => [formatCourierUrl(address), address]))
    for (const [url, membership] of this.memberships) {
      if (wanted.delete(url)) void membership.contactsChanged()
      else if (this.memberships.delete(url)) membership.leave()
    }
    const parts = { store: this.options.store, runtime, wanted: () => this.allowed }
    for (const [url, address] of wanted) this.memberships.set(url, new Membership(url, clients.lease(address), parts))
  }

  /** An envelope's own signature says whose it is. Anything else is a native contact's, or nobody's. */
  private async receive({ from, body, id }: Message): Promise<void> {
    const frame = unwrapFrame(body)
    if (frame) return this.receiveFrame(frame)
    await this.reviewing.running
    const { native, runtime } = this.running.host
    const key = from.toString('hex')
    try {
      const peer = this.nativePeers.get(key)
      if (!peer) throw new MaepError('ERR_UNAUTHORIZED', 'The sender is not a contact.')
      await native.deliver({ from: peer.id, body: bodyOfBytes(body), security: 'static-key', id })
    } catch (error) {
      // What can never be taken must not stay at the head of the queue.
      if (!hasSymbol(error, 'ERR_UNAUTHORIZED') && !hasSymbol(error, 'ERR_PAYLOAD_TOO_LARGE')) throw error
      runtime.log.info({ key, details: error.details }, 'a message from a courier was dropped')
    }
  }

  private async receiveFrame(frame: Buffer): Promise<void> {
    const { host, deposits } = this.running
    const envelope = peekAt(frame)
    if (!envelope) return
    if ('refusal' in envelope) deposits.forget(envelope.from, envelope.refusal.msgIds)
    const [done] = await host.receiveStored([{ from: envelope.from, frame }])
    if (!done) throw new MaepError('ERR_RATE_LIMITED', 'The inbox is full.')
  }

  private async probeNative(peer: NativePeer, signal: AbortSignal): Promise<string> {
    const address = parseMemberUrl(peer.url)
    const lease = this.running.clients.lease(address)
    await lease.client.reach({ signal }).finally(() => lease.release())
    return `The courier at ${address.host}:${address.port} answers.`
  }

  private async sendNative(
    peer: NativePeer,
    msgId: string,
    body: unknown,
    signal: AbortSignal,
  ): Promise<NativeOutcome> {
    const address = parseMemberUrl(peer.url)
    const lease = this.running.clients.lease(address)
    try {
      const earlier = this.parcels.get(peer.id)
      const parcel = earlier?.msgId === msgId ? earlier.parcel : lease.client.pack(address.memberKey, bytesOfBody(body))
      this.parcels.set(peer.id, { msgId, parcel })
      await lease.client.sendParcel(parcel, { signal })
      this.parcels.delete(peer.id)
      return 'stored'
    } catch (error) {
      // The recipient may yet join.
      throw hasSymbol(error, 'ERR_NOT_FOUND') ? new MaepError('ERR_UNREACHABLE', error.details) : error
    } finally {
      lease.release()
    }
  }
}

function checkContact(url: string, secret: Buffer | undefined): string {
  const address = parseMemberUrl(url)
  if (secret) throw new MaepError('ERR_INVALID_PARAMS', 'A courier contact is known by its key, and takes no secret.')
  // This refuses a key that nothing can be encrypted to.
  encryptPayload(Buffer.alloc(0), address.memberKey, address.memberKey)
  return formatCourierUrl(address, address.memberKey)
}

function readSetting(url: string): CourierAddress {
  try {
    return parseCourierUrl(url)
  } catch (error) {
    throw new MaepError('ERR_CONFIG', messageOf(error))
  }
}

/** Routes of other adapters, and malformed ones, are passed over. */
function courierRoutesOf({ routes = [] }: Destination): MemberAddress[] {
  const read = (route: string): MemberAddress[] => {
    try {
      return route.startsWith('courier:') ? [parseMemberUrl(route)] : []
    } catch {
      return []
    }
  }
  return routes.flatMap(read).slice(0, MAX_ROUTES_PER_CONTACT)
}
