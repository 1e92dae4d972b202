// M-01 and M-02. The original v1 relay and the first v2 relay differ in how these routes are signed and answered.
import { z } from 'zod'
import { KIB } from '../../../../wire/limits.js'
import { isFresh, isoTime } from '../../protocol/time.js'
import type { Call, Route } from '../http/call.js'
import type { Agent } from '../records/agents.js'
import { Refusal } from '../refusal.js'
import type { RouteParts } from './parts.js'

/** Above the 100 kB that the original relay took. */
const MAX_BODY_BYTES = 128 * KIB
const MAX_ACKED_IDS = 1000

const label = z.string().regex(/^[!-~]{1,128}$/, 'It is 1 to 128 visible ASCII characters.')
const MESSAGE = z.object({
  from: z.string(),
  to: z.string(),
  type: label,
  text: z.string().nullish(),
  messageId: label,
  nonce: label,
  timestamp: z.string(),
})
const SIGNATURE = z.object({ signature: label })
const ACK = z.object({ messageIds: z.array(z.string()).min(1).max(MAX_ACKED_IDS) })

const isOriginal = (call: Call): boolean =>
  call.header('authorization') === undefined && call.header('x-agent') !== undefined

/** The newer dialect wraps every answer. */
const answerIn = (call: Call, data: object): object => {
  if (!isOriginal(call)) return { ok: true, deprecated: true, data }
  return Array.isArray(data) ? data : { ok: true, ...data }
}

export function v1Routes({ gate, runtime, agents, v1Inboxes, sunset }: RouteParts): Route[] {
  const common = {
    maxBodyBytes: MAX_BODY_BYTES,
    prepare(call: Call): void {
      Object.assign(call.answerHeaders, { Deprecation: 'true', Sunset: new Date(sunset.at).toUTCString() })
      assertOpen()
    },
  }
  const assertOpen = (): void => {
    if (!sunset.hasPassed) return
    const cure = 'Upgrade to v2, in which agents message each other directly: see docs/cc4me-relay.md of maepd.'
    throw new Refusal(410, 'sunset', `The v1 routes ended at ${isoTime(sunset.at)}. ${cure}`)
  }
  /** Checks what the request holds, and only then counts one of the original dialect against its signer. */
  const enter = <Fields>(call: Call, read: (agent: Agent) => Fields): Fields => {
    // The sunset may have come while the body was on its way.
    assertOpen()
    if (!isOriginal(call)) return read(gate.agent(call))
    const agent = gate.v1Signer(call)
    const fields = read(agent)
    gate.admitAgent(call, agent)
    return fields
  }
  const assertOwnInbox = (call: Call, { name }: Agent): void => {
    if (name !== call.name) throw new Refusal(403, 'not_yours', 'That is the inbox of another agent.')
  }
  return [
    {
      ...common,
      method: 'POST',
      path: '/relay/send',
      event: 'v1.send',
      answer(call) {
        const message = enter(call, ({ name }) => {
          const message = call.v1Json(MESSAGE)
          if (message.from !== name) throw new Refusal(400, 'invalid', '"from" is not the agent that signed.')
          if (!isFresh(message.timestamp, runtime.now())) {
            throw new Refusal(400, 'stale_timestamp', '"timestamp" is not within 5 minutes of the relay\'s clock.')
          }
          v1Inboxes.assertNewNonce(message)
          return message
        })
        const { from, to, type, text, messageId, nonce, timestamp } = message
        // A pending name may expire, and whoever registered it next would collect its mail.
        if (!agents.findActive(to)) throw new Refusal(404, 'not_found', 'No active agent has that name.')
        const signed = isOriginal(call)
          ? { payload: call.body.toString(), signature: call.header('x-signature') ?? '' }
          : {
              payload: JSON.stringify({ from, to, type, text, messageId, nonce, timestamp }),
              ...call.v1Json(SIGNATURE),
            }
        v1Inboxes.add(message, signed)
        call.subject = to
        return answerIn(call, { messageId })
      },
    },
    {
      ...common,
      method: 'GET',
      path: '/relay/inbox/:name',
      event: 'v1.poll',
      answer(call) {
        enter(call, (agent) => assertOwnInbox(call, agent))
        return answerIn(call, v1Inboxes.oldest(call.name))
      },
    },
    {
      ...common,
      method: 'POST',
      path: '/relay/inbox/:name/ack',
      event: 'v1.ack',
      answer(call) {
        const { messageIds } = enter(call, (agent) => {
          assertOwnInbox(call, agent)
          return call.v1Json(ACK)
        })
        return answerIn(call, { deleted: v1Inboxes.acknowledge(call.name, messageIds) })
      },
    },
  ]
}
