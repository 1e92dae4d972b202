import { MaepError } from '../../../wire/errors.js'
import type { PrivateKey } from '../protocol/keys.js'
import { BROADCAST_TYPES, type BroadcastType } from '../protocol/routes.js'
import type { Basics } from './basics.js'
import { signBroadcast } from './broadcasts.js'
import { checkName } from './options.js'
import { zoned } from './relay-client.js'
import { broadcastAccepted, pendingAgent } from './relay-shapes.js'
import type { Payload } from './types.js'

export interface Applicant {
  name: string
  ownerEmail: string
  endpoint: string | null
  createdAt: string
  publicKey?: string
  /** `passed` is null where only a person can tell. */
  checklist: { check: string; passed: boolean | null; detail: string }[]
}

/** I-04, for a relay that checks nothing itself. */
const CHECKS_FOR_A_PERSON = Object.entries({
  'email-domain': "Is the owner's address at a lasting domain?",
  endpoint: 'Does the endpoint answer?',
  username: 'Is the name reasonable?',
  'duplicate-email': 'Does another agent have the same owner?',
}).map(([check, detail]) => ({ check, passed: null, detail }))

/** What an admin can do. The agent's key signs each request, and the admin key signs it again, and every broadcast. */
export class Admin {
  constructor(
    private readonly basics: () => Pick<Basics, 'relay' | 'runtime'>,
    private readonly adminKey: PrivateKey,
  ) {}

  async getPendingAgents(): Promise<Applicant[]> {
    const pending = await this.basics().relay.list('/admin/pending', pendingAgent, { adminKey: this.adminKey })
    return pending.map(({ checklist = CHECKS_FOR_A_PERSON, ...agent }) => ({
      ...agent,
      createdAt: zoned(agent.createdAt),
      checklist,
    }))
  }

  async approveAgent(name: string): Promise<void> {
    await this.post(`/registry/agents/${checkName(name)}/approve`)
  }

  /** I-05. The signed notice goes with the request, so there is never one without the other. */
  async revokeAgent(name: string, reason = 'admin_revocation'): Promise<void> {
    const { payload, signature } = this.sign('revocation', { revokedAgent: name, reason })
    await this.post(`/registry/agents/${checkName(name)}/revoke`, { payload, signature })
  }

  async broadcast(type: BroadcastType, payload: Payload): Promise<{ broadcastId: string }> {
    if (!BROADCAST_TYPES.includes(type))
      throw new MaepError('ERR_INVALID_PARAMS', `A broadcast's type is one of ${BROADCAST_TYPES.join(', ')}.`)
    return this.basics().relay.read(await this.post('/admin/broadcast', this.sign(type, payload)), broadcastAccepted)
  }

  private sign(type: BroadcastType, payload: Payload): ReturnType<typeof signBroadcast> {
    return signBroadcast(this.adminKey, type, payload, this.basics().runtime.now())
  }

  private post(path: string, body?: object): Promise<unknown> {
    return this.basics().relay.call('POST', path, { body, adminKey: this.adminKey })
  }
}
