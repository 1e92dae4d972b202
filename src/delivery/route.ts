import type { Contact } from '../contacts/contacts.js'
import { Timer } from '../runtime/timer.js'
import { hasSymbol, messageOf, type MaepError } from '../wire/errors.js'
import { MAX_STREAMS_PER_PEER, MINUTE } from '../wire/limits.js'
import type { Channel } from './channel.js'
import { Lane, type Carrier, type LaneParts } from './lane.js'
import { LANES, type LaneName } from './outgoing.js'
import { MIN_BACKOFF_MS, redialDelayMs } from './retry.js'
import type { Transport } from './transport.js'

/** How often a peer that is in use over a second choice is tried over the better ones. */
const RETURN_INTERVAL_MS = MINUTE / 2

export interface RouteParts extends LaneParts {
  /** In order of preference. */
  transports: readonly Transport[]
  dial(transport: Transport, contact: Contact): Promise<void>
  /** The peer has turned us away for a reason that trying again cannot mend. */
  onRejected(peerId: string, error: MaepError): void
  onConnectivity(peerId: string, channel: Channel | undefined): void
}

/** The way to one contact: its open channels, the dialling of new ones, and the lanes that use them. */
export class Route implements Carrier {
  readonly lanes: Record<LaneName, Lane>
  /** The newest of the most preferred channels. An older one may be to a process that has died. */
  channel: Channel | undefined
  private readonly channels = new Set<Channel>()
  private readonly redial: Timer
  private dialling = false
  /** Dials and channels in a row that delivered nothing. */
  private failures = 0
  private lastDialAt = -Infinity

  constructor(
    readonly peerId: string,
    private readonly parts: RouteParts,
  ) {
    const lane = (name: LaneName): Lane => new Lane(peerId, name, this, parts)
    this.lanes = { control: lane('control'), calls: lane('calls'), mail: lane('mail') }
    this.redial = new Timer(parts.runtime, () => (this.hasWork ? this.connect() : undefined))
  }

  get hasWork(): boolean {
    return LANES.some((name) => this.lanes[name].hasWork)
  }

  want(): void {
    if (!this.redial.pending) this.parts.runtime.run(() => this.connect())
  }

  /** There is new work or a new address: do not sit out a long wait, and see whether a better way has opened. */
  hurry(): void {
    if (this.dialling || this.channel?.rank === 0) return
    const sinceDial = Math.abs(this.parts.runtime.now() - this.lastDialAt)
    if (sinceDial >= (this.channel ? RETURN_INTERVAL_MS : MIN_BACKOFF_MS)) this.parts.runtime.run(() => this.connect())
    else if (!this.channel) this.redial.set(MIN_BACKOFF_MS - sinceDial)
  }

  /** Tries each transport that is better than the channel that we have. */
  async connect(): Promise<void> {
    const { contacts, transports, runtime, store } = this.parts
    const contact = contacts.active(this.peerId)
    if (this.dialling || !contact || store.failure) return
    this.dialling = true
    this.redial.clear()
    this.lastDialAt = runtime.now()
    try {
      const usable = transports.filter((transport) => transport.reaches(contact.card))
      if (usable.length === 0 && !this.channel) {
        this.noteUnreachable('none', 'Its card has no address that this node can dial, so it has to connect to us.')
      }
      for (const transport of usable) {
        if (this.channel && this.channel.rank <= transports.indexOf(transport)) break
        if (!(await this.tryDial(transport, contact))) break
      }
    } finally {
      this.dialling = false
      if (!this.channel) this.redialLater()
    }
  }

  attach(channel: Channel): void {
    if (this.channels.size >= MAX_STREAMS_PER_PEER) return channel.close()
    this.channels.add(channel)
    this.choose()
  }

  detach(channel: Channel): void {
    if (this.channels.delete(channel)) this.choose()
  }

  /** Something was acknowledged, so the way works. */
  progressed(): void {
    this.failures = 0
  }

  pump(): void {
    for (const name of LANES) this.parts.runtime.run(() => this.lanes[name].pump())
  }

  reset(): void {
    for (const name of LANES) this.lanes[name].reset()
  }

  close(): void {
    this.reset()
    for (const channel of [...this.channels].reverse()) channel.close()
    this.redial.clear()
  }

  /** Gives false if no other transport should be tried. */
  private async tryDial(transport: Transport, contact: Contact): Promise<boolean> {
    try {
      await this.parts.dial(transport, contact)
    } catch (error) {
      if (this.parts.runtime.signal.aborted) return false
      if (!this.channel) this.noteUnreachable(transport.name, messageOf(error))
      if (!hasSymbol(error, 'ERR_UNAUTHORIZED') && !hasSymbol(error, 'ERR_UNSUPPORTED_PROTOCOL')) return true
      this.parts.onRejected(this.peerId, error)
      return false
    }
    return true
  }

  private choose(): void {
    const before = this.channel
    this.channel = undefined
    for (const channel of this.channels) if (!this.channel || channel.rank <= this.channel.rank) this.channel = channel
    if (this.channel === before) return
    if (this.channel) this.redial.clear()
    else this.redialLater()
    if (this.channel?.via !== before?.via) this.parts.onConnectivity(this.peerId, this.channel)
    this.pump()
  }

  private redialLater(): void {
    if (this.parts.store.failure || !this.hasWork) this.failures = 0
    else this.redial.set(this.parts.runtime.jitter(redialDelayMs(++this.failures)))
  }

  private noteUnreachable(via: string, details: string): void {
    const attempt = { at: this.parts.runtime.now(), via, outcome: 'unreachable' as const, details }
    this.parts.runtime.log.debug({ peer_id: this.peerId, via, details }, 'dial failed')
    for (const name of LANES) this.lanes[name].noteUnreachable(attempt)
  }
}
