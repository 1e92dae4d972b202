import { z } from 'zod'
import { expiryOf, isPending, type Outgoing } from '../../delivery/outgoing.js'
import type { Core } from '../../node/core.js'
import { KINDS } from '../../wire/envelope.js'
import { MaepError } from '../../wire/errors.js'
import { formatTime } from '../../wire/fields.js'
import { MIB } from '../../wire/limits.js'
import { durably, method, subscription } from '../method.js'
import { groupReceipt, memberReceipts } from './groups.js'
import { anyJson, errorObject, label, peer, time, timeoutMs, ttlSec } from './shapes.js'

const MAX_PAGE = 10_000
/** An answer stops growing at about this size. */
const MAX_PAGE_BYTES = 8 * MIB

const state = z.enum(['queued', 'sent', 'stored', 'delivered', 'expired', 'failed'])
const msgId = z.string().trim().min(1).max(128)
const after = z
  .int()
  .min(0)
  .max(2 ** 48 - 1)
  .default(0)
  .describe('Start after this `seq`.')

const receipt = z.object({
  msg_id: z.string(),
  to: z.string(),
  to_name: z.string(),
  kind: z.enum(KINDS),
  state,
  final: z
    .boolean()
    .describe('No more attempts will be made. With a protocol that has no receipts, `sent` or `stored` is final.'),
  created_at: time,
  expires_at: time,
  attempts: z.array(
    z.object({
      at: time,
      via: z.string(),
      outcome: z.enum(['sent', 'stored', 'delivered', 'unreachable', 'timeout', 'link_lost', 'deferred', 'refused']),
      details: z.string().optional(),
    }),
  ),
  error: errorObject.optional().describe('Why it expired or failed.'),
  reason: z.string().optional().describe('The same as one line.'),
  members: memberReceipts.optional(),
})

const inboxMessage = z.object({
  seq: z.int(),
  msg_id: z.string(),
  from: z.string(),
  from_name: z.string(),
  topic: z.string().nullable(),
  body: anyJson,
  received_at: time,
  via: z.string(),
  security: z.enum(['ratchet', 'mls', 'static-key', 'transport', 'shared-secret', 'none']),
  group: z.string().optional().describe('The id of the group that it was sent to.'),
  group_name: z.string().optional(),
})

function present(core: Core, entry: Outgoing): z.output<typeof receipt> {
  const { to, kind, state, error } = entry
  return {
    msg_id: entry.msgId,
    to,
    to_name: core.contacts.any(to)?.name ?? to,
    kind,
    state,
    final: !isPending(entry),
    created_at: formatTime(entry.createdAt),
    expires_at: formatTime(expiryOf(entry)),
    attempts: core.outbox.historyOf(entry).map((attempt) => ({ ...attempt, at: formatTime(attempt.at) })),
    error,
    reason: error && `${error.message}: ${error.data.details}`,
  }
}

function find(core: Core, id: string): Outgoing {
  const entry = core.outbox.get(id)
  if (entry) return entry
  throw new MaepError(
    'ERR_NOT_FOUND',
    `The outbox has no message ${JSON.stringify(id)}. A finished one is kept for ${core.config.receipt_retention_days} days. See "maepd outbox".`,
  )
}

/** Of a direct message, or of one to a group. */
function receiptOf(core: Core, id: string): z.output<typeof receipt> {
  const report = core.groups.loaded?.receipts.reportOn(id)
  return report ? groupReceipt(core, report) : present(core, find(core, id))
}

/** Never reports a state that a crash could still take back. */
async function committedReceipt(core: Core, id: string): Promise<z.output<typeof receipt>> {
  for (;;) {
    const seen = receiptOf(core, id)
    if (
      core.store.failure ||
      (await core.store.committed().then(
        () => true,
        () => false,
      ))
    )
      return seen
  }
}

