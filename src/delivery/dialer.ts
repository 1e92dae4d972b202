import type { Contact } from '../contacts/contact.js'
import type { Contacts } from '../contacts/contacts.js'
import { speaksOnlyV1 } from '../contacts/versions.js'
import type { Runtime } from '../runtime/runtime.js'
import { Timer } from '../runtime/timer.js'
import type { Store } from '../store/store.js'
import { hasSymbol, messageOf, type MaepError } from '../wire/errors.js'
import { MINUTE, SECOND } from '../wire/limits.js'
import type { Channel } from './channel.js'
import type { Attempt } from './outgoing.js'
import { MIN_BACKOFF_MS, redialDelayMs, TRIES_PER_ROUND } from './retry.js'
import type { Destination, Transport } from './transport.js'

/** How often a peer that is in use over a second choice is tried over the better ones. */
const RETURN_INTERVAL_MS = MINUTE / 2
/** The same while its mail goes to a mailbox, which takes space there and may cost money. */
const LOOK_AGAIN_INTERVAL_MS = 5 * SECOND
/** An address behind a NAT answers nothing at all. The next transport starts after this, beside the one before. */
const HEAD_START_MS = 1.5 * SECOND

export interface DialerParts {
  store: Store
  contacts: Contacts
  runtime: Runtime
  /** In order of preference. */
  transports: readonly Transport[]
  destinationOf(contact: Contact): Destination
  dial(transport: Transport, peer: Destination): Promise<void>
  /** The peer has turned us away for a reason that trying again cannot mend. */
  onRejected(peerId: string, error: MaepError): void
}

/** What a dialer needs of its peer's route. */
export interface Dialling {
  readonly channel: Channel | undefined
  readonly hasWork: boolean
  readonly hasAnswers: boolean
  dropAnswers(): void
  noteUnreachable(attempt: Attempt): void
}

/** When to dial one contact, and by which transports. */
export class Dialer {
  private readonly redial: Timer
  private round?: Promise<void>
  /** Something that the running round cannot know has changed. */
  private again = false
  /** Dials and channels in a row that delivered nothing. */
  private failures = 0
  private lastDialAt = -Infinity

  constructor(
    private readonly peerId: string,
    private readonly route: Dialling,
    private readonly parts: DialerParts,
  ) {
    this.redial = new Timer(parts.runtime, () => (route.hasWork ? this.connect() : undefined))
  }

  get hasDialled(): boolean {
    return this.lastDialAt > -Infinity
  }

  /** There is something to send. A wait that has been set stands. */
  want(): void {
    if (!this.redial.pending) this.parts.runtime.run(() => this.connect())
  }

  /** There is new work: do not sit out a long wait, and see whether a better way has opened. */
  hurry(): void {
    const { channel } = this.route
    if (channel?.rank === 0 || this.round) return
    const sinceDial = Math.abs(this.parts.runtime.now() - this.lastDialAt)
    const interval = !channel ? MIN_BACKOFF_MS : channel.held ? LOOK_AGAIN_INTERVAL_MS : RETURN_INTERVAL_MS
    if (sinceDial >= interval) this.parts.runtime.run(() => this.connect())
    else if (!channel) this.redial.set(MIN_BACKOFF_MS - sinceDial)
  }

  /** There is a new way to try. */
  tryNow(): void {
    if (this.round) this.again = true
    else this.parts.runtime.run(() => this.connect())
  }

  /** Tries each transport that is better than the channel that we have. */
  connect(): Promise<void> {
    const { store, contacts } = this.parts
    // Its answer to a v2 hello would fail its whole queue.
    if (!store.failure && speaksOnlyV1(contacts.get(this.peerId))) return Promise.resolve()
    return (this.round ??= this.dialAll().finally(() => {
      this.round = undefined
      if (this.again) {
        this.again = false
        this.tryNow()
      } else if (!this.route.channel) this.redialLater()
    }))
  }

  /** Something was acknowledged, so the way works. */
  progressed(): void {
    this.failures = 0
    if (this.route.channel) this.hurry()
  }

  channelChanged(): void {
    const { channel } = this.route
    if (!channel) return this.redialLater()
    this.redial.clear()
    // A peer that reached us by a detour may be within our reach all the same.
    if (!channel.held) this.hurry()
  }

  stop(): void {
    this.redial.clear()
  }

  private async dialAll(): Promise<void> {
    const { contacts, transports, runtime, store } = this.parts
    const contact = contacts.reachable(this.peerId)
    if (!contact || store.failure || runtime.signal.aborted) return
    this.redial.clear()
    this.lastDialAt = runtime.now()
    const peer = this.parts.destinationOf(contact)
    const usable = transports.filter((transport) => transport.reaches(peer))
    if (usable.length === 0) {
      this.noteUnreachable('none', 'Its card has no address that this node can dial, so it has to connect to us.')
    }
    const dials: Promise<void>[] = []
    const rejection = { came: false }
    for (const transport of usable) {
      // Mail is left with a third party only when the peer itself is not there. Answers to such mail go straight back.
      if (transport.storeAndForward && !this.route.hasAnswers) await Promise.all(dials)
      else if (!this.route.hasAnswers && dials.length > 0) await runtime.atMost(HEAD_START_MS, Promise.all(dials))
      const { channel, hasWork } = this.route
      if (rejection.came || runtime.signal.aborted || (channel && channel.rank <= transports.indexOf(transport))) break
      if (hasWork || !transport.storeAndForward) dials.push(this.dial(transport, peer, rejection))
    }
    await Promise.all(dials)
  }

  /** It never rejects. */
  private async dial(transport: Transport, peer: Destination, rejection: { came: boolean }): Promise<void> {
    const { runtime } = this.parts
    try {
      await this.parts.dial(transport, peer)
    } catch (error) {
      if (runtime.signal.aborted) return
      runtime.run(() => this.noteUnreachable(transport.name, messageOf(error)))
      if (!hasSymbol(error, 'ERR_UNAUTHORIZED') && !hasSymbol(error, 'ERR_UNSUPPORTED_PROTOCOL')) return
      rejection.came = true
      this.route.dropAnswers()
      this.parts.onRejected(this.peerId, error)
    }
  }

  private redialLater(): void {
    if (this.failures >= 2 * TRIES_PER_ROUND) this.route.dropAnswers()
    if (this.parts.store.failure || !this.route.hasWork) this.failures = 0
    else this.redial.set(this.parts.runtime.jitter(redialDelayMs(++this.failures)))
  }

  private noteUnreachable(via: string, details: string): void {
    if (this.route.channel) return
    this.parts.runtime.log.debug({ peer_id: this.peerId, via, details }, 'dial failed')
    this.route.noteUnreachable({ at: this.parts.runtime.now(), via, outcome: 'unreachable', details })
  }
}
