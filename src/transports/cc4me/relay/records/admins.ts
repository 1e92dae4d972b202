import { Table } from '../../../../store/table.js'
import type { PublicKey } from '../../protocol/keys.js'
import type { AdminKey } from '../../protocol/routes.js'
import { relayTime } from '../../protocol/time.js'
import { Refusal } from '../refusal.js'
import type { Agents } from './agents.js'
import type { RecordParts } from './parts.js'

/** Every agent fetches the whole list with each heartbeat. */
const MAX_ADMINS = 32

/** I-04. Only the operator changes this list, so a stolen admin key cannot make more admins. */
export class Admins {
  private readonly table: Table<AdminKey[]>

  constructor(
    private readonly parts: RecordParts,
    private readonly agents: Agents,
  ) {
    this.table = new Table(parts.store, 'admins', { cache: 1 })
  }

  list(): AdminKey[] {
    return this.table.get('all') ?? []
  }

  keyOf(name: string): PublicKey | undefined {
    const admin = this.list().find(({ agent }) => agent === name)
    return admin && this.agents.keyOf(admin.adminPublicKey)
  }

  /** Approves the agent too, since the first admin has nobody to do that. It replaces an earlier key of the agent. */
  add(name: string, adminPublicKey: string): AdminKey {
    const others = this.without(name)
    if (this.agents.get(name).publicKey === adminPublicKey) {
      throw new Refusal(400, 'invalid', "That is the agent's own key. An admin key must be a separate one.")
    }
    if (others.some((other) => other.adminPublicKey === adminPublicKey)) {
      throw new Refusal(409, 'key_taken', 'Another admin has that key. Each admin needs a key of their own.')
    }
    if (others.length >= MAX_ADMINS) throw new Refusal(507, 'full', `A relay has at most ${MAX_ADMINS} admins.`)
    this.agents.approve(name, null)
    const admin = { agent: name, adminPublicKey, addedAt: relayTime(this.parts.runtime.now()) }
    this.table.put('all', [...others, admin])
    return admin
  }

  /** Tells whether it was one. */
  remove(name: string): boolean {
    if (!this.keyOf(name)) return false
    this.table.put('all', this.without(name))
    return true
  }

  private without(name: string): AdminKey[] {
    return this.list().filter(({ agent }) => agent !== name)
  }
}
