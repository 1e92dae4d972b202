import { z } from 'zod'
import type { Core } from '../../node/core.js'
import type { Allowed } from '../../rpc/handlers.js'
import { durably, method } from '../method.js'
import { anyJson, label, nothing, peer, timeoutMs } from './shapes.js'

function namesOf(core: Core, allowed: Allowed): 'contacts' | string[] {
  if (allowed === 'contacts') return allowed
  const names = allowed.peers.map((peerId) => core.contacts.any(peerId)?.name ?? peerId)
  return [...names, ...allowed.invites.flatMap((inviteId) => core.invites.guestName(inviteId) ?? [])]
}

export const callMethods = {
  'peer.call': method({
    summary: "Calls a contact's method, and gives its result or its error.",
    params: z.strictObject({
      to: peer,
      method: label,
      params: anyJson.optional(),
      timeout_ms: timeoutMs.optional().describe('By default 120 s. The call waits this long for a peer that is away.'),
      idempotency_key: label.optional().describe('Calling again with this key gives the stored answer.'),
    }),
    result: anyJson,
    waits: true,
    run(core, { to, method, params, timeout_ms: timeoutMs, idempotency_key: idempotencyKey }, { signal }) {
      const contact = core.contacts.resolveActive(to)
      const options = { timeoutMs, idempotencyKey, signal }
      return 'url' in contact
        ? core.nativeCalls.call(contact, method, params, options)
        : core.caller.call(contact, method, params, options)
    },
  }),

  'handler.register': method({
    summary:
      'Serves a method. This client then gets a handler.invoke request for each call. The registration outlives it.',
    params: z.strictObject({
      method: label,
      allow: z.union([z.literal('contacts'), z.array(peer).max(4096)], 'expected a list of contacts, or "contacts"'),
    }),
    result: z.object({ method: z.string() }),
    async run(core, { method, allow }, client) {
      await core.handlers.register(method, allow)
      await core.store.committed()
      client.serve(method)
      return { method }
    },
  }),

  'handler.unregister': method({
    summary: 'Stops serving a method. Calls that wait for it are refused.',
    params: z.object({ method: label }),
    result: z.object({ removed: z.boolean() }),
    run: (core, { method }) => durably(core, () => ({ removed: core.handlers.unregister(method) })),
  }),

  'handler.list': method({
    summary: 'The methods that this node serves.',
    params: nothing,
    result: z.object({
      handlers: z.array(
        z.object({
          method: z.string(),
          allow: z.union([z.literal('contacts'), z.array(z.string())]),
          attached: z.boolean().describe('A client is there to run it.'),
        }),
      ),
    }),
    run: (core) => ({
      handlers: core.handlers.registrations().map(([method, allowed]) => ({
        method,
        allow: namesOf(core, allowed),
        attached: core.handlers.attachmentOf(method) !== undefined,
      })),
    }),
  }),
}
