import { Table } from '../../../../store/table.js'
import { DAY } from '../../../../wire/limits.js'
import { Refusal } from '../refusal.js'
import type { Agent, Agents } from './agents.js'
import type { RecordParts } from './parts.js'

/** An agent's contacts are one row and one answer. */
const MAX_CONTACTS = 1000
/** Requests that wait for one agent, each of which a person is to read. */
const MAX_REQUESTS = 200
const REQUEST_MS = 30 * DAY

interface Link {
  name: string
  at: number
}

interface Request extends Link {
  greeting: string | null
}

type WithAgent<Row> = Row & { agent: Agent }

/** C-01 to C-04. A revoked agent drops out of every list as it is read, so revoking is immediate and writes one row. */
export class Contacts {
  /** Each pair is in the rows of both. */
  private readonly links: Table<Link[]>
  /** By the agent that was asked, oldest first. */
  private readonly requests: Table<Request[]>

  constructor(
    private readonly parts: RecordParts,
    private readonly agents: Agents,
  ) {
    this.links = new Table(parts.store, 'contacts', { sealed: true })
    this.requests = new Table(parts.store, 'contact-requests', { sealed: true })
  }

  of(name: string): WithAgent<Link>[] {
    return this.withAgents(this.linksOf(name))
  }

  pendingFor(name: string): WithAgent<Request>[] {
    return this.withAgents(this.requestsFor(name))
  }

  areContacts(one: string, other: string): boolean {
    return this.linksOf(one).some(({ name }) => name === other)
  }

  hasAsked(from: string, to: string): boolean {
    return this.requestsFor(to).some(({ name }) => name === from)
  }

  request(from: string, to: string, greeting: string | null): void {
    if (from === to) throw new Refusal(400, 'invalid', 'An agent cannot be its own contact.')
    if (!this.agents.findActive(to)) throw new Refusal(404, 'not_found', 'No active agent has that name.')
    if (this.areContacts(from, to)) throw new Refusal(409, 'already_contacts', 'You are contacts already.')
    if (this.hasAsked(from, to)) throw new Refusal(409, 'already_asked', 'Your request is still waiting for an answer.')
    if (this.hasAsked(to, from)) throw new Refusal(409, 'asked_you', 'That agent has asked you. Accept its request.')
    const waiting = this.requestsFor(to)
    if (waiting.length >= MAX_REQUESTS) throw new Refusal(507, 'full', 'Too many requests are waiting for that agent.')
    this.requests.put(to, [...waiting, { name: from, at: this.parts.runtime.now(), greeting }])
  }

  accept(name: string, from: string): void {
    if (this.areContacts(name, from)) return
    if ([name, from].some((each) => this.linksOf(each).length >= MAX_CONTACTS)) {
      throw new Refusal(507, 'full', `One of you has ${MAX_CONTACTS} contacts, which is the most.`)
    }
    this.close(name, from)
    const at = this.parts.runtime.now()
    this.links.put(name, [...this.linksOf(name), { name: from, at }])
    this.links.put(from, [...this.linksOf(from), { name, at }])
  }

  /** Takes a request off the list, which is all that denying does. */
  close(name: string, from: string): void {
    if (this.hasAsked(from, name)) return this.requests.put(name, without(this.requestsFor(name), from))
    if (this.agents.find(from) && this.hasAsked(name, from)) {
      throw new Refusal(400, 'own_request', 'That request is your own. The other agent answers it.')
    }
    throw new Refusal(404, 'not_found', 'No request from that agent is waiting.')
  }

  remove(name: string, other: string): void {
    // Not through linksOf: removing a contact that has been revoked is what its contacts are told to do.
    const isLinked = this.links.get(name)?.some((link) => link.name === other)
    if (!isLinked) throw new Refusal(404, 'not_found', 'That agent is not your contact.')
    this.links.put(name, without(this.linksOf(name), other))
    this.links.put(other, without(this.linksOf(other), name))
  }

  private linksOf(name: string): Link[] {
    return (this.links.get(name) ?? []).filter((link) => this.agents.findActive(link.name))
  }

  private requestsFor(name: string): Request[] {
    const oldest = this.parts.runtime.now() - REQUEST_MS
    return (this.requests.get(name) ?? []).filter((each) => each.at > oldest && this.agents.findActive(each.name))
  }

  private withAgents<Row extends Link>(rows: Row[]): WithAgent<Row>[] {
    return rows.map((row) => ({ ...row, agent: this.agents.get(row.name) }))
  }
}

function without<Row extends Link>(rows: Row[], name: string): Row[] {
  return rows.filter((row) => row.name !== name)
}
