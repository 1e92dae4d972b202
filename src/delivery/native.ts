// The other half of the contract: talking to peers that know only an adapter's own protocol. Such a contact has no
// card and no peer id of MAEP's, so nothing here can reach a MAEP contact or pass for one.
import type { Security } from './inbox.js'

/** A contact that was added by URL. */
export interface NativePeer {
  /** The scheme, a colon and a random part. It is the `peer_id` and `from` that clients see. */
  readonly id: string
  readonly url: string
  readonly secret?: Buffer
}

/** The most that a protocol can tell of a message: it is on the peer's disk, with a third party, or merely written out. */
export type NativeOutcome = 'delivered' | 'stored' | 'sent'

export interface NativeLetter {
  msgId: string
  topic?: string
  body: unknown
  /** When the node accepted it, in milliseconds since the epoch. */
  createdAt: number
  /** An adapter may await this just before the message leaves. Its receipt then says `sent` until the answer comes. */
  leaving: () => Promise<void>
}

/**
 * An ERR_UNREACHABLE, ERR_RATE_LIMITED or ERR_TIMEOUT from `send`, or any error that is no MaepError, is tried again
 * until the TTL: after `data.retry_after_ms` if it has that, and else after a backoff. Any other MaepError fails the
 * message at once.
 */
export interface NativeProtocol {
  /** Gives the URL as it should be kept, or throws a MaepError that says what is wrong with it or with the secret. */
  check(url: string, secret: Buffer | undefined): string | Promise<string>
  /** Messages to one peer are sent one at a time, in order. `signal` aborts at the TTL, or when the node stops. */
  send(peer: NativePeer, message: NativeLetter, signal: AbortSignal): Promise<NativeOutcome>
  /** It is not tried again. `signal` aborts at the time-out, on cancellation, or when the node stops. */
  call?(
    peer: NativePeer,
    request: { method: string; params: unknown; timeoutMs: number },
    signal: AbortSignal,
  ): Promise<unknown>
  /** For `maepd doctor`: says in a sentence what shows that the peer is there, or throws why not. It delivers nothing. */
  probe?(peer: NativePeer, signal: AbortSignal): Promise<string>
}

/** How to talk to one contact that does not speak MAEP v2. */
export interface NativeWay {
  readonly via: string
  readonly protocol: Omit<NativeProtocol, 'check'>
  readonly peer: NativePeer
}

export interface NativeMessage {
  /** A `NativePeer.id`. */
  from: string
  topic?: string
  body: unknown
  security: Exclude<Security, 'ratchet' | 'mls'>
  /** If the protocol gives messages an identity: a repeat of it within 31 days is passed over. */
  id?: string
}

/** What the node does for an adapter's native peers. It serves only contacts of the adapter's own schemes. */
export interface NativeHost {
  /** Those that are not revoked. `ContactDirectory.changed` fires when the list changes. */
  peers(): Promise<NativePeer[]>
  /** Resolves once the message is in the inbox on disk. ERR_RATE_LIMITED means that the inbox is full. */
  deliver(message: NativeMessage): Promise<void>
  /**
   * Makes a contact of a handle, such as `cc4me:bob`, that the operator has approved in the protocol's own way. It is
   * called `name`, or something like it. Gives the id, which is the old one if the handle has a contact, even a revoked one.
   */
  add(handle: string, name: string): string
  /** The peer has ended the contact in the protocol's own way. What is queued for it fails. */
  remove(id: string): void
  /** The peer is back: what waits for it is tried now. */
  wake(id: string): void
  /** Puts something that the operator should look at in the audit log and the event stream. */
  alert(action: string, about: string, details: string): void
  /** Whether a method is registered and this peer may call it. */
  serves(from: string, method: string): boolean
  /** Runs the method's handler, waiting for one if it is away. The call is not kept on disk. */
  invoke(call: { from: string; method: string; params: unknown }, signal: AbortSignal): Promise<unknown>
}
