import type { Audit } from '../contacts/audit.js'
import type { Contacts } from '../contacts/contacts.js'
import type { Identity } from '../contacts/identity.js'
import type { Delivery } from '../delivery/delivery.js'
import type { Inbox } from '../delivery/inbox.js'
import type { Outbox } from '../delivery/outbox.js'
import type { DeliveryState } from '../delivery/outgoing.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Signal } from '../runtime/signal.js'
import type { OwnCard } from '../sessions/own-card.js'
import type { Usage } from '../store/quota.js'
import type { Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import type { ErrorObject } from '../wire/errors.js'
import type { Intake } from './intake.js'
import type { KeyPackages } from './key-packages.js'

export interface GroupSettings {
  /** An add waits for this node's operator. */
  approval: boolean
  /** How long the receipts of a finished message are kept. */
  retentionMs: number
  /** What may wait for one member. */
  outbox: Usage
}

/** `joining` is a member that waits for the keys of the current epoch. */
export type GroupState = 'invited' | 'joining' | 'member' | 'left' | 'removed'

export type GroupEvent =
  | {
      type: 'group'
      group: string
      name: string
      state: GroupState
      epoch: number
      owner: string
      added: string[]
      removed: string[]
    }
  | {
      type: 'delivery'
      msg_id: string
      to: string
      kind: 'group'
      group: string
      state: DeliveryState
      error?: ErrorObject
    }

/** What groups need of the rest of a node. */
export interface NodeParts {
  store: Store
  schedule: Schedule
  runtime: Runtime
  identity: Identity
  audit: Audit
  contacts: Contacts
  ownCard: OwnCard
  delivery: Delivery
  outbox: Outbox
  inbox: Inbox
}

/** And what there is of groups before any MLS code has been loaded. */
export interface GroupParts extends NodeParts {
  settings: GroupSettings
  intake: Intake
  keyPackages: KeyPackages
  /** Fires once what it tells of is on disk. */
  happened: Signal<[GroupEvent]>
}
