import { z } from 'zod'
import { expiryOf, isPending } from '../../delivery/outgoing.js'
import type { Engine } from '../../groups/engine.js'
import { MAX_NAME_CHARS } from '../../groups/limits.js'
import type { Report } from '../../groups/receipts.js'
import { hasEnded, stateOf, type Group } from '../../groups/group.js'
import type { Core } from '../../node/core.js'
import { MaepError, type ErrorObject } from '../../wire/errors.js'
import { formatTime } from '../../wire/fields.js'
import { MAX_LABEL_CHARS } from '../../wire/limits.js'
import { method } from '../method.js'
import { anyJson, errorObject, label, peer, time, ttlSec } from './shapes.js'

const IN_MAILBOX = "It is in the member's mailbox."

const group = z.string().min(1).max(MAX_LABEL_CHARS).describe("A group's id, or its name if only one has that.")
const member = peer.describe('A contact name, or the peer id or maep: node id of any member.')
const deliveryState = z.enum(['queued', 'sent', 'stored', 'delivered', 'expired', 'failed'])

const groupView = z.object({
  group_id: z.string(),
  name: z.string().describe('Chosen by whoever made the group.'),
  state: z
    .enum(['invited', 'joining', 'member', 'left', 'removed'])
    .describe('`joining` waits for the keys of the current epoch. It can send, and its messages wait too.'),
  epoch: z.int(),
  epoch_id: z.string().describe('The same at every member that is in the same epoch.'),
  owner: z.string(),
  invited_by: z.string().optional(),
  members: z.array(
    z.object({
      peer_id: z.string(),
      name: z.string().describe('Its name as a contact, and else its peer id.'),
      contact: z.boolean(),
      self: z.boolean(),
      since_epoch: z.int(),
    }),
  ),
  proposals: z
    .array(z.object({ action: z.enum(['add', 'remove', 'renew']), peer_id: z.string(), name: z.string() }))
    .describe('Changes that wait for the owner to commit them.'),
})

export const memberReceipts = z
  .array(
    z.object({
      peer_id: z.string(),
      name: z.string(),
      state: deliveryState,
      tries: z.int().describe('More than 1 if it had to wait for keys, or be encrypted again for this member.'),
      details: z.string().optional().describe('What it waits for.'),
      error: errorObject.optional(),
      reason: z.string().optional(),
    }),
  )
  .describe('How a message to a group stands for each member.')

export interface GroupReceipt {
  msg_id: string
  to: string
  to_name: string
  kind: 'group'
  state: z.output<typeof deliveryState>
  final: boolean
  created_at: z.output<typeof time>
  expires_at: z.output<typeof time>
  attempts: never[]
  members: z.output<typeof memberReceipts>
  error?: ErrorObject
  reason?: string
}

function nameOf(core: Core, peerId: string): string {
  return core.contacts.get(peerId)?.name ?? peerId
}

function present(core: Core, record: Group): z.output<typeof groupView> {
  const { name, epoch, id, owner, members } = record.charter
  return {
    group_id: record.id,
    name,
    state: stateOf(record),
    epoch,
    epoch_id: id,
    owner,
    invited_by: record.invitedBy,
    members: members.map(({ peer: peerId, since }) => ({
      peer_id: peerId,
      name: nameOf(core, peerId),
      contact: core.contacts.get(peerId) !== undefined,
      self: peerId === core.identity.peerId,
      since_epoch: since.epoch,
    })),
    proposals: record.pending.map(({ by, proposal }) => {
      const peerId = proposal.action === 'renew' ? by : proposal.action === 'add' ? proposal.peer.peer : proposal.peer
      return { action: proposal.action, peer_id: peerId, name: nameOf(core, peerId) }
    }),
  }
}

/** In the shape of a direct message's. It is `delivered` once every member has it, and else says who has not. */
export function groupReceipt(core: Core, report: Report): GroupReceipt {
  const { state } = report
  const reasonOf = (error?: ErrorObject): string | undefined => error && `${error.message}: ${error.data.details}`
  const members = report.copies.map((copy) => ({
    peer_id: copy.peerId,
    name: nameOf(core, copy.peerId),
    state: copy.state,
    tries: copy.tries,
    details: copy.details ?? (copy.state === 'stored' ? IN_MAILBOX : copy.attempts.at(-1)?.details),
    error: copy.error,
    reason: reasonOf(copy.error),
  }))
  const missed = isPending(report) ? [] : members.filter(({ error }) => error)
  const first = missed.find((each) => each.state === state)
  const summary = `Members without a confirmed delivery: ${missed.length} of ${members.length}. ${first?.name}: ${first?.error?.data.details}`
  const error = first?.error && { ...first.error, data: { details: summary } }
  return {
    msg_id: report.msgId,
    to: report.group,
    to_name: report.groupName,
    kind: 'group',
    state,
    final: !isPending(report),
    created_at: formatTime(report.createdAt),
    expires_at: formatTime(expiryOf(report)),
    attempts: [],
    members,
    error,
    reason: reasonOf(error),
  }
}

