import { z } from 'zod'
import { MAX_GREETING_LENGTH, type ContactEntry, type PendingContact } from '../../protocol/routes.js'
import { isoTime, relayTime } from '../../protocol/time.js'
import type { Call, Route } from '../http/call.js'
import { OK, type RouteParts } from './parts.js'

/** The first SDKs say `toAgent`. */
const REQUEST = z
  .object({
    to: z.string().optional(),
    toAgent: z.string().optional(),
    greeting: z.string().max(MAX_GREETING_LENGTH).nullish(),
  })
  .refine(({ to, toAgent }) => to ?? toAgent, '"to" is missing.')

export function contactRoutes({ gate, limits, contacts, heartbeats }: RouteParts): Route[] {
  const about = (change: (name: string, other: string) => void) => (call: Call) => {
    change(gate.agent(call).name, call.name)
    call.subject = call.name
    return OK
  }
  return [
    {
      method: 'POST',
      path: '/contacts/request',
      event: 'contacts.request',
      status: 201,
      answer(call) {
        const { name } = gate.agent(call)
        const { toAgent = '', to = toAgent, greeting } = call.json(REQUEST)
        call.charge([limits.contactRequests, name])
        contacts.request(name, to, greeting || null)
        call.subject = to
        return { ok: true, status: 201 }
      },
    },
    {
      method: 'GET',
      path: '/contacts/pending',
      event: 'contacts.pending',
      answer: (call): PendingContact[] =>
        contacts.pendingFor(gate.agent(call).name).map(({ agent, greeting, at }) => ({
          ...{ from: agent.name, greeting, createdAt: relayTime(at) },
          ...{ publicKey: agent.publicKey, requesterEmail: agent.ownerEmail ?? undefined },
        })),
    },
    {
      method: 'POST',
      path: '/contacts/:name/accept',
      event: 'contacts.accept',
      answer: about((name, from) => contacts.accept(name, from)),
    },
    {
      method: 'POST',
      path: '/contacts/:name/deny',
      event: 'contacts.deny',
      answer: about((name, from) => contacts.close(name, from)),
    },
    {
      method: 'DELETE',
      path: '/contacts/:name',
      event: 'contacts.remove',
      answer: about((name, other) => contacts.remove(name, other)),
    },
    {
      method: 'GET',
      path: '/contacts',
      event: 'contacts.list',
      // The newest SDK reads presence here and nowhere else, and expects the last two fields.
      answer: (call): ContactEntry[] =>
        contacts.of(gate.agent(call).name).map(({ agent, at }) => ({
          ...heartbeats.presenceOf(agent),
          publicKey: agent.publicKey,
          since: relayTime(at),
          keyUpdatedAt: agent.keyUpdatedAt === undefined ? null : isoTime(agent.keyUpdatedAt),
          recoveryInProgress: false,
        })),
    },
  ]
}
