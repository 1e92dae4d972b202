import { z } from 'zod'
import { fingerprintOf, nodeIdOf } from '../../contacts/peer-id.js'
import type { Core } from '../../node/core.js'
import type { NodeEvent } from '../../node/events.js'
import { packageVersion } from '../../node/version.js'
import { formatTime } from '../../wire/fields.js'
import { method, subscription } from '../method.js'
import { nothing, time } from './shapes.js'

const status = z.object({
  peer_id: z.string(),
  node_id: z.string(),
  node_uuid: z.string(),
  fingerprint: z.string(),
  addresses: z.array(z.string()),
  relays: z.array(
    z.object({
      peer_id: z.string(),
      addresses: z.array(z.string()),
      state: z.enum(['connecting', 'ready', 'refused', 'unreachable']),
      access: z.enum(['open', 'allow-list', 'paid']).optional(),
      details: z.string().optional().describe('Why it is not ready.'),
    }),
  ),
  adapters: z
    .array(z.object({ name: z.string(), state: z.enum(['running', 'failed']), details: z.string().optional() }))
    .describe('Those that have been needed.'),
  pid: z.int(),
  version: z.string(),
  home: z.string().optional(),
  started_at: time,
  contacts: z.int(),
  connected: z.int().describe('Contacts with an open link.'),
  inbox: z.int().describe('Messages that no client has acknowledged.'),
  outbox: z.int().describe('Messages and calls that have not been delivered yet.'),
  storage_error: z.string().optional().describe('Present while nothing can be written.'),
})

async function countOutbox({ outbox }: Core): Promise<number> {
  let count = 0
  for await (const queue of outbox.queues.nonEmpty())
    if (!queue.endsWith('/control')) count += outbox.queues.span(queue).count
  return count
}

export const nodeMethods = {
  'node.status': method({
    summary: 'Who this node is, where it listens and what is waiting.',
    params: nothing,
    result: status,
    async run(core) {
      const { peerId, nodeUuid, key } = core.identity
      return {
        peer_id: peerId,
        node_id: nodeIdOf(peerId),
        node_uuid: nodeUuid,
        fingerprint: fingerprintOf(key.publicKey),
        addresses: [...core.ownCard.reachability.addresses, ...(core.ownCard.reachability.routes ?? [])],
        relays: core.mailbox?.status() ?? [],
        adapters: core.adapters?.flatMap((adapter) => adapter.status ?? []) ?? [],
        pid: process.pid,
        version: packageVersion(),
        home: core.residence?.home,
        started_at: formatTime(core.startedAt),
        contacts: core.contacts.count,
        connected: core.delivery.connectedPeers().length,
        inbox: await core.inbox.count(),
        outbox: await countOutbox(core),
        storage_error: core.store.failure?.details,
      }
    },
  }),

  'node.stop': method({
    summary: 'Stops the node. Queued messages wait on disk for its next start.',
    params: nothing,
    result: z.object({ pid: z.int() }),
    run(core) {
      core.runtime.soon(() => core.stop())
      return { pid: process.pid }
    },
  }),

  'events.subscribe': subscription({
    summary: 'Delivery states, peers up and down, audit entries and security alerts, from now on.',
    notification: 'event',
    params: nothing,
    result: z.looseObject({
      type: z.enum(['delivery', 'peer', 'audit', 'alert', 'storage', 'overflow']),
    }) as unknown as z.ZodType<NodeEvent>,
    subscribe: (core, _params, signal) => core.events.subscribe(signal),
  }),
}