/** A node that has never had a group need not load any to say so. */
function engineOf(core: Core, name: string): Engine {
  if (core.groups.loaded) return core.groups.loaded
  throw new MaepError(
    'ERR_NOT_FOUND',
    `This node is in no group called ${JSON.stringify(name)}. See "maepd group list".`,
  )
}

async function committed(core: Core, change: Group | Promise<Group>): Promise<z.output<typeof groupView>> {
  const view = present(core, await change)
  await core.store.committed()
  return view
}

export const groupMethods = {
  'group.create': method({
    summary: 'Makes an encrypted group, with this node as its owner and only member.',
    params: z.strictObject({ name: z.string().trim().max(MAX_NAME_CHARS).pipe(label) }),
    result: groupView,
    run: async (core, { name }) => committed(core, (await core.groups.engine()).create(name)),
  }),

  'group.list': method({
    large: true,
    summary: 'The groups that this node is in, or is invited to.',
    params: z.strictObject({ all: z.boolean().default(false).describe('Also those that it has lately left or lost.') }),
    result: z.object({ groups: z.array(groupView) }),
    async run(core, { all }) {
      const records = core.groups.loaded?.register.all().filter((record) => all || !hasEnded(record)) ?? []
      const groups = records.map((record) => present(core, record))
      await core.store.committed().catch(() => {})
      return { groups }
    },
  }),

  'group.show': method({
    summary: 'One group, with its members and the changes that wait.',
    params: z.strictObject({ group }),
    result: groupView,
    async run(core, params) {
      const view = present(core, engineOf(core, params.group).register.resolve(params.group))
      await core.store.committed().catch(() => {})
      return view
    },
  }),

  'group.add': method({
    summary: 'Adds a contact, which may be away. The owner commits at once, and any other member proposes it.',
    params: z.strictObject({ group, peer }),
    result: groupView,
    run: (core, params) => committed(core, engineOf(core, params.group).add(params.group, params.peer)),
  }),

  'group.remove': method({
    summary: 'Removes a member, which cannot read what follows. The owner commits at once, and any other proposes it.',
    params: z.strictObject({ group, peer: member }),
    result: groupView,
    run: (core, params) => committed(core, engineOf(core, params.group).remove(params.group, params.peer)),
  }),

  'group.leave': method({
    summary: 'Leaves a group, or declines an invitation. An owner first hands the group to another member.',
    params: z.strictObject({ group }),
    result: groupView,
    run: (core, params) => committed(core, engineOf(core, params.group).leave(params.group)),
  }),

  'group.accept': method({
    summary: 'Joins a group that waits for approval.',
    params: z.strictObject({ group }),
    result: groupView,
    run: (core, params) => committed(core, engineOf(core, params.group).accept(params.group)),
  }),

  'group.rotate': method({
    summary: "Replaces this node's keys in a group, in a new epoch.",
    params: z.strictObject({ group }),
    result: groupView,
    run: (core, params) => committed(core, engineOf(core, params.group).rotate(params.group)),
  }),

  'group.transfer': method({
    summary: 'Makes another member the owner.',
    params: z.strictObject({ group, peer: member }),
    result: groupView,
    run: (core, params) => committed(core, engineOf(core, params.group).handOver(params.group, params.peer)),
  }),

  'group.send': method({
    summary: 'Queues a message for every other member, and answers once it is on disk. message.status shows each.',
    params: z.strictObject({
      group,
      body: anyJson,
      topic: label.nullish(),
      ttl_sec: ttlSec.optional().describe('By default 7 days.'),
      idempotency_key: label.optional().describe('Sending again with this key gives the first message.'),
    }),
    result: z.object({ msg_id: z.string(), state: deliveryState, members: memberReceipts }),
    async run(core, { group: name, body, topic, ttl_sec: ttlSec, idempotency_key: idempotencyKey }) {
      const engine = engineOf(core, name)
      const sent = await engine.send(name, { body, topic: topic ?? undefined, ttlSec, idempotencyKey })
      const { msg_id, state, members } = groupReceipt(core, engine.receipts.report(sent))
      await core.store.committed()
      return { msg_id, state, members }
    },
  }),
}
