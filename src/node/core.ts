// The one place that wires the parts of a node together.
import { Audit } from '../contacts/audit.js'
import { Contacts } from '../contacts/contacts.js'
import { loadIdentity, type Identity } from '../contacts/identity.js'
import { Invites } from '../contacts/invites.js'
import { Delivery } from '../delivery/delivery.js'
import { Greeter } from '../delivery/greeter.js'
import { Inbox } from '../delivery/inbox.js'
import { KeyUpdates } from '../delivery/key-updates.js'
import { Mail } from '../delivery/mail.js'
import { NativeMail } from '../delivery/native-mail.js'
import type { NativeHost } from '../delivery/native.js'
import { Outbox } from '../delivery/outbox.js'
import type { Transport } from '../delivery/transport.js'
import { Groups } from '../groups/groups.js'
import { BuiltIns } from '../rpc/built-ins.js'
import { Callee } from '../rpc/callee.js'
import { Caller } from '../rpc/caller.js'
import { Handlers } from '../rpc/handlers.js'
import { NativeCalls } from '../rpc/native-calls.js'
import type { Runtime } from '../runtime/runtime.js'
import { OwnCard } from '../sessions/own-card.js'
import { Prekeys } from '../sessions/prekeys.js'
import { Sessions } from '../sessions/sessions.js'
import { Purger } from '../store/purger.js'
import { Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import type { V1Gate } from '../transports/libp2p/v1-gate.js'
import type { MailboxTransport } from '../transports/mailbox/transport.js'
import { DAY, MINUTE } from '../wire/limits.js'
import type { AdapterSlot } from './adapter-slot.js'
import type { Config } from './config.js'
import { Events } from './events.js'

/** The files that a node lives in. A simulated node has none. */
export interface Residence {
  readonly home: string
  hasPassphrase(): Promise<boolean>
  backUp(path: string, passphrase: string, peerId: string): Promise<void>
}

export interface CoreOptions {
  runtime: Runtime
  store: Store
  config: Config
  /** In order of preference. */
  transports: readonly Transport[]
  residence?: Residence
  /** The one of `transports` that knows this node's relays. */
  mailbox?: MailboxTransport
  /** Those of `transports` that stand in for an adapter. */
  adapters?: readonly AdapterSlot[]
  /** Absent if MAEP v1 is turned off. */
  v1?: V1Gate
}

/** A running node, as the API's methods see it. */
export interface Core extends CoreOptions {
  readonly identity: Identity
  readonly audit: Audit
  readonly contacts: Contacts
  readonly invites: Invites
  readonly prekeys: Prekeys
  readonly ownCard: OwnCard
  readonly sessions: Sessions
  readonly outbox: Outbox
  readonly inbox: Inbox
  readonly greeter: Greeter
  readonly delivery: Delivery
  readonly mail: Mail
  readonly groups: Groups
  readonly handlers: Handlers
  readonly caller: Caller
  readonly nativeMail: NativeMail
  readonly nativeCalls: NativeCalls
  readonly events: Events
  readonly purger: Purger
  readonly startedAt: number
  /** Set by a daemon that serves metrics. */
  metricsUrl?: string
  /** Closes the store too. Every call gives the same promise. */
  stop(): Promise<void>
}

/** Starts a node on an open store, which it owns from here on, even if it fails to start. */
export async function startCore(options: CoreOptions): Promise<Core> {
  const { runtime, store, config } = options
  let delivery: Delivery | undefined
  let stopped: Promise<void> | undefined
  const stop = (): Promise<void> => (stopped ??= shutDown(runtime, store, delivery))
  try {
    const retentionMs = config.receipt_retention_days * DAY
    const identity = await loadIdentity(store, runtime)
    const schedule = new Schedule(store, runtime)
    const audit = new Audit(store, runtime)
    const contacts = new Contacts(store, audit, runtime, identity.peerId)
    const base = { ...options, identity, schedule, audit, contacts }

    const invites = new Invites(base)
    const prekeys = new Prekeys(base, config.prekey_rotation_days * DAY)
    const ownCard = new OwnCard({ ...base, prekeys })
    const sessions = new Sessions({ ...base, prekeys })
    const keyed = { ...base, invites, prekeys, ownCard, sessions }

    const outbox = new Outbox(base, retentionMs)
    const inbox = new Inbox(base, { count: config.inbox_max_messages, bytes: config.inbox_max_bytes })
    const greeter = new Greeter(keyed, config.always_sign)
    const handlers = new Handlers(keyed)
    const nativeMail = new NativeMail({ ...base, outbox, inbox })
    const nativeCalls = new NativeCalls({ nativeMail, handlers, runtime })
    const nativeHostFor = (transport: Transport): NativeHost => ({
      ...nativeMail.hostFor(transport),
      ...nativeCalls.hostFor(transport),
    })
    const outboxLimit = { count: config.outbox_max_messages, bytes: config.outbox_max_bytes }
    delivery = new Delivery(
      { ...keyed, outbox, inbox, greeter, nativeMail, nativeHostFor, extraRoutes: config.routes },
      outboxLimit,
    )
    const parts = { ...keyed, outbox, inbox, greeter, delivery, handlers, nativeMail, nativeCalls }

    new KeyUpdates(parts)
    const mail = new Mail(parts, retentionMs)
    const builtIns = new BuiltIns(parts)
    const callee = new Callee({ ...parts, builtIns })
    options.v1?.attach({ ...base, builtIns, peerAppeared: (peerId) => nativeMail.pump(peerId) })
    const caller = new Caller(parts)
    const groups = new Groups(parts, { approval: config.group_approval, retentionMs, outbox: outboxLimit })
    const events = new Events({ ...parts, groups })
    const purger = new Purger(store, runtime, config.purge_interval_minutes * MINUTE)

    const residence: Residence | undefined = options.residence && {
      ...options.residence,
      backUp: (...args) => purger.exclusively(() => options.residence!.backUp(...args)),
    }

    prekeys.upkeep()
    await callee.resume()
    await groups.load()
    await delivery.start()
    await groups.resume()
    schedule.start()
    purger.start()
    await store.committed()
    return { ...parts, residence, mail, groups, caller, events, purger, startedAt: runtime.now(), stop }
  } catch (error) {
    await stop()
    throw error
  }
}

async function shutDown(runtime: Runtime, store: Store, delivery: Delivery | undefined): Promise<void> {
  const finishing = delivery?.finishUp()
  if (finishing) await finishing
  runtime.stop()
  // What is staged gets its commit while the links are still open, so that its acks get out.
  await store.committed().catch(() => {})
  await delivery?.stop()
  await store.close()
}
