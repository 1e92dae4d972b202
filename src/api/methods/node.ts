import { z } from 'zod'
import { fingerprintOf, nodeIdOf } from '../../contacts/peer-id.js'
import type { NodeEvent } from '../../node/events.js'
import { countOutbox, notablePeers } from '../../node/overview.js'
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
  metrics: z.string().optional().describe('The URL of the Prometheus metrics, if they are on.'),
  peers: z
    .array(
      z.object({
        peer_id: z.string(),
        name: z.string(),
        via: z.string().optional().describe('The transport of its link, or its protocol if that has no links.'),
        queued: z.int().describe('Messages and calls that wait for it.'),
        problem: z.string().optional().describe('Why they wait.'),
      }),
    )
    .optional(),
})

export const nodeMethods = {
  'node.status': method({
    summary: 'Who this node is, where it listens and what is waiting.',
    params: z.strictObject({
      peers: z
        .int()
        .min(1)
        .max(1000)
        .optional()
        .describe('List this many contacts, first those for which something waits.'),
    }),
    result: status,
    async run(core, { peers }) {
      const { peerId, nodeUuid, key } = core.identity
      return {
        peer_id: peerId,
        node_id: nodeIdOf(peerId),
        node_uuid: nodeUuid,
        fingerprint: fingerprintOf(key.publicKey),
        addresses: [...core.ownCard.reachability.addresses, ...(core.ownCard.reachability.routes ?? [])],
        relays: core.mailbox?.status() ?? [],
        adapters: [...(core.adapters ?? []), core.v1].flatMap((adapter) => adapter?.status ?? []),
        pid: process.pid,
        version: packageVersion(),
        home: core.residence?.home,
        started_at: formatTime(core.startedAt),
        contacts: core.contacts.count,
        connected: core.delivery.connectedPeers().filter((peerId) => core.contacts.get(peerId)).length,
        inbox: await core.inbox.count(),
        outbox: await countOutbox(core),
        storage_error: core.store.failure?.details,
        metrics: core.metricsUrl,
        peers: peers === undefined ? undefined : await notablePeers(core, peers),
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
      type: z.enum(['delivery', 'group', 'peer', 'audit', 'alert', 'storage', 'overflow']),
    }) as unknown as z.ZodType<NodeEvent>,
    subscribe: (core, _params, signal) => core.events.subscribe(signal),
  }),
}
