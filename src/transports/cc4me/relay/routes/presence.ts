import { z } from 'zod'
import { MAX_BATCH_NAMES, type Presence } from '../../protocol/routes.js'
import { endpoint } from '../fields.js'
import type { Route } from '../http/call.js'
import { Refusal } from '../refusal.js'
import { OK, type RouteParts } from './parts.js'

const HEARTBEAT = z.object({ endpoint, heartbeatInterval: z.number().positive().optional() })

export function presenceRoutes({ gate, agents, heartbeats }: RouteParts): Route[] {
  const presenceOf = (name: string): Presence | undefined => {
    const agent = agents.find(name)
    return agent && agent.status !== 'revoked' ? heartbeats.presenceOf(agent) : undefined
  }
  return [
    {
      method: 'PUT',
      path: '/presence',
      event: 'presence.heartbeat',
      answer(call) {
        const agent = gate.agent(call)
        const { endpoint, heartbeatInterval } = call.json(HEARTBEAT)
        if (endpoint && endpoint !== agent.endpoint) agents.save({ ...agent, endpoint })
        heartbeats.record(agent.name, heartbeatInterval)
        return OK
      },
    },
    {
      method: 'GET',
      path: '/presence/batch',
      event: 'presence.batch',
      answer(call): Presence[] {
        gate.agent(call)
        const names = (call.query.get('agents') ?? '').split(',').flatMap((name) => name.trim() || [])
        if (names.length > MAX_BATCH_NAMES) {
          throw new Refusal(400, 'invalid', `Ask for at most ${MAX_BATCH_NAMES} agents at a time.`)
        }
        return names.map((agent) => presenceOf(agent) ?? { agent, online: false, endpoint: null, lastSeen: null })
      },
    },
    {
      method: 'GET',
      path: '/presence/:name',
      event: 'presence.get',
      answer(call): Presence {
        gate.agent(call)
        const presence = presenceOf(call.name)
        if (presence) return presence
        throw new Refusal(404, 'not_found', 'No agent of that name is on the network.')
      },
    },
  ]
}
