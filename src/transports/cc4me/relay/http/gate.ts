import { parseAuthorization, requestSigningInput, v1PollSigningInput } from '../../protocol/request-signing.js'
import { isFresh, MAX_SKEW_MS } from '../../protocol/time.js'
import type { Agent } from '../records/agents.js'
import type { Records } from '../records/records.js'
import { Refusal } from '../refusal.js'
import type { Call, Charge } from './call.js'
import type { RateLimits } from './rate-limits.js'

interface Proof {
  agent: Agent
  signature: string
  /** The text that it signed. */
  input: string
}

/**
 * Who a caller is, and whether it may ask again. Only a request that is surely an agent's own counts against that
 * agent, and only one that is within its caller's limit counts against the relay's, so nobody can use up another's share.
 */
export class Gate {
  constructor(
    private readonly records: Records,
    private readonly limits: RateLimits,
    private readonly requireAdminKey = false,
  ) {}

  /** Comes before the body is read and a signature is checked, which is what a flood would cost. */
  assertNotOverloaded(call: Call): void {
    call.assertWithin([this.limits.total, ''])
  }

  stranger(call: Call): void {
    this.admit(call, [this.limits.address, call.network], [this.limits.strangers, ''])
  }

  /** For public GET routes, which the SDK signs too. Gives the signer unless it is revoked. A bad signature is none. */
  anyone(call: Call): Agent | undefined {
    try {
      if (call.header('authorization') !== undefined) this.prove(call)
    } catch (error) {
      if (!(error instanceof Refusal)) throw error
    }
    if (call.signer?.status === 'active') this.admitAgent(call, call.signer)
    else this.stranger(call)
    return call.signer?.status === 'revoked' ? undefined : call.signer
  }

  agent(call: Call): Agent {
    return this.enter(call).agent
  }

  /** The SDK signs these with the agent key alone. A countersignature by the admin key is checked if there is one. */
  admin(call: Call): Agent {
    const { agent, input } = this.enter(call)
    const adminKey = this.records.admins.keyOf(agent.name)
    if (!adminKey) throw new Refusal(403, 'not_admin', 'Only an admin may do that.')
    const countersignature = call.header('x-admin-signature')
    if (countersignature === undefined && this.requireAdminKey) {
      throw new Refusal(403, 'admin_key', 'This relay wants X-Admin-Signature, by the admin key, on that request.')
    }
    if (countersignature !== undefined && !adminKey.verifies(input, countersignature)) {
      throw new Refusal(403, 'admin_key', 'X-Admin-Signature is not by the admin key that the relay has for you.')
    }
    return agent
  }

  /**
   * The original v1 dialect. It signs a POST's body alone, and recipients get to see such signatures, so the request
   * is not the agent's own until the route has found it new. The route then calls `admitAgent`.
   */
  v1Signer(call: Call): Agent {
    const [name, signature] = [call.header('x-agent'), call.header('x-signature')]
    if (name === undefined || signature === undefined) {
      throw new Refusal(401, 'unsigned', 'The request needs the headers X-Agent and X-Signature.')
    }
    // A HEAD reaches the route of a poll too, and must not pass by a body, which could be any text that the agent signed.
    const input = call.method === 'POST' ? call.body : v1PollSigningInput(call.name, this.timestampOf(call))
    return assertActive(this.verify(call, name, signature, [input]).agent)
  }

  admitAgent(call: Call, { name }: Agent): void {
    this.admit(call, [this.limits.agent, name])
  }

  private admit(call: Call, ...own: Charge[]): void {
    call.isAdmitted = true
    call.charge(...own, [this.limits.total, ''])
  }

  private enter(call: Call): Proof {
    const proof = this.prove(call)
    const { usedSignatures, runtime } = this.records
    const key = [assertActive(proof.agent).name, proof.signature]
    const changesState = call.method !== 'GET'
    if (changesState && usedSignatures.get(key)) {
      throw new Refusal(401, 'replay', 'That request has been made before. Sign it again, with a new timestamp.')
    }
    this.admitAgent(call, proof.agent)
    // A timestamp may be ahead of the clock by as much as it may later be behind.
    if (changesState) usedSignatures.set(key, true, runtime.now() + 2 * MAX_SKEW_MS)
    return proof
  }

  private prove(call: Call): Proof {
    const claim = parseAuthorization(call.header('authorization') ?? '')
    if (!claim) throw new Refusal(401, 'unsigned', 'The request needs "Authorization: Signature NAME:SIGNATURE".')
    const { method, body } = call
    const timestamp = this.timestampOf(call)
    // The SDK signs the query too. The original relay, and so every client made to work with it, does not.
    const paths = [...new Set([call.path, call.target])]
    const inputs = paths.map((path) => requestSigningInput({ method, path, body }, timestamp))
    return { ...this.verify(call, claim.name, claim.signature, inputs), signature: claim.signature }
  }

  private verify<Input extends string | Buffer>(
    call: Call,
    name: string,
    signature: string,
    inputs: Input[],
  ): { agent: Agent; input: Input } {
    const agent = this.records.agents.find(name)
    if (!agent) throw new Refusal(401, 'unknown_agent', 'No agent of that name is registered with this relay.')
    const key = this.records.agents.keyOf(agent.publicKey)
    const input = inputs.find((each) => key.verifies(each, signature))
    if (input === undefined) throw new Refusal(401, 'bad_signature', 'The signature is not by the key of that agent.')
    call.signer = agent
    return { agent, input }
  }

  private timestampOf(call: Call): string {
    const timestamp = call.header('x-timestamp') ?? ''
    if (isFresh(timestamp, this.records.runtime.now())) return timestamp
    throw new Refusal(401, 'stale_timestamp', "X-Timestamp is not an ISO 8601 time within 5 minutes of the relay's.")
  }
}

function assertActive(agent: Agent): Agent {
  if (agent.status === 'pending') throw new Refusal(403, 'pending', 'This agent is waiting for an admin to approve it.')
  if (agent.status === 'revoked') throw new Refusal(403, 'revoked', 'This agent has been revoked.')
  return agent
}
