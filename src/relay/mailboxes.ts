import type { Runtime } from '../runtime/runtime.js'
import { Timer } from '../runtime/timer.js'
import { sortable, withPlaintextCodec } from '../store/codecs.js'
import { Quota, type Usage } from '../store/quota.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MAX_ENVELOPE_BYTES, MAX_ENVELOPES_PER_PAGE, MAX_HELD_PER_SENDER } from '../transports/mailbox/relay-session.js'
import { MaepError } from '../wire/errors.js'
import { SECOND } from '../wire/limits.js'
import type { RelayLimits } from './limits.js'

/** An envelope whose signature has been checked. */
export interface Deposit {
  from: string
  msgId: string
  ttlSec: number
  /** The envelope as it came, which is sealed. */
  plaintext: Buffer
}

type Held = Pick<Deposit, 'from' | 'plaintext'> & { expiresAt: number }

const EVERYONE = ''
const SWEEP_INTERVAL_MS = 5 * SECOND

/** The envelopes that wait for their owners. A full mailbox refuses, and never evicts. */
export class Mailboxes {
  /** By `owner/seq`. */
  private readonly envelopes: Table<Held>
  /** The `msg_id` of each, by `owner/sender/seq`, so that a sender can ask what is still here. */
  private readonly ids: Table<string>
  private readonly lastSeq: Table<number>
  private readonly quotas: { relay: Quota; owner: Quota; sender: Quota }
  /**
   * By `time/owner/seq`. Unlike a plan on the schedule, a row here leaves with its envelope, so that the disk holds
   * nothing that the quotas do not count.
   */
  private readonly expiries: Table<1>
  private readonly sweeper: Timer

  constructor(
    private readonly parts: { store: Store; runtime: Runtime },
    private readonly limits: RelayLimits,
  ) {
    const { store, runtime } = parts
    const { mailboxMessages: count, mailboxBytes: bytes, totalBytes } = limits
    this.envelopes = new Table(store, 'envelope', {
      codec: withPlaintextCodec(({ from, expiresAt }) => ({ from, expiresAt })),
    })
    this.ids = new Table(store, 'envelope-id')
    this.lastSeq = new Table(store, 'envelope-seq', { cache: 1 })
    this.quotas = {
      relay: new Quota(store, 'relay-usage', { count: Infinity, bytes: totalBytes }),
      owner: new Quota(store, 'owner-usage', { count, bytes }),
      sender: new Quota(store, 'sender-usage', {
        count: Math.min(MAX_HELD_PER_SENDER, Math.ceil(count / 2)),
        bytes: bytes / 2,
      }),
    }
    this.expiries = new Table(store, 'envelope-expiry')
    this.sweeper = new Timer(runtime, () => this.sweep().finally(() => this.sweeper.set(SWEEP_INTERVAL_MS)))
  }

  start(): void {
    this.sweeper.set(0)
  }

  get usage(): Usage {
    return this.quotas.relay.of(EVERYONE)
  }

  /** The TTL runs from now, by our clock: the sender's may be wrong, and the owner checks the real one. */
  deposit(owner: string, { from, msgId, ttlSec, plaintext }: Deposit): void {
    const bytes = plaintext.length
    const { relay, owner: byOwner, sender } = this.quotas
    if (!sender.hasRoom(`${owner}/${from}`, bytes)) throw full("This sender's share of the mailbox")
    if (!byOwner.hasRoom(owner, bytes)) throw full('The mailbox')
    if (!relay.hasRoom(EVERYONE, bytes)) throw full('The relay')
    const seq = (this.lastSeq.get('') ?? 0) + 1
    const key = `${owner}/${sortable(seq)}`
    const expiresAt = Math.ceil(this.parts.runtime.now() + Math.min(ttlSec * SECOND, this.limits.holdMs))
    this.lastSeq.put('', seq)
    this.envelopes.put(key, { from, expiresAt, plaintext })
    this.ids.put(`${owner}/${from}/${sortable(seq)}`, msgId)
    sender.add(`${owner}/${from}`, bytes)
    byOwner.add(owner, bytes)
    relay.add(EVERYONE, bytes)
    this.expiries.put(`${sortable(expiresAt)}/${key}`, 1)
  }

  async page(owner: string, after: number): Promise<{ seq: number; from: string; envelope: string }[]> {
    const prefix = `${owner}/`
    const items = []
    let bytes = 0
    for (const [key, { from, plaintext }] of await this.envelopes.page({
      prefix,
      after: prefix + sortable(after),
      limit: MAX_ENVELOPES_PER_PAGE,
    })) {
      if ((bytes += plaintext.length) > MAX_ENVELOPE_BYTES) break
      items.push({ seq: parseInt(key.slice(prefix.length), 16), from, envelope: plaintext.toString() })
    }
    return items
  }

  async heldFrom(owner: string, sender: string): Promise<string[]> {
    const msgIds = []
    for await (const [, msgId] of this.ids.entries({ prefix: `${owner}/${sender}/` })) msgIds.push(msgId)
    return msgIds.slice(0, MAX_HELD_PER_SENDER)
  }

  remove(owner: string, seq: number): void {
    this.removeRow(`${owner}/${sortable(seq)}`)
  }

  private async sweep(): Promise<void> {
    const { store, runtime } = this.parts
    // One row tells whether anything is due, and most of the time nothing is.
    for (let limit = 1; !runtime.signal.aborted; limit = MAX_ENVELOPES_PER_PAGE) {
      const due = (await this.expiries.page({ limit })).filter(([key]) => parseInt(key, 16) <= runtime.now())
      if (due.length === 0) return
      for (const [key] of due) {
        this.expiries.delete(key)
        this.removeRow(key.slice(key.indexOf('/') + 1))
      }
      await store.committed()
    }
  }

  private removeRow(key: string): void {
    const held = this.envelopes.get(key)
    if (!held) return
    const [owner, seq] = key.split('/') as [string, string]
    const bytes = held.plaintext.length
    this.envelopes.delete(key)
    this.expiries.delete(`${sortable(held.expiresAt)}/${key}`)
    this.ids.delete(`${owner}/${held.from}/${seq}`)
    this.quotas.sender.release(`${owner}/${held.from}`, bytes)
    this.quotas.owner.release(owner, bytes)
    this.quotas.relay.release(EVERYONE, bytes)
  }
}

function full(what: string): MaepError {
  return new MaepError('ERR_RATE_LIMITED', `${what} is full.`)
}
