import { once } from 'node:events'
import { createServer, type AddressInfo, type Socket } from 'node:net'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { Connection, readSocket, type Receiving } from './connection.js'
import { UepsError } from './errors.js'
import type { Frame } from './frame.js'
import { toMacKey, type Key } from './mac-key.js'
import { badHmac, type UnverifiedFrame } from './reader.js'
import { SourceScores } from './source-scores.js'

/** Connections that have proved no secret yet. One more pushes another out, so a flood cannot keep a peer out. */
export const MAX_STRANGERS = 256
const PROOF_TIMEOUT_MS = 60_000
/** One more closes the one that has been silent for longest. */
export const MAX_CONNECTIONS_PER_PEER = 64
/** Trying keys gives way to other work after hashing this much. Each key counts for a kilobyte besides. */
const HASHED_BYTES_PER_TURN = 256 * 1024

export interface Peer {
  readonly name: string
  readonly key: Key
}

export interface ListenOptions<P extends Peer> extends Receiving<P> {
  host: string
  /** 0 picks a free one. */
  port: number
  /** Who may send. A function is asked at each connection's first frame, and may go by what that claims. */
  peers: readonly P[] | ((claimed: Frame) => Iterable<P> | Promise<Iterable<P>>)
  scores?: SourceScores
}

/**
 * Accepts TCP connections, and knows each by the secret that its first good frame proves. An address's score decides
 * only how its failures are treated. It never refuses a good frame, so a stranger cannot get a peer blocked.
 */
export class Listener<P extends Peer = Peer> {
  readonly scores: SourceScores
  /** Half-open, because a peer may end its side after a frame and still wait for what the handler sends. */
  private readonly server = createServer({ allowHalfOpen: true }, (socket) => void this.serve(socket))
  /** With their addresses, oldest first. */
  private readonly strangers = new Map<Socket, string>()
  /** By the peer's name, least recently heard first. */
  private readonly known = new Map<string, Set<Connection<P>>>()
  private closing?: Promise<void>

  private constructor(private readonly options: ListenOptions<P>) {
    this.scores = options.scores ?? new SourceScores()
  }

  static async start<P extends Peer>(options: ListenOptions<P>): Promise<Listener<P>> {
    const { host, port, peers, onError } = options
    if (!host) throw new UepsError('UEPS_INVALID_ARGUMENT', 'Give the host to listen on, such as 127.0.0.1.')
    if (typeof peers !== 'function') for (const { key } of peers) toMacKey(key)
    const listener = new Listener(options)
    await once(listener.server.listen(port, host), 'listening')
    listener.server.on('error', (error) => onError?.(error, host))
    return listener
  }

  get port(): number {
    return (this.server.address() as AddressInfo).port
  }

  /** The open connections that have proved this peer's secret, the most recently heard last. */
  connectionsOf(name: string): Connection<P>[] {
    return [...(this.known.get(name) ?? [])].filter((connection) => connection.open)
  }

  /** Closes every connection too. */
  close(): Promise<void> {
    return (this.closing ??= new Promise((resolve) => {
      this.server.close(() => resolve())
      for (const socket of this.strangers.keys()) socket.destroy()
      for (const connections of this.known.values()) for (const connection of connections) void connection.close()
    }))
  }

  private async serve(socket: Socket): Promise<void> {
    const address = socket.remoteAddress ?? ''
    const deadline = setTimeout(() => socket.destroy(), PROOF_TIMEOUT_MS).unref()
    if (this.strangers.set(socket, address).size > MAX_STRANGERS) this.pushOutStranger()
    let proven: Connection<P> | undefined
    let isCutOff = false

    await readSocket(socket, this.options, async (frame) => {
      if (isCutOff || this.closing) return
      const peer = await this.identify(frame, proven && [proven.peer])
      if (this.closing) return
      if (peer) {
        proven ??= new Connection(socket, toMacKey(peer.key), peer)
        clearTimeout(deadline)
        this.strangers.delete(socket)
        this.noteHeard(proven)
        return this.options.onFrame?.(frame.claimed, proven)
      }
      this.scores.noteBadHmac(address)
      isCutOff = this.scores.isHostile(address)
      if (isCutOff) socket.destroy()
      // One read can hold a thousand bad frames.
      await nextTurn()
      throw badHmac()
    })

    clearTimeout(deadline)
    this.strangers.delete(socket)
    if (proven) this.forget(proven)
  }

  private async identify(frame: UnverifiedFrame, peers = this.options.peers): Promise<P | undefined> {
    let hashed = 0
    for (const peer of typeof peers === 'function' ? await peers(frame.claimed) : peers) {
      if (frame.isSignedBy(peer.key)) return peer
      if ((hashed += frame.signedBytes + 1024) < HASHED_BYTES_PER_TURN) continue
      hashed = 0
      await nextTurn()
    }
    return undefined
  }

  /** The oldest goes of the address that holds the most places. A hostile one counts as holding half of them more. */
  private pushOutStranger(): void {
    const weights = new Map<string, number>()
    for (const address of this.strangers.values())
      weights.set(address, (weights.get(address) ?? (this.scores.isHostile(address) ? MAX_STRANGERS / 2 : 0)) + 1)
    const heaviest = Math.max(...weights.values())
    const [socket] = [...this.strangers].find(([, address]) => weights.get(address) === heaviest) as [Socket, string]
    this.strangers.delete(socket)
    socket.destroy()
  }

  private noteHeard(connection: Connection<P>): void {
    const siblings = this.known.get(connection.peer.name) ?? new Set()
    siblings.delete(connection)
    this.known.set(connection.peer.name, siblings.add(connection))
    if (siblings.size <= MAX_CONNECTIONS_PER_PEER) return
    const quietest = siblings.values().next().value as Connection<P>
    siblings.delete(quietest)
    void quietest.close()
  }

  private forget(connection: Connection<P>): void {
    const siblings = this.known.get(connection.peer.name)
    if (siblings?.delete(connection) && siblings.size === 0) this.known.delete(connection.peer.name)
  }
}

export function listen<P extends Peer>(options: ListenOptions<P>): Promise<Listener<P>> {
  return Listener.start(options)
}
