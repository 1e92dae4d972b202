import type { Runtime } from '../../runtime/runtime.js'
import { Signal } from '../../runtime/signal.js'
import { Timer } from '../../runtime/timer.js'
import type { Plan } from '../../store/schedule.js'
import type { Store } from '../../store/store.js'
import { Table } from '../../store/table.js'
import type { Pack } from '../../transports/mailbox/payment/protocol.js'
import { SECOND } from '../../wire/limits.js'

/** A circuit is charged for every chunk, and a synced write for each would set its speed. A crash forgives this much. */
const WRITE_USAGE_EVERY_MS = SECOND

export interface Balance {
  bytes: number
  messages: number
  /** Time runs whether or not the peer is connected, since its mailbox is open all the while. */
  until: number
  spentBytes: number
  spentMessages: number
}

const NOTHING: Balance = { bytes: 0, messages: 0, until: 0, spentBytes: 0, spentMessages: 0 }

/** What each peer has left. */
export class Balances {
  /** A credit is on disk. */
  readonly credited = new Signal<[peerId: string]>()
  private readonly rows: Table<Balance>
  private readonly unwrittenBytes = new Map<string, number>()
  private readonly timer: Timer

  constructor(
    private readonly store: Store,
    private readonly runtime: Runtime,
    /** Given each peer's id with the time at which its quota ends. */
    private readonly planEnd: Plan,
  ) {
    this.rows = new Table(store, 'balances', { cache: 4096 })
    this.timer = new Timer(runtime, () => this.writeUsage())
    store.recovered.on(() => this.writeUsage())
  }

  of(peerId: string): Balance {
    const row = this.rows.get(peerId) ?? NOTHING
    const bytes = this.unwrittenBytes.get(peerId)
    return bytes ? less(row, bytes, 0) : row
  }

  left(peerId: string): Pack {
    const { bytes, messages, until } = this.of(peerId)
    return { bytes, messages, seconds: Math.max(0, Math.ceil((until - this.runtime.now()) / SECOND)) }
  }

  inCredit(peerId: string): boolean {
    const { bytes, messages, until } = this.of(peerId)
    return bytes > 0 && messages > 0 && until > this.runtime.now()
  }

  /** What is left of earlier packs is kept, even after their time has run out. */
  credit(peerId: string, pack: Pack): void {
    const balance = this.of(peerId)
    const until = Math.max(balance.until, this.runtime.now()) + pack.seconds * SECOND
    this.planEnd(peerId, until)
    this.write(peerId, {
      ...balance,
      bytes: Math.min(Number.MAX_SAFE_INTEGER, balance.bytes + pack.bytes),
      messages: Math.min(Number.MAX_SAFE_INTEGER, balance.messages + pack.messages),
      until,
    })
    this.store.afterCommit(() => this.credited.emit(peerId))
  }

  /** A message is charged in the commit that stores it. Nothing goes below zero. */
  charge(peerId: string, bytes: number, messages: number): void {
    if (!this.rows.get(peerId)) return
    if (messages > 0) return this.write(peerId, less(this.of(peerId), bytes, messages))
    this.unwrittenBytes.set(peerId, (this.unwrittenBytes.get(peerId) ?? 0) + bytes)
    if (this.of(peerId).bytes === 0) this.writeUsage()
    else if (!this.timer.pending) this.timer.set(WRITE_USAGE_EVERY_MS)
  }

  writeUsage(): void {
    if (this.store.failure) return
    for (const peerId of this.unwrittenBytes.keys()) this.write(peerId, this.of(peerId))
  }

  private write(peerId: string, balance: Balance): void {
    this.rows.put(peerId, balance)
    this.unwrittenBytes.delete(peerId)
  }
}

function less(balance: Balance, bytes: number, messages: number): Balance {
  return {
    bytes: Math.max(0, balance.bytes - bytes),
    messages: Math.max(0, balance.messages - messages),
    until: balance.until,
    spentBytes: balance.spentBytes + bytes,
    spentMessages: balance.spentMessages + messages,
  }
}
