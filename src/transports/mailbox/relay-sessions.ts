import type { Connection } from '@libp2p/interface'
import type { Runtime } from '../../runtime/runtime.js'
import { Signal } from '../../runtime/signal.js'
import { Timer } from '../../runtime/timer.js'
import { MINUTE, SECOND } from '../../wire/limits.js'
import { peerOf } from '../libp2p/addresses.js'
import type { PeerNetwork } from '../libp2p/peer-network.js'
import { hangUp, within } from '../libp2p/streams.js'
import { RELAY_PROTOCOL, RelaySession } from './relay-session.js'

const OPEN_TIMEOUT_MS = 5 * SECOND
/** Longer than a link to a mailbox lives. A session with one of our own relays is never idle. */
const IDLE_MS = 15 * MINUTE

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
      const session = new RelaySession(stream, this.runtime, (method) => void this.notified.emit(relayId, method))
      this.closeWhenIdle(session, connection)
      return session
    } catch (error) {
      // A connection that cannot even open a stream is dead, and would otherwise be picked up again.
      if ((error as Error).name !== 'UnsupportedProtocolError') connection.abort(error as Error)
      throw error
    }
  }

  private closeWhenIdle(session: RelaySession, connection: Connection): void {
    const timer: Timer = new Timer(this.runtime, async () => {
      const leftMs = session.lastRequestAt + IDLE_MS - this.runtime.now()
      if (leftMs > 0) return timer.set(Math.min(leftMs, IDLE_MS))
      await session.close()
      // A circuit may still run through it.
      if (connection.streams.length === 0) await hangUp(connection)
    })
    timer.set(IDLE_MS)
    session.ending.on(() => timer.clear())
  }
}

/** Sorts addresses by the relay that each ends in. */
export function byRelay(addresses: readonly string[]): string[][] {
  const relays = new Map<string, string[]>()
  for (const address of addresses) relays.set(peerOf(address), [...(relays.get(peerOf(address)) ?? []), address])
  return [...relays.values()]
}
