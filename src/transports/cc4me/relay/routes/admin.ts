import { z } from 'zod'
import { isRecord } from '../../../../wire/errors.js'
import { KIB } from '../../../../wire/limits.js'
import { BROADCAST_TYPES, type RevocationNotice, type StatusChange } from '../../protocol/routes.js'
import { isoTime } from '../../protocol/time.js'
import type { Route } from '../http/call.js'
import type { Agent } from '../records/agents.js'
import { Refusal } from '../refusal.js'
import type { RouteParts } from './parts.js'

/** Every agent fetches the newest fifty again with each poll. */
const MAX_PAYLOAD_BYTES = 8 * KIB
const DEFAULT_LISTED = 50
const MAX_LISTED = 200

const NOTICE = z.object({
  payload: z
    .string()
    .refine((text) => Buffer.byteLength(text) <= MAX_PAYLOAD_BYTES, `It has more than ${MAX_PAYLOAD_BYTES} bytes.`)
    .refine((text) => jsonOf(text) !== undefined, 'It is a string that holds JSON.'),
  signature: z.string(),
})
const BROADCAST = NOTICE.extend({ type: z.enum(BROADCAST_TYPES) })
const REVOCATION = NOTICE.partial()

export function adminRoutes({ gate, runtime, agents, admins, broadcasts, review }: RouteParts): Route[] {
  const assertSigned = (admin: Agent, { payload, signature }: RevocationNotice): void => {
    if (admins.keyOf(admin.name)?.verifies(payload, signature)) return
    throw new Refusal(400, 'admin_key', 'The payload is not signed by the admin key that the relay has for you.')
  }
  /** The admin's own notice if it sent one, since the relay has no key to sign with. */
  const noticeOf = (
    admin: Agent,
    name: string,
    { payload, signature = '' }: Partial<RevocationNotice>,
  ): RevocationNotice => {
    if (payload === undefined) {
      const facts = { revokedAgent: name, reason: 'admin_revocation', revokedAt: isoTime(runtime.now()) }
      return { payload: JSON.stringify(facts), signature: '' }
    }
    assertSigned(admin, { payload, signature })
    const facts = jsonOf(payload)
    if (isRecord(facts) && facts.revokedAgent === name) return { payload, signature }
    throw new Refusal(400, 'invalid', 'The payload must have this agent as its "revokedAgent".')
  }
  return [
    {
      method: 'GET',
      path: '/admin/pending',
      event: 'admin.pending',
      async answer(call) {
        gate.admin(call)
        return review.pendingAmong(await agents.all())
      },
    },
    {
      method: 'POST',
      path: '/registry/agents/:name/approve',
      event: 'admin.approve',
      answer(call): StatusChange {
        const admin = gate.admin(call)
        const { name, status } = agents.approve(call.name, admin.name)
        call.subject = name
        return { ok: true, agent: { name, status } }
      },
    },
    {
      method: 'POST',
      path: '/registry/agents/:name/revoke',
      event: 'admin.revoke',
      answer(call): StatusChange {
        const admin = gate.admin(call)
        const agent = agents.get(call.name)
        const name = (call.subject = agent.name)
        const notice = noticeOf(admin, name, call.json(REVOCATION))
        // Turning down a registration is no news: that agent has never had a contact.
        if (agent.status === 'active') broadcasts.add(admin.name, { type: 'revocation', ...notice })
        admins.remove(name)
        agents.revoke(agent)
        return { ok: true, agent: { name, status: 'revoked' } }
      },
    },
    {
      method: 'GET',
      path: '/admin/keys',
      event: 'admin.keys',
      answer(call) {
        gate.anyone(call)
        return admins.list()
      },
    },
    {
      method: 'POST',
      path: '/admin/broadcast',
      event: 'admin.broadcast',
      status: 201,
      answer(call) {
        const admin = gate.admin(call)
        const broadcast = call.json(BROADCAST)
        assertSigned(admin, broadcast)
        call.subject = broadcasts.add(admin.name, broadcast, admins.keyOf(admin.name)?.text)
        return { ok: true, broadcastId: call.subject }
      },
    },
    {
      method: 'GET',
      path: '/admin/broadcasts',
      event: 'admin.broadcasts',
      answer(call) {
        gate.agent(call)
        const [type, limit] = [call.query.get('type'), Number(call.query.get('limit') || DEFAULT_LISTED)]
        if (!Number.isInteger(limit) || limit < 1)
          throw new Refusal(400, 'invalid', '"limit" is a whole number above 0.')
        return broadcasts.newest(Math.min(limit, MAX_LISTED), (broadcast) => !type || broadcast.type === type)
      },
    },
  ]
}

function jsonOf(text: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    return undefined
  }
}
