import type { Reachability } from '../../contacts/card.js'
import type { Destination, Greeting, Transport, TransportHost } from '../../delivery/transport.js'
import { Recent } from '../../runtime/recent.js'
import type { Store } from '../../store/store.js'
import { Table } from '../../store/table.js'
import { MaepError, messageOf } from '../../wire/errors.js'
import { isIdentifier } from '../../wire/fields.js'
import { SECOND } from '../../wire/limits.js'
import { isDirect, peerOf } from '../libp2p/addresses.js'
import type { PeerNetwork } from '../libp2p/peer-network.js'
import { DepositLink } from './deposit-link.js'
import { Locator } from './locator.js'
import { OwnRelay, type RelayStatus } from './own-relay.js'
import type { Payer } from './paid-relay.js'
import { MAX_HELD_PER_SENDER } from './relay-session.js'
import { byRelay, RelaySessions } from './relay-sessions.js'

/** How long a start waits for its relays, so that the first invite works. A relay that is down delays it no more. */
const PATIENCE_MS = 3 * SECOND

export interface MailboxSettings {
  /** Be findable through the relays' DHT, and look contacts up there. */
  dht: boolean
  loadPayer(host: TransportHost): Promise<Payer>
}

/** Leaves envelopes in contacts' mailboxes, and keeps this node's own relays. */
export class MailboxTransport implements Transport {
  readonly name = 'mailbox'
  readonly storeAndForward = true
  private readonly withoutMailbox: Table<true>
  /** Which of a contact's relays to try first. It moves on from one that declines. */
  private readonly firstChoice = new Recent<number>(1024)
  private own: OwnRelay[] = []
  private state?: { host: TransportHost; sessions: RelaySessions; locator: Locator }

  constructor(
    private readonly peers: PeerNetwork,
    store: Store,
    private readonly settings: MailboxSettings,
  ) {
    this.withoutMailbox = new Table(store, 'relay-without-mailbox', { cache: 16 })
  }

  get relays(): readonly OwnRelay[] {
    return this.own
  }

  status(): RelayStatus[] {
    return this.own.map((relay) => relay.status)
  }

  async start(host: TransportHost): Promise<void> {
    const sessions = new RelaySessions(this.peers, host.runtime)
    this.state = { host, sessions, locator: new Locator(host, sessions) }
    let payer: Promise<Payer> | undefined
    const parts = {
      host,
      peers: this.peers,
      sessions,
      discoverable: this.settings.dht,
      loadPayer: () => (payer ??= this.settings.loadPayer(host)),
      noteMailbox: (relayId: string, present: boolean) =>
        host.runtime.run(() => this.noteMailbox(relayId, present, host)),
    }
    this.own = byRelay(this.peers.ownRelays).map((addresses) => new OwnRelay(addresses, parts))
    for (const relay of this.own) host.runtime.run(() => relay.keep())
    await host.runtime.atMost(PATIENCE_MS, Promise.all(this.own.map((relay) => relay.firstAttempt.promise)))
  }

  unfinished(): Promise<unknown> | undefined {
    const busy = this.own.flatMap((relay) => relay.busy)
    return busy.length > 0 ? Promise.all(busy) : undefined
  }

  async stop(): Promise<void> {
    await this.state?.sessions.close()
  }

  reachability(): Partial<Reachability> {
    return { mailboxes: this.peers.ownRelays.filter((address) => !this.withoutMailbox.get(peerOf(address))) }
  }

  reaches({ mailboxes = [], asGiven }: Destination): boolean {
    return mailboxes.some(isDirect) || (this.settings.dht && !asGiven && this.own.length > 0)
  }

  async dial({ peerId, mailboxes = [], asGiven }: Destination, greeting: Greeting): Promise<void> {
    if (!this.state) throw new Error('The mailbox transport is not running')
    const { host, sessions, locator } = this.state
    // Being dialled means that the peer is at none of the addresses on its card.
    if (this.settings.dht && !asGiven)
      host.runtime.run(() =>
        locator.locate(
          peerId,
          this.own.flatMap((relay) => relay.session ?? []),
        ),
      )
    // What the peer's mailbox no longer holds may have its receipt waiting in ours.
    await host.runtime.atMost(PATIENCE_MS, this.unfinished() ?? Promise.resolve())

    const relays = byRelay(mailboxes.filter(isDirect))
    const reasons = []
    for (let tried = 0, first = this.firstChoice.get(peerId) ?? 0; tried < relays.length; tried++) {
      const index = (first + tried) % relays.length
      try {
        const session = await sessions.to(relays[index] as string[])
        const held = (await session.request('held', { to: peerId })).texts('msg_ids', MAX_HELD_PER_SENDER, isIdentifier)
        const moveOn = (): boolean => {
          this.firstChoice.set(peerId, index + 1)
          return relays.length > 1
        }
        this.firstChoice.set(peerId, index)
        return void new DepositLink(session, peerId, held, greeting.byCard(), host.runtime, moveOn)
      } catch (error) {
        reasons.push(messageOf(error))
      }
    }
    // Whatever a relay says, it is not the peer's word, and must fail no message.
    throw new MaepError('ERR_UNREACHABLE', reasons.join('; ') || 'It has no mailbox.')
  }

  private noteMailbox(relayId: string, present: boolean, host: TransportHost): void {
    if (present === !this.withoutMailbox.get(relayId)) return
    if (present) this.withoutMailbox.delete(relayId)
    else this.withoutMailbox.put(relayId, true)
    host.reachabilityChanged()
  }
}
