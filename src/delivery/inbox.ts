import type { Contacts } from '../contacts/contacts.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import { sortable, withPlaintextCodec } from '../store/codecs.js'
import { IdTable } from '../store/id-table.js'
import { Quota, type Usage } from '../store/quota.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MaepError } from '../wire/errors.js'
import { formatTime } from '../wire/fields.js'
import { decodePayload } from '../wire/payload.js'

/** What really protected a message on its way. */
export type Security = 'ratchet' | 'mls' | 'static-key' | 'transport' | 'shared-secret' | 'none'

export interface InboxMessage {
  seq: number
  msg_id: string
  from: string
  from_name: string
  topic: string | null
  body: unknown
  received_at: string
  via: string
  security: Security
  /** The id of the group that it was sent to. Absent from a direct message. */
  group?: string
  group_name?: string
}

export interface Arrival {
  msgId: string
  from: string
  via: string
  security: Security
  group?: { id: string; name: string }
  /** An encoded event payload. */
  plaintext: Buffer
}

type Stored = Arrival & { receivedAt: number }

const codec = withPlaintextCodec<Stored>(({ msgId, from, via, security, group, receivedAt }) => ({
  msgId,
  from,
  via,
  security,
  group,
  receivedAt,
}))

/** Members of groups that are no contacts share one quota, because any of them can bring any number of others. */
const MEMBERS = 'members'

/** Keeps each message until a client acknowledges it. A full inbox makes the sender wait, and never evicts. */
export class Inbox {
  /** Fires once a message is on disk. */
  readonly added = new Signal<[Arrival]>()
  private readonly arrived = new Signal()
  private readonly messages: Table<Stored>
  private readonly byId: IdTable<[seq: number, account: string, bytes: number]>
  private readonly lastSeq: Table<number>
  private readonly quota: Quota
  private committedSeq = 0

  constructor(
    private readonly parts: { store: Store; contacts: Contacts; runtime: Runtime },
    limitPerContact: Usage,
  ) {
    const { store } = parts
    this.messages = new Table(store, 'inbox', { sealed: true, codec })
    this.byId = new IdTable(store, 'inbox-id', { cache: 2048 })
    this.lastSeq = new Table(store, 'inbox-seq', { cache: 1 })
    this.quota = new Quota(store, 'inbox-usage', limitPerContact)
    store.recovered.on(() => this.announce(this.lastSeq.get('') ?? 0))
  }

  /** Why a message of that size would not be taken now, if it would not. */
  refusal(from: string, bytes: number): MaepError | undefined {
    if (this.quota.hasRoom(this.accountOf(from), bytes)) return undefined
    return new MaepError('ERR_RATE_LIMITED', "The recipient's inbox is full. Delivery goes on when it has been read.")
  }

  add(arrival: Arrival): void {
    const { from, via, security, group, plaintext } = arrival
    // Room for a group message was asked for when it came, before it could be opened.
    const refusal = group ? undefined : this.refusal(from, plaintext.length)
    if (refusal) throw refusal
    const seq = (this.lastSeq.get('') ?? 0) + 1
    // Senders choose ids. One that copies another's must not get that message acknowledged along with its own.
    const msgId = this.byId.get('', arrival.msgId) ? `${arrival.msgId}.${seq}` : arrival.msgId
    this.lastSeq.put('', seq)
    this.messages.put(sortable(seq), {
      msgId,
      from,
      via,
      security,
      group,
      plaintext,
      receivedAt: this.parts.runtime.now(),
    })
    const account = this.accountOf(from)
    this.byId.put('', msgId, [seq, account, plaintext.length])
    this.quota.add(account, plaintext.length)
    this.parts.store.afterCommit(() => {
      this.announce(seq)
      this.added.emit(arrival)
    })
  }

  /** Gives how many of the messages were still there. */
  acknowledge(msgIds: readonly string[]): number {
    let removed = 0
    for (const msgId of msgIds) {
      const entry = this.byId.get('', msgId)
      if (!entry) continue
      const [seq, account, bytes] = entry
      this.byId.remove('', msgId)
      this.messages.delete(sortable(seq))
      this.quota.release(account, bytes)
      removed++
    }
    return removed
  }

  /** Oldest first, as many as `limit` allows. */
  async list(after: number, limit: Usage): Promise<{ messages: InboxMessage[]; more: boolean }> {
    const messages = []
    let bytes = 0
    for await (const [key, stored] of this.messages.entries({ after: sortable(after) })) {
      if (messages.length === limit.count || bytes >= limit.bytes) return { messages, more: true }
      messages.push(this.present(key, stored))
      bytes += stored.plaintext.length
    }
    return { messages, more: false }
  }

  /** The backlog and then each new message. It reads from disk as it is pulled, so a slow reader costs no memory. */
  async *follow(after: number, signal: AbortSignal): AsyncGenerator<InboxMessage[]> {
    for (let cursor = after; ;) {
      signal.throwIfAborted()
      const known = this.committedSeq
      const rows = await this.messages
        .page({ after: sortable(cursor) })
        .catch((error: unknown) => this.awaitRecovery(error, signal))
      if (!rows) continue
      const page = rows.map(([key, stored]) => this.present(key, stored))
      cursor = page.at(-1)?.seq ?? cursor
      if (page.length > 0) yield page
      const caughtUp = page.length === 0 || (known > 0 && cursor >= known)
      if (caughtUp && known === this.committedSeq) await this.arrived.next(signal)
    }
  }

  count(): Promise<number> {
    return this.quota.total()
  }

  private accountOf(from: string): string {
    return this.parts.contacts.members.get(from) ? MEMBERS : from
  }

  private async awaitRecovery(error: unknown, signal: AbortSignal): Promise<undefined> {
    if (!this.parts.store.failure) throw error
    await this.parts.store.recovered.next(signal)
  }

  private announce(seq: number): void {
    this.committedSeq = seq
    this.arrived.emit()
  }

  private present(key: string, { msgId, from, via, security, group, receivedAt, plaintext }: Stored): InboxMessage {
    const { topic, body } = decodePayload('event', plaintext)
    return {
      seq: parseInt(key, 16),
      msg_id: msgId,
      from,
      from_name: this.parts.contacts.any(from)?.name ?? from,
      topic: topic ?? null,
      body,
      received_at: formatTime(receivedAt),
      via,
      security,
      ...(group && { group: group.id, group_name: group.name }),
    }
  }
}
