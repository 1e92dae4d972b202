import type { Runtime } from '../../runtime/runtime.js'
import { Signal } from '../../runtime/signal.js'
import { SECOND } from '../../wire/limits.js'
import { peerOf } from '../libp2p/addresses.js'
import type { PeerNetwork } from '../libp2p/peer-network.js'
import { within } from '../libp2p/streams.js'
import { RELAY_PROTOCOL, RelaySession } from './relay-session.js'

const OPEN_TIMEOUT_MS = 5 * SECOND

/** This node's one session with each relay that it deals with: its own, and those of its contacts. */
export class RelaySessions {
  readonly notified = new Signal<[relayId: string, method: string]>()
  private readonly sessions = new Map<string, Promise<RelaySession>>()

  constructor(
    private readonly peers: PeerNetwork,
    private readonly runtime: Runtime,
  ) {}

  /** The addresses are all of one relay. */
  to(addresses: readonly string[]): Promise<RelaySession> {
    const relayId = peerOf(addresses[0] as string)
    let session = this.sessions.get(relayId)
    if (!session) {
      this.sessions.set(relayId, (session = this.open(relayId, addresses)))
      const forget = (): void => void this.sessions.delete(relayId)
      session.then(({ closed }) => closed).then(forget, forget)
    }
    return session
  }

  async close(): Promise<void> {
    await Promise.allSettled([...this.sessions.values()].map(async (session) => (await session).close()))
  }

  private async open(relayId: string, addresses: readonly string[]): Promise<RelaySession> {
    const connection = await this.peers.connectToRelay(addresses)
    try {
      const stream = await within(this.runtime, OPEN_TIMEOUT_MS, (signal) =>
        connection.newStream(RELAY_PROTOCOL, { signal }),
      )
      return new RelaySession(stream, this.runtime, (method) => void this.notified.emit(relayId, method))
    } catch (error) {
      // A connection that cannot even open a stream is dead, and would otherwise be picked up again.
      if ((error as Error).name !== 'UnsupportedProtocolError') connection.abort(error as Error)
      throw error
    }
  }
}

/** Sorts addresses by the relay that each ends in. */
export function byRelay(addresses: readonly string[]): string[][] {
  const relays = new Map<string, string[]>()
  for (const address of addresses) relays.set(peerOf(address), [...(relays.get(peerOf(address)) ?? []), address])
  return [...relays.values()]
}
