import type { Contact } from '../contacts/contact.js'
import type { Refusal } from '../wire/envelope.js'
import { isSessionError, MaepError } from '../wire/errors.js'
import { MAX_STREAMS_PER_PEER } from '../wire/limits.js'
import type { Channel } from './channel.js'
import { Dialer, type DialerParts, type Dialling } from './dialer.js'
import { Lane, type Carrier, type LaneParts } from './lane.js'
import { LANES, type Attempt, type LaneName, type Outgoing } from './outgoing.js'

/** Answers to stored mail that may wait for a channel. One that is dropped is asked for again by the sender's retry. */
const MAX_WAITING_ANSWERS = 256

export interface RouteParts extends LaneParts, DialerParts {
  /** `via` is absent when the peer has gone. A mailbox does not count as the peer being there. */
  onConnectivity(peerId: string, via: string | undefined): void
  /** A new channel to the peer itself is in use. The peer may have started anew without ever seeming gone. */
  onLinked(peerId: string): void
}

/** The way to one contact: its open channels, the choice among them, and the lanes that use the chosen one. */
export class Route implements Carrier, Dialling {
  readonly lanes: Record<LaneName, Lane>
  readonly dialer: Dialer
  /** The newest of the most preferred channels. An older one may be to a process that has died. */
  channel: Channel | undefined
  private readonly channels = new Set<Channel>()
  private waitingAnswers: Uint8Array[] = []

  constructor(
    readonly peerId: string,
    private readonly parts: RouteParts,
  ) {
    const lane = (name: LaneName): Lane => new Lane(peerId, name, this, parts)
    this.lanes = { control: lane('control'), calls: lane('calls'), mail: lane('mail'), group: lane('group') }
    this.dialer = new Dialer(peerId, this, parts)
  }

  /** The channel, if it leads to the peer itself. */
  get liveChannel(): Channel | undefined {
    return this.channel?.held ? undefined : this.channel
  }

  get hasAnswers(): boolean {
    return this.waitingAnswers.length > 0
  }

  get hasWork(): boolean {
    return this.hasAnswers || LANES.some((name) => this.lanes[name].hasWork)
  }

  want(): void {
    this.dialer.want()
  }

  attach(channel: Channel): void {
    if (this.channels.size >= MAX_STREAMS_PER_PEER) return channel.close()
    if (channel.held && this.channel) return channel.close()
    this.channels.add(channel)
    this.choose()
  }

  detach(channel: Channel): void {
    if (this.channels.delete(channel)) this.choose()
  }

  /** Sends an ack or a refusal for something that did not come by a channel of this route. */
  answer(frame: Uint8Array): void {
    if (this.channel) return this.channel.send(frame)
    if (this.waitingAnswers.push(frame) > MAX_WAITING_ANSWERS) this.waitingAnswers.shift()
    this.dialer.hurry()
  }

  dropAnswers(): void {
    this.waitingAnswers = []
  }

  /** Resolves once the answers so far are in other hands, or the dial that they wait for has failed. */
  async answered(): Promise<void> {
    if (this.hasAnswers) await this.dialer.connect()
    await this.channel?.flushed()
  }

  finished({ lane, msgId, state }: Outgoing): void {
    if (state === 'delivered') this.dialer.progressed()
    this.channel?.held?.delete(msgId)
    this.lanes[lane].settled(msgId, state === 'delivered')
  }

  stored(channel: Channel, msgIds: readonly string[]): void {
    const { outbox } = this.parts
    this.dialer.progressed()
    for (const msgId of msgIds) {
      const entry = outbox.pending(msgId)
      if (entry?.to !== this.peerId) continue
      channel.held?.add(msgId)
      outbox.markStored(msgId)
      // A better channel may have taken over, and then the peer's own ack is awaited.
      if (channel === this.channel) this.lanes[entry.lane].settled(msgId, true)
    }
  }

  declined(channel: Channel, details: string): void {
    if (channel !== this.channel) return
    for (const lane of Object.values(this.lanes)) if (lane.isSending) lane.retry({ outcome: 'deferred', details })
  }

  /** Acts on the peer's signed word that it did not take some of our frames. */
  refused(contact: Contact, refusal: Refusal, channel: Channel): void {
    const { outbox, sessions } = this.parts
    const { error, sessionId } = refusal
    const details = error.message
    if (refusal.duplicate) return refusal.msgIds.forEach((msgId) => outbox.markDelivered(msgId, this.peerId))
    const entries = refusal.msgIds
      .flatMap((msgId) => outbox.pending(msgId) ?? [])
      .filter(({ to }) => to === this.peerId)

    if (isSessionError(error)) {
      const atOnce = sessions.heal(contact, refusal)
      const affected = this.releaseHeld(entries)
      for (const lane of Object.values(this.lanes))
        if (sessionId !== undefined && lane.usesSession(sessionId)) affected.add(lane)
      for (const lane of affected) lane.retry({ outcome: 'refused', details }, { atOnce })
    } else if (error.symbol === 'ERR_RATE_LIMITED' || error.symbol === 'ERR_EXPIRED') {
      const affected = this.releaseHeld(entries)
      for (const { lane, msgId } of entries) if (this.lanes[lane].carries(msgId)) affected.add(this.lanes[lane])
      for (const lane of affected) lane.retry({ outcome: 'deferred', details })
      // It is still alive by our clock, so one of the clocks has been set since hello. A new hello measures again.
      if (error.symbol === 'ERR_EXPIRED' && affected.size > 0 && !channel.held) channel.close()
    } else {
      for (const { msgId } of entries) {
        outbox.markOutcome(msgId, { outcome: 'refused', details })
        outbox.fail(msgId, new MaepError(error.symbol, error.details, { code: error.code }))
      }
    }
  }

  /** The peer has new addresses, and perhaps another mailbox. */
  moved(): void {
    for (const channel of this.channels) if (channel.held) channel.close()
    if (this.hasWork) this.dialer.hurry()
  }

  noteUnreachable(attempt: Attempt): void {
    for (const name of LANES) this.lanes[name].noteUnreachable(attempt)
  }

  pump(): void {
    for (const name of LANES) this.parts.runtime.run(() => this.lanes[name].pump())
  }

  reset(): void {
    for (const name of LANES) this.lanes[name].reset()
  }

  close(): void {
    this.reset()
    this.dropAnswers()
    for (const channel of [...this.channels].reverse()) channel.close()
    this.dialer.stop()
  }

  /** The peer has fetched these from its mailbox and turned them down. Gives the lanes that must send them again. */
  private releaseHeld(entries: Outgoing[]): Set<Lane> {
    return new Set(entries.filter(({ msgId }) => this.channel?.held?.delete(msgId)).map(({ lane }) => this.lanes[lane]))
  }

  private choose(): void {
    const before = this.channel
    const viaBefore = this.liveChannel?.via
    this.channel = undefined
    for (const channel of this.channels) if (!this.channel || channel.rank <= this.channel.rank) this.channel = channel
    if (this.channel === before) return
    // What a mailbox held is known only while its channel is the one in use.
    if (before?.held) before.close()
    if (this.channel) for (const frame of this.waitingAnswers.splice(0)) this.channel.send(frame)
    this.dialer.channelChanged()
    if (this.liveChannel?.via !== viaBefore) this.parts.onConnectivity(this.peerId, this.liveChannel?.via)
    this.pump()
    if (this.liveChannel) this.parts.onLinked(this.peerId)
  }
}
