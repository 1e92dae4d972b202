import type { Hono } from 'hono'
import type { Identity } from '../contacts/identity.js'
import type { Runtime } from '../runtime/runtime.js'
import { Signal } from '../runtime/signal.js'
import type { Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { MaepError } from '../wire/errors.js'
import type { Fields } from '../wire/fields.js'

/** Whom a relay serves. It concerns those that it holds reservations and mail for; their contacts need no access. */
export interface Access {
  readonly mode: 'open' | 'allow-list' | 'paid'
  /** Throws a MaepError that says why, unless this peer may register with this token. */
  admit(peerId: string, token: string | undefined): void
  /** Whether to carry circuits to the peer and take mail for it. It may be away. This is on the hot path. */
  serves(peerId: string): boolean
  /** Called for each chunk of a circuit, and in the transaction of each deposit. It must not throw. */
  charge(peerId: string, used: { bytes: number; messages: number }): void
  /** What `serves` or `standing` says of a peer has changed in a way that the peer should hear of at once. */
  readonly changed: Signal<[peerId: string]>
  /** What the peer is told of its account, within the JSON profile. */
  standing(peerId: string): object
  /** More methods for relay sessions. The peer id has been proven by Noise. */
  readonly methods?: ReadonlyMap<string, (peerId: string, params: Fields) => object | Promise<object>>
  /** Public HTTP routes. */
  readonly routes?: Hono
  /** HTTP routes for the operator alone, served on the relay's private socket. */
  readonly operatorRoutes?: Hono
  /** Counts for the operator's status and for metrics, by snake_case name. */
  counts?(): Promise<Record<string, number>>
  /** Called after the network has stopped, and before the store closes. */
  stop?(): void | Promise<void>
}

export interface AccessParts {
  store: Store
  /** Name tasks on it at once: it starts when the access has been made. */
  schedule: Schedule
  identity: Identity
  runtime: Runtime
  /** Whether the peer has a mailbox here or could have one. Call it only once the relay has started. */
  hasRoomFor: (peerId: string) => boolean
}

/** Everyone, or with a list only those on it. The relay's caps hold either way. */
export function freeAccess(allowed?: ReadonlySet<string>): Access {
  const serves = (peerId: string): boolean => allowed?.has(peerId) ?? true
  return {
    mode: allowed ? 'allow-list' : 'open',
    admit(peerId) {
      if (!serves(peerId))
        throw new MaepError('ERR_UNAUTHORIZED', `The relay serves a list of peers. Ask its operator to add ${peerId}.`)
    },
    serves,
    charge() {},
    changed: new Signal(),
    standing: () => ({}),
  }
}
