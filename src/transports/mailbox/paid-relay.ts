import type { Identity } from '../../contacts/identity.js'
import type { Runtime } from '../../runtime/runtime.js'
import type { Signal } from '../../runtime/signal.js'
import type { Store } from '../../store/store.js'
import type { MaepError } from '../../wire/errors.js'
import type { ProfileObject } from '../../wire/strict-json.js'

/** How a node stands with one of its relays, in the relay's words. */
export interface Standing {
  access: 'open' | 'allow-list' | 'paid'
  /** Why the relay does not serve this node, if it does not. */
  refusal?: MaepError
  /** What the relay's `Access.standing` gave: for a paid relay, the balance and the offer. */
  account: ProfileObject
}

/** One connection to one of our own relays that charges. */
export interface PaidRelay {
  readonly peerId: string
  readonly standing: Standing
  /** Fires when the relay has said something new of our standing, and about twice a minute besides. */
  readonly standingChanged: Signal
  /** Aborts when the connection has ended. The next one gets a new `attend`. */
  readonly signal: AbortSignal
  /** Calls one of the relay's `Access.methods`. Params and result keep to the JSON profile. */
  request(method: string, params: object, timeoutMs?: number): Promise<ProfileObject>
  /** Registers with this token, now and from now on. `standing` is current when it resolves. */
  present(token: string): Promise<void>
}

/** Keeps a node's balance at its paid relays from running out, within what its user allows. */
export interface Payer {
  /** Looks after one connection until it ends. It resolves once the first token is presented, or none can be. */
  attend(relay: PaidRelay): Promise<void>
}

export interface PayerParts {
  store: Store
  runtime: Runtime
  identity: Identity
}
