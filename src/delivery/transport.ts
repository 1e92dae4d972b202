// The contract between delivery and whatever carries its frames. A transport proves who the peer is and moves bytes.
// It may lose, repeat and reorder frames. Hello, the contact check, sealing, acks and retries all happen above it.
import type { Reachability } from '../contacts/card.js'
import type { Identity } from '../contacts/identity.js'
import type { Runtime } from '../runtime/runtime.js'
import type { MaepError } from '../wire/errors.js'

export interface Transport {
  /** Shown as `via` on messages and attempts. */
  readonly name: string
  /** Its links are Noise sessions between the two identity keys, where a signature on each envelope proves nothing. */
  readonly endToEnd?: boolean
  start(host: TransportHost): Promise<void>
  /** Closes every link and leaves nothing running. */
  stop(): Promise<void>
  /** What this node's card should say. */
  reachability(): Partial<Reachability>
  /** Whether a card gives this transport anything to try. */
  reaches(peer: Destination): boolean
  /** Exchanges hellos and attaches a link, or rejects with the reason why not. */
  dial(peer: Destination, greeting: Greeting, signal: AbortSignal): Promise<void>
}

export interface Destination extends Reachability {
  peerId: string
}

export interface TransportHost {
  readonly identity: Identity
  readonly runtime: Runtime
  /** Answers the hello of a peer whose identity has been proven. With no admission, send the reply and hang up. */
  answerHello(peerId: string, hello: Uint8Array): Promise<{ reply: Uint8Array; admission?: Admission }>
  /** `reachability()` has something new to say. */
  reachabilityChanged(): void
}

/** The dialer's half of a hello. */
export interface Greeting {
  /** Call just before sending, because it reads the clock. */
  hello(): Uint8Array
  /** Rejects if either side turns the other away. */
  accept(reply: Uint8Array): Promise<Admission>
}

/** The outcome of a good hello, and the only way to hand in frames: nothing is served before hello. */
export interface Admission {
  attach(link: Link): LinkSink
}

export interface Link {
  /** Queues a frame, and never throws. A link whose peer has stopped reading closes instead of buffering for ever. */
  send(frame: Uint8Array): void
  /** Hangs up. `LinkSink.closed` need not follow. */
  close(): void
}

export interface LinkSink {
  /** Takes a frame, and never throws. If it gives a promise, read no more until that has settled. */
  receive(frame: Uint8Array): Promise<void> | undefined
  /** Tells the peer why its bytes could not be cut into frames. Resolves once the answer has gone to `Link.send`. */
  refuse(error: MaepError): Promise<void>
  closed(): void
}
