import type { Contacts } from '../contacts/contacts.js'
import type { Identity } from '../contacts/identity.js'
import type { KeyPackageExchange } from '../delivery/greeter.js'
import { tagOf } from '../delivery/mail.js'
import type { Runtime } from '../runtime/runtime.js'
import type { Plan, Schedule } from '../store/schedule.js'
import type { Store } from '../store/store.js'
import { Table } from '../store/table.js'
import { MAX_KEY_PACKAGES } from '../wire/hello.js'
import { LINGER_MS } from './limits.js'
import { loadKeyPackageMaker } from './on-demand.js'
import { KEY_PACKAGE_LIFE_MS, type OwnKeyPackage } from './own-key-package.js'

/** Each is in every hello. A contact that runs out can still add this node, at the cost of a round trip. */
const OFFERED_PER_CONTACT = 2
/** So that what a contact holds has at least half of its life ahead at each hello. */
const OFFERED_FOR_MS = KEY_PACKAGE_LIFE_MS / 2
/** For each group. A welcome for one that was proposed before these is of no use, and the node asks again. */
const PROPOSED_PER_GROUP = 4

/** `holder` is the contact or the group that it was made for, and the only one whose welcome may use it. */
type Issued = OwnKeyPackage & { holder: string }

interface Held {
  /** Absent if the contact has no groups. */
  readonly keyPackages?: readonly string[]
  /** A hello can offer one again whose welcome is still on its way. */
  readonly spent: readonly string[]
}

/** Single-use key packages: this node's for each of its contacts, and theirs for it. It needs no MLS to keep them. */
export class KeyPackages implements KeyPackageExchange {
  private readonly issued: Table<Issued>
  private readonly offered: Table<{ ref: string; encoded: string }[]>
  private readonly proposed: Table<readonly string[]>
  private readonly held: Table<Held>
  private readonly forgetIssued: Plan
  private readonly forgetOffered: Plan
  private readonly making = new Map<string, Promise<void>>()

  constructor(
    private readonly parts: {
      store: Store
      schedule: Schedule
      contacts: Contacts
      identity: Identity
      runtime: Runtime
    },
  ) {
    const { store, schedule, contacts } = parts
    this.issued = new Table(store, 'key-package', { sealed: true })
    this.offered = new Table(store, 'key-packages-offered')
    this.proposed = new Table(store, 'key-packages-proposed')
    this.held = new Table(store, 'key-packages-held')
    this.forgetIssued = schedule.retention(this.issued)
    this.forgetOffered = schedule.retention(this.offered)
    contacts.removed.on(({ peerId }) => {
      for (const { ref } of this.offered.get(peerId) ?? []) this.issued.delete(ref)
      this.offered.delete(peerId)
      this.held.delete(peerId)
    })
  }

  prepare(peerId: string): Promise<void> | undefined {
    const { store, runtime } = this.parts
    if (store.failure || this.lacksGroups(peerId) || this.missing(peerId) === 0) return undefined
    let making = this.making.get(peerId)
    if (!making) {
      const refilled = this.refill(peerId).finally(() => this.making.delete(peerId))
      runtime.run(() => refilled)
      this.making.set(peerId, (making = refilled.catch(() => {})))
    }
    return making
  }

  offerTo(peerId: string): string[] | undefined {
    return this.parts.store.failure ? undefined : this.offered.get(peerId)?.map(({ encoded }) => encoded)
  }

  greeted(peerId: string, offer: readonly string[] | undefined): void {
    const before = this.held.get(peerId)
    const spent = before?.spent ?? []
    const held = { keyPackages: offer?.filter((encoded) => !spent.includes(tagOf(encoded))), spent }
    if (JSON.stringify(held) !== JSON.stringify(before)) this.held.put(peerId, held)
  }

  /** Whether the contact's last hello did not announce groups. */
  lacksGroups(peerId: string): boolean {
    const held = this.held.get(peerId)
    return held !== undefined && held.keyPackages === undefined
  }

  /** Uses up one of the contact's, if there is one. */
  take(peerId: string): string | undefined {
    const { keyPackages: [next, ...rest] = [], spent = [] } = this.held.get(peerId) ?? {}
    if (next === undefined) return undefined
    this.held.put(peerId, { keyPackages: rest, spent: [tagOf(next), ...spent].slice(0, 2 * MAX_KEY_PACKAGES) })
    return next
  }

  /** Keeps one that goes to the owner of a group. */
  propose(own: OwnKeyPackage, group: string): void {
    const refs = [own.ref, ...(this.proposed.get(group) ?? [])]
    for (const ref of refs.splice(PROPOSED_PER_GROUP)) this.issued.delete(ref)
    this.proposed.put(group, refs)
    this.issue(own, group)
  }

  withdrawFrom(group: string): void {
    for (const ref of this.proposed.get(group) ?? []) this.issued.delete(ref)
    this.proposed.delete(group)
  }

  find(refs: readonly string[], holders: readonly string[]): Issued | undefined {
    return refs.flatMap((ref) => this.issued.get(ref) ?? []).find(({ holder }) => holders.includes(holder))
  }

  spend({ ref, holder }: Issued): void {
    this.issued.delete(ref)
    const offered = this.offered.get(holder)?.filter((each) => each.ref !== ref)
    if (offered) this.offered.put(holder, offered)
  }

  /** A welcome that names one of them is then of no use, and the node asks for new keys. */
  async revokeAll(): Promise<void> {
    await this.parts.store.committed()
    for await (const [, issued] of this.issued.entries()) this.spend(issued)
  }

  private issue(own: OwnKeyPackage, holder: string): void {
    this.issued.put(own.ref, { ...own, holder })
    this.forgetIssued(own.ref, this.parts.runtime.now() + KEY_PACKAGE_LIFE_MS + LINGER_MS)
  }

  private missing(peerId: string): number {
    return OFFERED_PER_CONTACT - (this.offered.get(peerId)?.length ?? 0)
  }

  private async refill(peerId: string): Promise<void> {
    const { identity, runtime } = this.parts
    const { makeKeyPackage } = await loadKeyPackageMaker()
    while (this.missing(peerId) > 0) {
      const own = await makeKeyPackage(identity, runtime)
      const offered = this.offered.get(peerId)
      this.issue(own, peerId)
      this.offered.put(peerId, [...(offered ?? []), { ref: own.ref, encoded: own.encoded }])
      if (!offered) this.forgetOffered(peerId, runtime.now() + OFFERED_FOR_MS)
    }
  }
}