export const messageMethods = {
  'message.send': method({
    summary: 'Queues a message, and answers once it is on disk. It will be delivered once, or reported.',
    params: z.strictObject({
      to: peer,
      body: anyJson,
      topic: label.nullish(),
      ttl_sec: ttlSec.optional().describe('By default 7 days.'),
      idempotency_key: label.optional().describe('Sending again with this key gives the first message.'),
    }),
    result: z.object({ msg_id: z.string(), state }),
    async run(core, { to, body, topic, ttl_sec: ttlSec, idempotency_key: idempotencyKey }) {
      const entry = core.mail.send(core.contacts.resolveActive(to), {
        body,
        topic: topic ?? undefined,
        ttlSec,
        idempotencyKey,
      })
      const { state } = core.outbox.get(entry.msgId) ?? entry
      await core.store.committed()
      return { msg_id: entry.msgId, state }
    },
  }),

  'message.status': method({
    summary: 'Where a message stands, attempt by attempt.',
    params: z.strictObject({ msg_id: msgId }),
    result: receipt,
    run: (core, params) => committedReceipt(core, params.msg_id),
  }),

  'message.wait': method({
    summary: 'Like message.status, but first waits until the message is delivered, has expired or has failed.',
    params: z.strictObject({
      msg_id: msgId,
      timeout_ms: timeoutMs.optional().describe('Then it answers with the state as it is.'),
    }),
    result: receipt,
    waits: true,
    async run(core, { msg_id: id, timeout_ms: timeoutMs }, { signal }) {
      const now = await committedReceipt(core, id)
      if (!isPending(now)) return now
      if (now.members) await core.groups.loaded?.receipts.whenFinished(id, { timeoutMs, signal })
      const ended = await core.outbox.whenFinished(id, { timeoutMs, signal })
      return ended ? present(core, ended) : committedReceipt(core, id)
    },
  }),

  'message.cancel': method({
    summary: 'Stops trying to deliver a message. One that has been sent may still arrive.',
    params: z.strictObject({ msg_id: msgId }),
    result: receipt,
    run(core, { msg_id: id }) {
      if (core.groups.loaded?.receipts.cancel(id)) return durably(core, () => receiptOf(core, id))
      const certain = find(core, id).state === 'queued'
      core.outbox.fail(
        id,
        new MaepError('ERR_CANCELLED', `It was cancelled, and ${certain ? 'has not arrived' : 'may have arrived'}.`),
      )
      return durably(core, () => present(core, find(core, id)))
    },
  }),

  'outbox.list': method({
    large: true,
    summary: 'Messages that wait, and the receipts of finished ones, newest first.',
    params: z.strictObject({
      state: state.optional(),
      before: msgId.optional().describe('Start before this `msg_id`.'),
      limit: z.int().min(1).max(MAX_PAGE).default(100),
    }),
    result: z.object({ messages: z.array(receipt) }),
    async run(core, { state, before, limit }) {
      const messages = []
      for await (const entry of core.outbox.list(before)) {
        if (entry.lane === 'control' || entry.lane === 'group' || (state !== undefined && entry.state !== state))
          continue
        if (messages.push(present(core, entry)) === limit) break
      }
      for (const report of (await core.groups.loaded?.receipts.list({ state, before, limit })) ?? [])
        messages.push({ ...groupReceipt(core, report), members: undefined })
      return { messages: messages.sort((a, b) => (a.msg_id < b.msg_id ? 1 : -1)).slice(0, limit) }
    },
  }),

  'inbox.list': method({
    large: true,
    summary: 'Messages that have not been acknowledged, oldest first.',
    params: z.strictObject({ after, limit: z.int().min(1).default(MAX_PAGE) }),
    result: z.object({
      messages: z.array(inboxMessage),
      more: z.boolean().describe('Ask again after the last `seq`.'),
    }),
    run: (core, { after, limit }) =>
      core.inbox.list(after, { count: Math.min(limit, MAX_PAGE), bytes: MAX_PAGE_BYTES }),
  }),

  'inbox.ack': method({
    summary: 'Removes messages from the inbox. An id that is no longer there is passed over.',
    params: z.strictObject({ msg_ids: z.array(msgId).max(100_000) }),
    result: z.object({ acknowledged: z.int() }),
    run: (core, params) => durably(core, () => ({ acknowledged: core.inbox.acknowledge(params.msg_ids) })),
  }),

  'inbox.subscribe': subscription({
    summary: 'The backlog, and then each new message. Each stays in the inbox until it is acknowledged.',
    notification: 'inbox.message',
    params: z.strictObject({ after }),
    result: inboxMessage,
    subscribe: (core, params, signal) => core.inbox.follow(params.after, signal),
  }),
}
