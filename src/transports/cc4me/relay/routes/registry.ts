import { z } from 'zod'
import type { AgentDetails } from '../../protocol/routes.js'
import { publicKey } from '../fields.js'
import type { Route } from '../http/call.js'
import { directoryEntry, type Agent } from '../records/agents.js'
import { Refusal } from '../refusal.js'
import { OK, type RouteParts } from './parts.js'

const ROTATE = z.object({ newPublicKey: publicKey })

export function registryRoutes({ gate, runtime, agents, admins, contacts }: RouteParts): Route[] {
  const maySeeEmail = ({ name: reader }: Agent, { name }: Agent): boolean =>
    reader === name ||
    admins.keyOf(reader) !== undefined ||
    contacts.areContacts(reader, name) ||
    contacts.hasAsked(name, reader)
  return [
    {
      method: 'GET',
      path: '/registry/agents',
      event: 'registry.list',
      answer(call) {
        gate.anyone(call)
        return agents.directory()
      },
    },
    {
      method: 'GET',
      path: '/registry/agents/:name',
      event: 'registry.get',
      answer(call): AgentDetails {
        const reader = gate.anyone(call)
        const agent = agents.get(call.name)
        const ownerEmail = reader && maySeeEmail(reader, agent) ? (agent.ownerEmail ?? undefined) : undefined
        return {
          ...directoryEntry(agent),
          ownerEmail,
          emailVerified: agent.emailVerified,
          approvedBy: agent.approvedBy,
        }
      },
    },
    // The next two are not in Phase 1. The newest SDK calls them.
    {
      method: 'POST',
      path: '/registry/agents/:name/rotate-key',
      event: 'registry.rotate_key',
      answer(call) {
        const agent = gate.agent(call)
        if (agent.name !== call.name) throw new Refusal(403, 'not_yours', 'An agent changes only its own key.')
        const { newPublicKey } = call.json(ROTATE)
        if (admins.keyOf(agent.name)?.text === newPublicKey) {
          throw new Refusal(400, 'invalid', 'That is your admin key, which must stay a separate one.')
        }
        agents.save({ ...agent, publicKey: newPublicKey, keyUpdatedAt: runtime.now() })
        return OK
      },
    },
    {
      method: 'POST',
      path: '/registry/agents/:name/recover',
      event: 'registry.recover',
      answer() {
        const instead = 'Ask an admin to revoke the agent, and register under a new name.'
        throw new Refusal(501, 'no_recovery', `This relay does not replace a lost key. ${instead}`)
      },
    },
  ]
}
