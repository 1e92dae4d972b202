import { isRelayAddress, MAX_ADDRESSES } from '../../contacts/card.js'
import type { TransportHost } from '../../delivery/transport.js'
import { RateLimit } from '../../runtime/rate-limit.js'
import { messageOf } from '../../wire/errors.js'
import { SECOND } from '../../wire/limits.js'
import { isDirect } from '../libp2p/addresses.js'
import type { RelaySession } from './relay-session.js'
import { byRelay, type RelaySessions } from './relay-sessions.js'

const LOOKUPS_PER_CONTACT = { burst: 4, refillMs: 60 * SECOND }
const MAX_RELAYS_ASKED = 4

/**
 * Finds a contact that has moved. Our relay asks the DHT which relays know it, and those have its signed card.
 * A relay that lies can only fail to help, because nothing but a newer card under the contact's own key is believed.
 */
export class Locator {
  private readonly rate: RateLimit
  private readonly wanted = new Set<string>()
  private lastLookup = Promise.resolve()

  constructor(
    private readonly host: TransportHost,
    private readonly sessions: RelaySessions,
  ) {
    this.rate = new RateLimit(host.runtime, LOOKUPS_PER_CONTACT)
  }

  /** One at a time, because a lookup can take seconds, and mail shares its session. It never rejects. */
  async locate(peerId: string, ownRelays: RelaySession[]): Promise<void> {
    if (ownRelays.length === 0 || this.wanted.has(peerId) || !this.rate.take(peerId)) return
    this.wanted.add(peerId)
    await (this.lastLookup = this.lastLookup.then(() => this.lookUp(peerId, ownRelays)))
    this.wanted.delete(peerId)
  }

  private async lookUp(peerId: string, ownRelays: RelaySession[]): Promise<void> {
    const answers = await Promise.all(
      ownRelays.map((relay) =>
        this.attempt(peerId, async () => {
          await this.askForCard(relay, peerId)
          return (await relay.request('locate', { peer: peerId })).texts('relays', MAX_ADDRESSES)
        }),
      ),
    )
    const addresses = answers
      .flatMap((found) => found ?? [])
      .filter((address) => isRelayAddress(address) && isDirect(address))
    const relays = byRelay([...new Set(addresses)]).slice(0, MAX_RELAYS_ASKED)
    await Promise.all(
      relays.map((relay) => this.attempt(peerId, async () => this.askForCard(await this.sessions.to(relay), peerId))),
    )
  }

  private async askForCard(relay: RelaySession, peerId: string): Promise<void> {
    const { card } = (await relay.request('card', { peer: peerId })).source
    if (card !== undefined) this.host.contacts.offerCard(card)
  }

  private attempt<Result>(peerId: string, step: () => Promise<Result>): Promise<Result | undefined> {
    return step().catch(
      (error: unknown) =>
        void this.host.runtime.log.debug({ peer_id: peerId, details: messageOf(error) }, 'lookup failed'),
    )
  }
}
