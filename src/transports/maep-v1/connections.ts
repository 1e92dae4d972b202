import type { Connection } from '@libp2p/interface'
import { MaepError } from '../../wire/errors.js'
import { SECOND } from '../../wire/limits.js'
import { isCircuit, isDirect } from '../libp2p/addresses.js'
import { hangUp } from '../libp2p/streams.js'
import type { V1Parts } from '../libp2p/v1-gate.js'

/**
 * Each `mistermorph maep` command is a process with the agent's identity. It would accept a push that the agent then
 * never sees, so a connection that a peer made is ours to use only once it has outlived any such command.
 */
const SETTLED_MS = 15 * SECOND
/** They are kept with each attempt. */
const MAX_REASON_CHARS = 400
const NO_ADDRESS = 'Its card has no TCP or WebSocket address. Ask for one that has, or add one to the "routes" setting.'

/** The connections with v1 contacts. One that we have dialled stays open for later requests. */
export class Connections {
  private readonly dialled = new Map<string, Promise<Connection>>()
  private readonly accepted = new Map<Connection, { isSettled: boolean }>()

  constructor(private readonly parts: V1Parts) {
    parts.contacts.blocked.on((peerId) => parts.runtime.run(() => this.cutOff(peerId)))
  }

  /** By the contact's addresses if possible, and else by a connection that it has made. */
  async to(peerId: string): Promise<Connection> {
    try {
      const dial = this.dialled.get(peerId) ?? this.dial(peerId)
      if ((await dial).status !== 'open') this.forget(peerId, dial)
      return await (this.dialled.get(peerId) ?? this.dial(peerId))
    } catch (error) {
      const [theirs] = [...this.accepted].findLast(([each, { isSettled }]) => isSettled && isWith(each, peerId)) ?? []
      if (theirs) return theirs
      throw error
    }
  }

  /** A v1 contact has been served on this connection. */
  keep(connection: Connection): void {
    const { peers, runtime } = this.parts
    if (connection.direction === 'outbound' || connection.status !== 'open' || this.accepted.has(connection)) return
    const peerId = connection.remotePeer.toString()
    const state = { isSettled: false }
    this.accepted.set(connection, state)
    peers.running.protocols.keepForV1(connection)
    const cancel = runtime.after(SETTLED_MS, () => {
      state.isSettled = true
      this.parts.peerAppeared(peerId)
    })
    connection.addEventListener('close', () => {
      cancel()
      this.accepted.delete(connection)
    })
    this.parts.peerAppeared(peerId)
  }

  private dial(peerId: string): Promise<Connection> {
    const dial = this.dialAddresses(peerId)
    const forget = (): void => this.forget(peerId, dial)
    this.dialled.set(peerId, dial)
    dial.then((connection) => connection.addEventListener('close', forget), forget)
    return dial
  }

  private forget(peerId: string, dial: Promise<Connection>): void {
    if (this.dialled.get(peerId) === dial) this.dialled.delete(peerId)
  }

  /** Direct addresses first, and relayed ones after. Any other, such as QUIC, is skipped. */
  private async dialAddresses(peerId: string): Promise<Connection> {
    const { peers } = this.parts
    const addresses = this.parts.destinationOf(peerId)?.addresses ?? []
    const ways = [
      ...addresses.filter(isDirect).map((address) => () => peers.dial([address])),
      ...addresses.filter(isCircuit).map((address) => () => peers.dialCircuit(address)),
    ]
    const reasons = []
    for (const dial of ways) {
      try {
        const connection = await dial()
        peers.running.protocols.keepForV1(connection)
        return connection
      } catch (error) {
        reasons.push(MaepError.from(error).details)
      }
    }
    throw new MaepError('ERR_UNREACHABLE', reasons.join('; ').slice(0, MAX_REASON_CHARS) || NO_ADDRESS)
  }

  private async cutOff(peerId: string): Promise<void> {
    const theirs = [...this.accepted.keys()].filter((connection) => isWith(connection, peerId))
    const ours = await this.dialled.get(peerId)?.catch(() => undefined)
    await Promise.all([...theirs, ...(ours ? [ours] : [])].map(hangUp))
  }
}

function isWith(connection: Connection, peerId: string): boolean {
  return connection.status === 'open' && connection.remotePeer.toString() === peerId
}
