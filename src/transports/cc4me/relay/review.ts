import type { Runtime } from '../../../runtime/runtime.js'
import { Recent } from '../../../runtime/recent.js'
import { messageOf } from '../../../wire/errors.js'
import { DAY, MINUTE, SECOND } from '../../../wire/limits.js'
import { endpointPolicy } from '../agent/address-policy.js'
import { HttpClient } from '../agent/http-client.js'
import type { ChecklistItem, PendingAgent } from '../protocol/routes.js'
import { relayTime } from '../protocol/time.js'
import { domainOf, mailboxOf, type BlockedDomains } from './email-domains.js'
import type { Agent } from './records/agents.js'

/** The list is answered after this long, with the endpoints that are still silent marked as unknown. */
const PROBE_WAIT_MS = 4 * SECOND
const PROBE_KEPT_MS = MINUTE
/** For one listing. The next one tries more. */
const MAX_NEW_PROBES = 32
const MAX_NAMES_SHOWN = 5
const OFFICIAL_WORDS = /admin|relay|cc4me|official|security|support|system|^root$/

type Finding = Omit<ChecklistItem, 'check'>

interface Probe {
  at: number
  finding: Finding
  done: Promise<unknown>
}

/** I-04 and S-03: what an admin should know about each registration. Only an admin's asking makes the relay call out. */
export class Review {
  private readonly http: HttpClient
  private readonly probes = new Recent<Probe>(1024)

  constructor(
    private readonly runtime: Runtime,
    private readonly blocked: BlockedDomains,
    allowInternal?: string[],
  ) {
    this.http = new HttpClient(runtime, endpointPolicy(allowInternal))
  }

  /** Oldest first. */
  async pendingAmong(agents: Agent[]): Promise<PendingAgent[]> {
    const pending = agents.filter(({ status }) => status === 'pending').sort((a, b) => a.createdAt - b.createdAt)
    await this.probe(pending.flatMap(({ endpoint }) => endpoint ?? []))
    const sameLook = peersBy(agents, ({ name }) => lookOf(name))
    const sameMailbox = peersBy(agents, ({ ownerEmail }) => ownerEmail && mailboxOf(ownerEmail))
    const sameSource = peersBy(agents, ({ source }) => source)
    return pending.map((agent) => ({
      ...{ name: agent.name, ownerEmail: agent.ownerEmail ?? '', endpoint: agent.endpoint },
      ...{ createdAt: relayTime(agent.createdAt), publicKey: agent.publicKey },
      checklist: [
        { check: 'email-domain', ...this.emailFinding(agent) },
        { check: 'endpoint', ...this.endpointFinding(agent) },
        { check: 'username', ...nameFinding(agent, sameLook(agent)) },
        { check: 'duplicate-email', ...sharingFinding('this email', sameMailbox(agent)) },
        { check: 'source', ...burstFinding(agent, sameSource(agent)) },
      ],
    }))
  }

  close(): void {
    this.http.close()
  }

  private async probe(endpoints: string[]): Promise<void> {
    const oldest = this.runtime.now() - PROBE_KEPT_MS
    const lastTried = (endpoint: string): number => this.probes.get(endpoint)?.at ?? 0
    const due = [...new Set(endpoints)].filter((each) => lastTried(each) < oldest)
    for (const endpoint of due.sort((a, b) => lastTried(a) - lastTried(b)).slice(0, MAX_NEW_PROBES)) {
      const probe: Probe = {
        at: this.runtime.now(),
        finding: { passed: null, detail: 'It has not answered yet.' },
        // An inbox takes POST only, so any status shows that it is there.
        done: this.http.send(endpoint, { method: 'GET', maxAnswerBytes: 0 }).then(
          ({ status }) => (probe.finding = { passed: status < 500, detail: `It answers with HTTP ${status}.` }),
          (error: unknown) => (probe.finding = { passed: false, detail: messageOf(error) }),
        ),
      }
      this.probes.set(endpoint, probe)
    }
    await this.runtime.atMost(
      PROBE_WAIT_MS,
      Promise.all(endpoints.flatMap((each) => this.probes.get(each)?.done ?? [])),
    )
  }

  private endpointFinding({ endpoint }: Agent): Finding {
    if (endpoint === null) return { passed: false, detail: 'It has none, so it could send but not receive.' }
    return this.probes.get(endpoint)?.finding ?? { passed: null, detail: 'It has not been tried yet. List again.' }
  }

  private emailFinding({ ownerEmail, emailVerified }: Agent): Finding {
    if (ownerEmail === null || !emailVerified) return { passed: false, detail: 'No email has been verified.' }
    const passed = !this.blocked.covers(ownerEmail)
    return { passed, detail: `${domainOf(ownerEmail)} is ${passed ? 'not ' : ''}known to be disposable.` }
  }
}

/** Gives a function that finds the other agents with the same key. */
function peersBy(agents: Agent[], keyOf: (agent: Agent) => string | null): (agent: Agent) => Agent[] {
  const groups = new Map<string | null, Agent[]>()
  for (const agent of agents) {
    const key = keyOf(agent)
    if (key !== null && !groups.get(key)?.push(agent)) groups.set(key, [agent])
  }
  return (agent) => groups.get(keyOf(agent))?.filter((other) => other !== agent) ?? []
}

/** The same for names that a hurried reader would confuse. */
function lookOf(name: string): string {
  return name.toLowerCase().replace(/[-_]/g, '').replace(/[1i]/g, 'l').replaceAll('0', 'o').replaceAll('rn', 'm')
}

function nameFinding({ name }: Agent, lookalikes: Agent[]): Finding {
  if (lookalikes.length > 0) return { passed: false, detail: `It looks like ${namesOf(lookalikes)}.` }
  if (OFFICIAL_WORDS.test(name)) return { passed: false, detail: 'It could pass for a voice of the network.' }
  return { passed: null, detail: 'It looks like no other name. Whether it is reasonable is for you to judge.' }
}

function burstFinding({ source, createdAt }: Agent, neighbours: Agent[]): Finding {
  if (source === null) return { passed: null, detail: 'The operator imported it.' }
  const recent = neighbours.filter((other) => Math.abs(other.createdAt - createdAt) <= DAY)
  return sharingFinding(`the address ${source} within a day`, recent)
}

function sharingFinding(what: string, others: Agent[]): Finding {
  if (others.length === 0) return { passed: true, detail: `No other agent registered with ${what}.` }
  return { passed: false, detail: `Also registered with ${what}: ${namesOf(others)}.` }
}

function namesOf(agents: Agent[]): string {
  const shown = agents.slice(0, MAX_NAMES_SHOWN).map(({ name, status }) => `${name} (${status})`)
  return `${shown.join(', ')}${agents.length > shown.length ? ` and ${agents.length - shown.length} more` : ''}`
}
