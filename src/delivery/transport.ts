// The contract between delivery and whatever carries its frames. A transport proves who the peer is and moves bytes.
// It may lose, repeat and reorder frames. Hello, the contact check, sealing, acks and retries all happen above it.
import type { Reachability, SignedCard } from '../contacts/card.js'
import type { Identity } from '../contacts/identity.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Signal } from '../runtime/signal.js'
import type { MaepError } from '../wire/errors.js'
import type { NativeHost, NativeProtocol } from './native.js'

export interface Transport {
  /** Shown as `via` on messages and attempts. */
  readonly name: string
  /** Its links are Noise sessions between the two identity keys, where a signature on each envelope proves nothing. */
  readonly endToEnd?: boolean
  /** A third party holds its frames until the peer fetches them. It is tried last, and dialled with `byCard`. */
  readonly storeAndForward?: boolean
  /** Other transports stand on it, so it starts first and stops last, wherever it comes in the order of preference. */
  readonly isFoundation?: boolean
  /** The URL schemes of its routes and of its native contacts, without the colon. */
  readonly schemes?: readonly string[]
  /** For an adapter that also talks to peers which know only its protocol. */
  readonly native?: NativeProtocol
  start(host: TransportHost): Promise<void>
  /** Work under way that the node should give a few seconds before it stops, if there is any. */
  unfinished?(): Promise<unknown> | undefined
  /** Closes every link and leaves nothing running. */
  stop(): Promise<void>
  /** What this node's card should say. */
  reachability(): Partial<Reachability>
  /** Whether a card gives this transport anything to try. */
  reaches(peer: Destination): boolean
  /** Exchanges hellos and attaches a link, or rejects with the reason why not. */
  dial(peer: Destination, greeting: Greeting, signal: AbortSignal): Promise<void>
}

/** A peer's card, with what the `routes` setting adds in front. */
export interface Destination extends Reachability {
  peerId: string
  identityKey: Buffer
  /** These ways are being tested, so try no other that you know of. */
  asGiven?: boolean
}

export interface TransportHost {
  readonly identity: Identity
  readonly runtime: Runtime
  /** Answers the hello of a peer whose identity has been proven. With no admission, send the reply and hang up. */
  answerHello(peerId: string, hello: Uint8Array): Promise<{ reply: Uint8Array; admission?: Admission }>
  /**
   * Takes frames that a third party has held for us, and resolves once they are on disk. For each it gives whether it
   * is done with. One that is not, because the inbox is full, should be offered again later.
   */
  receiveStored(frames: readonly StoredFrame[]): Promise<boolean[]>
  /** `reachability()` has something new to say. */
  reachabilityChanged(): void
  /** This transport has a new way to a contact, which is worth dialling now. */
  peerAppeared(peerId: string): void
  readonly contacts: ContactDirectory
  readonly native: NativeHost
}

export interface StoredFrame {
  /** Who the holder says that it is from. Its signature decides. */
  from: string
  frame: Uint8Array
}

/** The MAEP contacts that traffic may pass to and from. */
export interface ContactDirectory {
  has(peerId: string): boolean
  list(): Promise<string[]>
  get(peerId: string): Destination | undefined
  /** Fires once a change to the list, or to a contact's ways of being reached, is on disk. */
  readonly changed: Signal
  /** Offers a contact's signed card that was found elsewhere. Only a newer one is taken. */
  offerCard(card: unknown): void
  /** Our own card, with no one-time prekey. */
  publicCard(): SignedCard
  /** Fires once a new edition of our card is on disk. */
  readonly cardChanged: Signal
}

/** The dialer's half of a hello. */
export interface Greeting {
  /** Call just before sending, because it reads the clock. */
  hello(): Uint8Array
  /** Rejects if either side turns the other away. */
  accept(reply: Uint8Array): Promise<Admission>
  /** Where no hello is possible, the version is negotiated against the peer's card. */
  byCard(): Admission
}

/** The outcome of a good hello, and the only way to hand in frames: nothing is served before hello. */
export interface Admission {
  attach(link: Link): LinkSink
  /** It is a stranger's, for one short link. Its connection need not be kept longer than one that has said no hello. */
  readonly isBrief?: true
}

export interface Link {
  /** Queues a frame, and never throws. A link whose peer has stopped reading closes instead of buffering for ever. */
  send(frame: Uint8Array): void
  /** Hangs up. `LinkSink.closed` need not follow. */
  close(): void
  /** For a link that is far slower than TCP. */
  readonly pace?: Pace
  /** For store and forward: the ids of our messages that the holder had when the link was made. */
  readonly held?: Iterable<string>
  /** For store and forward: resolves once the holder has answered for every frame so far. */
  flushed?(): Promise<void>
}

export interface Pace {
  /** How much plaintext may be unanswered at once. One message always may. */
  windowBytes: number
  /** An answer is overdue after this, plus the time that what is in flight takes at `bytesPerSecond`. */
  ackTimeoutMs: number
  bytesPerSecond: number
}

export interface LinkSink {
  /** Takes a frame, and never throws. If it gives a promise, read no more until that has settled. */
  receive(frame: Uint8Array): Promise<void> | undefined
  /** Tells the peer why its bytes could not be cut into frames. Resolves once the answer has gone to `Link.send`. */
  refuse(error: MaepError): Promise<void>
  /** For store and forward: the holder has these messages on its disk. */
  stored(msgIds: readonly string[]): void
  /** For store and forward: the holder will not take the frames that it has not stored, for now. */
  declined(reason: string): void
  closed(): void
}
