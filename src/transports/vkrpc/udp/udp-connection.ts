import '../../../runtime/polyfills.js'
import type { Attach, Connection, Receiver, TransportContext } from '../connection.js'
import { VkRpcError } from '../errors.js'
import type { SharedKey } from '../key.js'
import { MessageType } from '../rpc/messages.js'
import { Alarm } from './alarm.js'
import { writeControl, type Control } from './control.js'
import type { UdpCounters } from './drops.js'
import { Inbound, TYPE_BYTES } from './inbound.js'
import { Liveness, TICK_MS } from './liveness.js'
import { MAX_PART_BYTES, Outbound } from './outbound.js'
import type { Packet, Part, Range } from './packet.js'

/** An ack waits this long for a reply to ride on, unless this many parts are owed one. */
const ACK_DELAY_MS = 5
const PARTS_PER_ACK = 16
/** A gap may be mere reordering, so the first request waits. While nothing new comes, each waits longer. */
const FIRST_GAP_DELAY_MS = 10
const LAST_GAP_DELAY_MS = 1000
/** A connection that is closing waits this long for its last acks, and again while a large message is getting through. */
const LINGER_MS = 2000
const MAX_LINGERS = 5
/** A stranger's address may be forged. This many datagrams for each of its own still get through a lossy path. */
const ANSWERS_TO_STRANGER = 5

/** These must not overtake the calls that they speak of. */
const NOTIFICATIONS = new Set<number>([MessageType.cancel, MessageType.serverWantsFin, MessageType.clientWantsFin])

/** The spec has every repeated part acknowledged again, unread. That makes a ping of it. */
const REPEATED_PART: Part = {
  number: 0,
  bytes: Buffer.alloc(TYPE_BYTES),
  prevParts: 0,
  nextParts: 0,
  prevLength: 0,
  nextLength: 0,
  offset: 0,
}

/** What a connection needs from the end that it belongs to. */
export interface Wire {
  readonly remote: string
  readonly key: SharedKey
  readonly counters: UdpCounters
  transmit(packet: Packet): void
  /** Called once. `tellPeer` is false if it was the peer that ended it. */
  ended(tellPeer: boolean): void | Promise<void>
}

/** One generation of messages between two pids. It decides when to send what, and knows no socket and no cipher. */
export class UdpConnection implements Connection {
  readonly network = 'udp'
  readonly remote: string
  readonly key: SharedKey
  private receiver?: Receiver
  private state: 'open' | 'lingering' | VkRpcError = 'open'
  private readonly closed = Promise.withResolvers<void>()
  private readonly inbound: Inbound
  private readonly outbound: Outbound
  private readonly liveness = new Liveness()
  private readonly alarms: Record<'ack' | 'resend' | 'gap' | 'tick' | 'linger', Alarm>
  private gapDelayMs = FIRST_GAP_DELAY_MS
  /** There is no limit until the peer has spoken, as then it was this side that chose the address. */
  private answersLeft?: number
  private isFlushPlanned = false
  private isAckUrgent = false
  private lingered = { times: 0, pendingBytes: Infinity }

  constructor(
    private readonly context: TransportContext,
    private readonly wire: Wire,
  ) {
    this.remote = wire.remote
    this.key = wire.key
    this.outbound = new Outbound(wire.counters)
    this.inbound = new Inbound(context.budget, wire.counters, {
      maxMessageBytes: () => Math.min(context.maxMessageBytes, this.receiver!.maxMessageBytes ?? Infinity),
      isStranger: () => this.receiver!.isStranger ?? false,
      deliver: (message) => this.receiver!.message(message.readUInt32LE(), message.subarray(TYPE_BYTES)),
      keepsOrder: (type) => NOTIFICATIONS.has(type),
      admitted: () => this.askForGaps(),
    })
    const alarm = (task: () => void): Alarm => new Alarm(context.clock, task)
    this.alarms = {
      ack: alarm(() => this.sendOwedAcks()),
      resend: alarm(() => this.resendOverdue()),
      gap: alarm(() => this.askForGaps()),
      tick: alarm(() => this.checkPeer()),
      linger: alarm(() => this.linger()),
    }
  }

  get unsentBytes(): number {
    return this.outbound.pendingBytes
  }

  get hasEnded(): boolean {
    return typeof this.state !== 'string'
  }

  start(attach: Attach): void {
    this.alarms.tick.ensure(TICK_MS)
    this.receiver = attach(this)
    if (typeof this.state !== 'string') this.receiver.closed(this.state)
  }

  /** A message that does not fit one datagram is sent reliably, whatever `unreliable` says. */
  send(type: number, parts: readonly Buffer[], unreliable = false): void {
    if (this.state !== 'open') return
    const { heldBytes } = this.outbound
    const length = parts.reduce((sum, part) => sum + part.length, TYPE_BYTES)
    const message = this.context.budget.allocate(length)
    let at = message.writeUInt32LE(type)
    for (const part of parts) at += part.copy(message, at)
    if (unreliable && message.length <= MAX_PART_BYTES) return this.transmit({ unreliable: message })
    this.outbound.push(message)
    this.context.budget.take(this.outbound.heldBytes - heldBytes)
    this.planFlush()
  }

  close(reason?: VkRpcError): Promise<void> {
    if (reason) this.end(reason)
    else if (this.state === 'open') {
      this.state = 'lingering'
      this.linger()
      this.planFlush()
    }
    return this.closed.promise
  }

