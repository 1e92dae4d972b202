import { Recent } from '../../../../runtime/recent.js'
import type { Plan } from '../../../../store/schedule.js'
import { Table } from '../../../../store/table.js'
import { DAY, HOUR } from '../../../../wire/limits.js'
import { PublicKey } from '../../protocol/keys.js'
import { isPeerName } from '../../protocol/names.js'
import type { AgentStatus, DirectoryEntry } from '../../protocol/routes.js'
import { relayTime } from '../../protocol/time.js'
import { Refusal } from '../refusal.js'
import type { RecordParts } from './parts.js'

/** Ten times the scale that the protocol is made for. The directory is one answer of about 200 bytes an agent. */
const DEFAULT_MAX_AGENTS = 10_000
/** More than admins will ever read. */
const MAX_PENDING = 1000
/** A registration that nobody has approved by then gives its name back. */
const PENDING_MS = 30 * DAY
const CACHED_AGENTS = 10_000

export interface Agent {
  name: string
  publicKey: string
  status: AgentStatus
  endpoint: string | null
  /** An imported agent may have none. */
  ownerEmail: string | null
  emailVerified: boolean
  /** The address that it registered from. */
  source: string | null
  createdAt: number
  approvedBy: string | null
  keyUpdatedAt?: number
  /** It was revoked while it was pending. */
  wasTurnedDown?: true
}

export type AgentCounts = Record<AgentStatus, number>

/** The registry. An agent that has been active keeps its row when it is revoked, so that nobody else can take its name. */
export class Agents {
  private readonly rows: Table<Agent>
  private readonly totals: Table<AgentCounts>
  private readonly keys = new Recent<PublicKey>(CACHED_AGENTS)
  private readonly planExpiry: Plan
  private directoryJson?: Promise<Buffer>

  constructor(
    private readonly parts: RecordParts,
    private readonly maxAgents = DEFAULT_MAX_AGENTS,
  ) {
    this.rows = new Table(parts.store, 'agent', { sealed: true, cache: CACHED_AGENTS })
    this.totals = new Table(parts.store, 'agent-totals', { cache: 1 })
    this.planExpiry = parts.schedule.task('expire registration', (name) => this.expire(name), HOUR)
  }

  get counts(): AgentCounts {
    return this.totals.get('all') ?? { pending: 0, active: 0, revoked: 0 }
  }

  get room(): number {
    const { pending, active, revoked } = this.counts
    return this.maxAgents - pending - active - revoked
  }

  find(name: string): Agent | undefined {
    return isPeerName(name) ? this.rows.get(name) : undefined
  }

  findActive(name: string): Agent | undefined {
    const agent = this.find(name)
    return agent?.status === 'active' ? agent : undefined
  }

  get(name: string): Agent {
    const agent = this.find(name)
    if (agent) return agent
    throw new Refusal(404, 'not_found', 'No agent of that name is registered.')
  }

  /** For a key that was checked on its way into the records. */
  keyOf(text: string): PublicKey {
    let key = this.keys.get(text)
    if (!key) this.keys.set(text, (key = PublicKey.trusted(text)))
    return key
  }

  async all(): Promise<Agent[]> {
    const agents: Agent[] = []
    for await (const [, agent] of this.rows.entries()) agents.push(agent)
    return agents
  }

  /** Anybody may ask for it and then read slowly, so all answers share one copy until an agent changes. */
  directory(): Promise<Buffer> {
    if (this.directoryJson) return this.directoryJson
    const json = this.all().then((agents) => Buffer.from(JSON.stringify(agents.map(directoryEntry))))
    json.catch(() => (this.directoryJson = undefined))
    return (this.directoryJson = json)
  }

  assertCanRegister(name: string): void {
    if (this.find(name)) throw new Refusal(409, 'name_taken', 'That name is taken. Choose another.')
    if (this.room <= 0 || this.counts.pending >= MAX_PENDING) {
      throw new Refusal(507, 'full', 'The relay has no room for another registration. Ask its operator.')
    }
  }

  add(fields: Omit<Agent, 'createdAt'>): Agent {
    const createdAt = this.parts.runtime.now()
    if (fields.status === 'pending') this.planExpiry(fields.name, createdAt + PENDING_MS)
    return this.save({ ...fields, createdAt })
  }

  approve(name: string, admin: string | null): Agent {
    const agent = this.get(name)
    if (agent.status === 'revoked') throw new Refusal(409, 'revoked', 'That agent has been revoked, which is final.')
    return agent.status === 'active' ? agent : this.save({ ...agent, status: 'active', approvedBy: admin })
  }

  revoke(agent: Agent): void {
    this.save({ ...agent, status: 'revoked', ...(agent.status === 'pending' && { wasTurnedDown: true }) })
  }

  save(agent: Agent): Agent {
    this.recount(this.rows.get(agent.name)?.status, agent.status)
    this.rows.put(agent.name, agent)
    return agent
  }

  private expire(name: string): void {
    const agent = this.rows.get(name)
    if (agent?.status !== 'pending' && !agent?.wasTurnedDown) return
    if (agent.createdAt + PENDING_MS > this.parts.runtime.now()) return
    this.recount(agent.status, undefined)
    this.rows.delete(name)
  }

  private recount(before: AgentStatus | undefined, after: AgentStatus | undefined): void {
    const counts = { ...this.counts }
    if (before) counts[before]--
    if (after) counts[after]++
    this.totals.put('all', counts)
    this.parts.store.afterCommit(() => (this.directoryJson = undefined))
  }
}

export function directoryEntry({ name, publicKey, status, endpoint, createdAt }: Agent): DirectoryEntry {
  return { name, publicKey, status, endpoint, createdAt: relayTime(createdAt) }
}
