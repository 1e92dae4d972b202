import type { Contacts } from '../contacts/contacts.js'
import type { Identity } from '../contacts/identity.js'
import { RateLimit } from '../runtime/rate-limit.js'
import type { Runtime } from '../runtime/runtime.js'
import { SECOND } from '../wire/limits.js'
import type { Group } from './group.js'
import { readKnock, type Knock } from './packets.js'
import { anchorOf } from './warrant.js'

/** For each group. A visit costs the reading of a charter. */
const VISITS = { burst: 8, refillMs: SECOND }

/** Decides who may come onto the porch. It needs no MLS, so a stranger cannot make a node load any. */
export class Doorman {
  private readonly visitRate: RateLimit

  constructor(
    private readonly parts: { contacts: Contacts; identity: Identity; runtime: Runtime },
    private readonly recordOf: (id: string) => Group | undefined,
  ) {
    this.visitRate = new RateLimit(parts.runtime, VISITS)
  }

  /** Gives the group that the visit may be about. */
  admit(peerId: string, value: unknown): string | undefined {
    const { contacts } = this.parts
    const knock = readKnock(value)
    if (!knock || (contacts.get(peerId) && !contacts.active(peerId))) return undefined
    const record = this.recordOf(knock.group)
    const hasBusiness = record ? record.state !== 'invited' : this.isWarranted(knock)
    return hasBusiness && this.visitRate.take(knock.group) ? knock.group : undefined
  }

  /** The contact is looked up last, so that the time taken does not tell a stranger who is one. */
  private isWarranted({ group, warrant, owners }: Knock): boolean {
    const { contacts, identity } = this.parts
    if (!warrant || !anchorOf(warrant, { group, peer: identity.peerId, owners }, identity)) return false
    return warrant.by === undefined || contacts.active(warrant.by) !== undefined
  }
}