  /** `control` is what the packet's unreliable message is, if it is the transport's own. */
  receive(packet: Packet, control?: Control): void {
    const { inbound, outbound, context } = this
    const now = context.clock.now()
    this.liveness.heard()
    this.answersLeft = ANSWERS_TO_STRANGER
    const { heldBytes } = outbound
    outbound.acknowledge(packet, now)
    if (outbound.heldBytes < heldBytes) context.budget.release(heldBytes - outbound.heldBytes)
    if (control?.kind === 'resendRequest') {
      outbound.resend(control.ranges, now)
      this.isAckUrgent ||= control.ranges.length === 0
    }
    if (packet.unreliable && !control) inbound.takeUnreliable(packet.unreliable)
    if (packet.parts) this.takeParts(packet.parts)
    this.planFlush()
  }

  end(reason: VkRpcError, tellPeer = true): void {
    if (this.hasEnded) return
    if (tellPeer) this.sendOwedAcks()
    this.state = reason
    for (const alarm of Object.values(this.alarms)) alarm.clear()
    this.context.budget.release(this.outbound.heldBytes)
    this.outbound.clear()
    this.inbound.clear()
    this.closed.resolve(this.wire.ended(tellPeer))
    this.receiver?.closed(reason)
  }

  private takeParts(parts: readonly Part[]): void {
    const { receipts } = this.inbound
    const firstMissing = receipts.next
    try {
      for (const part of parts) if (!this.hasEnded) this.inbound.take(part)
    } catch (error) {
      if (!(error instanceof VkRpcError)) throw error
      this.wire.counters.drop('malformed')
      return this.end(error)
    }
    if (receipts.next > firstMissing && this.gapDelayMs > FIRST_GAP_DELAY_MS) {
      this.gapDelayMs = FIRST_GAP_DELAY_MS
      this.alarms.gap.clear()
    }
    // A sender that is being refused must still hear that this side is there.
    this.isAckUrgent ||= this.inbound.isWaitingForRoom
  }

  private planFlush(): void {
    if (this.isFlushPlanned) return
    this.isFlushPlanned = true
    this.context.clock.soon(() => this.flush())
  }

  /** Runs once for all that a turn of the event loop brought, which is what packs messages and acks together. */
  private flush(): void {
    this.isFlushPlanned = false
    if (this.hasEnded) return
    const { outbound, alarms } = this
    const { receipts } = this.inbound
    const now = this.context.clock.now()
    for (let parts; (parts = outbound.takeParts(now));) this.transmit({ parts })
    if (this.isAckUrgent) this.transmit({})
    if (receipts.untold >= PARTS_PER_ACK) this.sendOwedAcks()
    if (receipts.untold > 0) alarms.ack.ensure(ACK_DELAY_MS)
    if (receipts.hasGaps) alarms.gap.ensure(this.gapDelayMs)
    if (outbound.hasFlying) alarms.resend.ensure(outbound.timeoutMs)
    if (this.state === 'lingering' && outbound.pendingBytes === 0) this.end(closedHere())
    else if (outbound.isExhausted) this.end(new VkRpcError('VKRPC_CONNECTION_LOST', 'The part numbers have run out.'))
  }

  private transmit(packet: Packet): void {
    this.isAckUrgent = false
    Object.assign(packet, this.inbound.receipts.takeAcks())
    if (this.receiver?.isStranger && this.answersLeft !== undefined && this.answersLeft-- <= 0) return
    this.wire.transmit(packet)
  }

  private sendOwedAcks(): void {
    while (this.inbound.receipts.untold > 0) this.transmit({})
  }

  private requestResend(ranges: Range[]): void {
    this.transmit({ unreliable: writeControl({ kind: 'resendRequest', ranges }) })
  }

  /** Go's timer never repeats a part below one that was acknowledged, so nothing else fills such a gap. */
  private askForGaps(): void {
    if (!this.inbound.receipts.hasGaps || this.inbound.isWaitingForRoom) return
    this.requestResend(this.inbound.receipts.gaps())
    this.gapDelayMs = Math.min(LAST_GAP_DELAY_MS, Math.ceil(this.gapDelayMs * 1.5))
    this.alarms.gap.ensure(this.gapDelayMs)
  }

  private resendOverdue(): void {
    const { waitMs, probe } = this.outbound.expire(this.context.clock.now())
    if (probe) this.transmit({ parts: [probe] })
    if (this.outbound.hasFlying) this.alarms.resend.ensure(waitMs)
    this.flush()
  }

  private linger(): void {
    const { times, pendingBytes } = this.lingered
    if (times === MAX_LINGERS || this.unsentBytes >= pendingBytes) return this.end(closedHere())
    this.lingered = { times: times + 1, pendingBytes: this.unsentBytes }
    this.alarms.linger.ensure(LINGER_MS)
  }

  private checkPeer(): void {
    const { inbound, outbound } = this
    const verdict = this.liveness.tick(
      inbound.reservedBytes > 0 ? inbound.receipts.next : undefined,
      outbound.pendingBytes > 0 ? outbound.base : undefined,
    )
    if (verdict === 'silent' || verdict === 'stalled') {
      const why = verdict === 'silent' ? 'does not answer: it is down, or has another key' : 'has stalled in a message'
      return this.end(new VkRpcError('VKRPC_PEER_SILENT', `${this.remote} ${why}.`))
    }
    this.alarms.tick.ensure(TICK_MS)
    if (verdict !== 'probe') return
    if (outbound.base > 0) this.transmit({ parts: [REPEATED_PART] })
    else this.requestResend([])
  }
}

const closedHere = (): VkRpcError => new VkRpcError('VKRPC_CLOSED', 'The connection was closed on this side.')
