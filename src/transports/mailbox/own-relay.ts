import type { Connection } from '@libp2p/interface'
import type { TransportHost } from '../../delivery/transport.js'
import { backoffMs } from '../../delivery/retry.js'
import { Chore } from '../../runtime/chore.js'
import { Signal } from '../../runtime/signal.js'
import { Timer } from '../../runtime/timer.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import type { Fields } from '../../wire/fields.js'
import { SECOND } from '../../wire/limits.js'
import { peerOf } from '../libp2p/addresses.js'
import type { PeerNetwork } from '../libp2p/peer-network.js'
import { Collector } from './collector.js'
import type { Payer, Standing } from './paid-relay.js'
import { MAX_PERMITTED_SENDERS, senderTag, type RelaySession } from './relay-session.js'
import type { RelaySessions } from './relay-sessions.js'

/** Finds a connection that has died in silence, and keeps a NAT's mapping alive. */
const CHECK_INTERVAL_MS = 30 * SECOND

export interface RelayStatus {
  peer_id: string
  addresses: string[]
  /** `refused`: it is there, and does not serve this node. */
  state: 'connecting' | 'ready' | 'refused' | 'unreachable'
  access?: Standing['access']
  details?: string
}

export interface OwnRelayParts {
  host: TransportHost
  peers: PeerNetwork
  sessions: RelaySessions
  /** Leaves our card there, for contacts that have lost track of us. */
  discoverable: boolean
  loadPayer(): Promise<Payer>
  /** A relay that speaks only Circuit Relay v2 has no mailbox. */
  noteMailbox(relayId: string, present: boolean): void
}

/** One of this node's own relays: it keeps a reservation and a mailbox there, through every restart of either. */
export class OwnRelay {
  readonly peerId: string
  /** Resolves when the first attempt has ended, well or badly. */
  readonly firstAttempt: { promise: Promise<void>; resolve(): void } = Promise.withResolvers()
  standing?: Standing
  private trouble?: string
  private ready = false
  /** Why the relay, which is there, gives us no reservation. */
  private unreserved?: string
  /** The relay may not have our latest list of senders. */
  private outdated = false
  private token?: string
  private current?: { registration: Chore; collector: Collector; session: RelaySession }
  private readonly standingChanged = new Signal()

  constructor(
    private readonly addresses: string[],
    private readonly parts: OwnRelayParts,
  ) {
    const { contacts, runtime } = parts.host
    this.peerId = peerOf(addresses[0] as string)
    const register = (): void => runtime.run(() => this.current?.registration.run().catch(() => {}))
    contacts.changed.on(register)
    if (parts.discoverable) contacts.cardChanged.on(register)
  }

  get status(): RelayStatus {
    const refusal = this.standing?.refusal?.details ?? this.unreserved
    const state = this.ready
      ? 'ready'
      : refusal !== undefined
        ? 'refused'
        : this.trouble === undefined
          ? 'connecting'
          : 'unreachable'
    const details = this.ready ? undefined : (refusal ?? this.trouble)
    return { peer_id: this.peerId, addresses: [...this.addresses], state, access: this.standing?.access, details }
  }

  get session(): RelaySession | undefined {
    return this.current?.session
  }

  /** What is under way and should end before the node stops, or before mail is taken to be missing. */
  get busy(): Promise<void>[] {
    return [this.current?.registration.running, this.current?.collector.running].filter((work) => work !== undefined)
  }

  /** Runs until the node stops. */
  async keep(): Promise<void> {
    const { runtime } = this.parts.host
    for (let failures = 1; !runtime.signal.aborted; failures++) {
      const began = runtime.now()
      const trouble = await this.attend().then(() => 'the connection ended', messageOf)
      if (trouble !== this.trouble && !runtime.signal.aborted)
        runtime.log.warn({ relay: this.peerId, trouble }, 'no relay')
      ;[this.trouble, this.ready, this.standing, this.current] = [trouble, false, undefined, undefined]
      this.unreserved = undefined
      this.firstAttempt.resolve()
      if (runtime.now() - began > CHECK_INTERVAL_MS) failures = 1
      await runtime.sleep(runtime.jitter(backoffMs(failures)))
    }
  }

  private async attend(): Promise<void> {
    const { peers, sessions, host } = this.parts
    const connection = await peers.connectToRelay(this.addresses)
    const ended = Promise.withResolvers<void>()
    const ending = new AbortController()
    const check = new Timer(host.runtime, () => {
      check.set(CHECK_INTERVAL_MS)
      this.check(connection).catch(ended.reject)
    })
    ended.promise.catch(() => {})
    connection.addEventListener('close', () => ended.resolve())
    try {
      const session = await sessions.to(this.addresses).catch((error: Error) => {
        if (error.name !== 'UnsupportedProtocolError') throw error
      })
      this.parts.noteMailbox(this.peerId, session !== undefined)
      if (session) {
        void session.closed.then(ended.resolve)
        await this.settleIn(session, connection, ending.signal, ended.reject)
      } else await this.reserve(connection)
      this.firstAttempt.resolve()
      check.set(CHECK_INTERVAL_MS)
      await ended.promise
    } finally {
      check.clear()
      ending.abort()
      // It may be dead without knowing, and must not be picked up again.
      if (!host.runtime.signal.aborted) connection.abort(new Error('starting over'))
    }
  }

  private async settleIn(
    session: RelaySession,
    connection: Connection,
    signal: AbortSignal,
    fail: (error: unknown) => void,
  ): Promise<void> {
    const { host, sessions } = this.parts
    const registration = new Chore(() => this.register(session, connection))
    const collector = new Collector(session, host, signal, fail)
    this.current = { registration, collector, session }
    const stopListening = sessions.notified.on((relayId, method) => {
      if (relayId !== this.peerId) return
      if (method === 'mail') void collector.collect()
      else if (method === 'standing') registration.run().catch(fail)
    })
    signal.addEventListener('abort', stopListening)
    await registration.run()
    await collector.collect()
    if (this.standing?.access !== 'paid') return
    const self = this as { standing: Standing }
    let last = self.standing
    await (
      await this.parts.loadPayer()
    ).attend({
      peerId: this.peerId,
      get standing() {
        return (last = signal.aborted ? last : self.standing)
      },
      standingChanged: this.standingChanged,
      signal,
      request: async (method, params, timeoutMs) => (await session.request(method, params, timeoutMs)).source,
      present: (token) => {
        this.token = token
        return registration.run()
      },
    })
  }

  private async register(session: RelaySession, connection: Connection): Promise<void> {
    const { contacts, identity } = this.parts.host
    this.outdated = true
    const senders = (await contacts.list())
      .slice(0, MAX_PERMITTED_SENDERS)
      .map((sender) => senderTag(identity.peerId, sender))
    const card = this.parts.discoverable ? contacts.publicCard() : undefined
    const answer = await session.request('register', {
      token: this.token,
      senders: Buffer.concat(senders).toString('base64url'),
      card,
    })
    this.outdated = answer.has('unsaved')
    await this.takeStanding(answer, connection)
  }

  private async check(connection: Connection): Promise<void> {
    const { current } = this
    if (!current) return this.reserve(connection)
    if (!this.ready || this.outdated) return current.registration.run()
    await this.takeStanding(await current.session.request('standing'), connection)
  }

  private async takeStanding(answer: Fields, connection: Connection): Promise<void> {
    const refusal = answer.has('refusal') ? MaepError.fromJSON(answer.source.refusal) : undefined
    // The payer presents its token after the first registration, and says so itself if it cannot.
    const isExpected = refusal?.symbol === 'ERR_TOKEN_INVALID' && this.token === undefined
    if (refusal && !isExpected && refusal.message !== this.standing?.refusal?.message) {
      this.parts.host.runtime.log.warn(
        { relay: this.peerId, details: refusal.details },
        'the relay does not serve this node',
      )
    }
    this.standing = {
      access: answer.oneOf('access', ['open', 'allow-list', 'paid']),
      refusal,
      account: answer.object('account').source,
    }
    if (refusal) this.ready = false
    else await this.reserve(connection)
    this.standingChanged.emit()
  }

  private async reserve({ remotePeer }: Connection): Promise<void> {
    const reservations = await this.parts.peers.running.addons.circuits()
    try {
      if (!reservations.hasReservation(remotePeer)) await reservations.addRelay(remotePeer, 'configured')
    } catch (error) {
      // The mailbox works without a reservation, and the next check asks again.
      if (!/RESERVATION_REFUSED|PERMISSION_DENIED/.test(messageOf(error))) throw error
      if (this.unreserved === undefined) this.parts.host.runtime.log.warn({ relay: this.peerId }, 'no reservation')
      this.unreserved = 'The relay gives this node no reservation just now, so no contact can connect through it.'
      this.ready = false
      return
    }
    if (!this.ready) this.parts.host.runtime.log.info({ relay: this.peerId }, 'relay ready')
    this.ready = true
    this.trouble = this.unreserved = undefined
  }
}
