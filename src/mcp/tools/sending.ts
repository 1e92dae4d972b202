import { randomUUID } from 'node:crypto'
import { z } from 'zod'
import type { Receipt } from '../../api/maep-node.js'
import { MaepError } from '../../wire/errors.js'
import { fitting, paramsOf, tool, waitMs } from '../tool.js'

/** The latest attempts say what is wrong now. */
const ATTEMPTS_SHOWN = 5
const MEMBERS_SHOWN = 20
const MAX_RECEIPTS = 50

export const content = {
  text: z.string().optional().describe('The message, sent as {"text": TEXT}. Give either this or `body`.'),
  body: z.unknown().optional().describe('Any JSON value, for a recipient that expects structured data.'),
}

/** With a key of its own if the model gave none, so that sending again after a restart of the daemon sends one. */
export function letterOf<Input extends { text?: string; body?: unknown; idempotency_key?: string }>({
  text,
  ...rest
}: Input): Omit<Input, 'text'> & { body: unknown } {
  if ((text === undefined) === (rest.body === undefined))
    throw new MaepError('ERR_INVALID_PARAMS', 'Give either "text" or "body".')
  return {
    ...rest,
    body: text === undefined ? rest.body : { text },
    idempotency_key: rest.idempotency_key ?? randomUUID(),
  }
}

/** How a message to a group stands: counted, and by name for the first members that do not have it. */
export function showCopies(members: NonNullable<Receipt['members']>): object {
  const counts: Record<string, number> = {}
  for (const { state } of members) counts[state] = (counts[state] ?? 0) + 1
  const missing = members.filter(({ state }) => state !== 'delivered').slice(0, MEMBERS_SHOWN)
  return { members_by_state: counts, not_delivered_to: missing.map(({ name, state }) => ({ name, state })) }
}

/** A reason may quote the recipient or a relay, and a group's name is its maker's. */
function showReceipt(receipt: Receipt): object {
  const { msg_id, to, to_name, state, final, created_at, expires_at, members } = receipt
  const common = { msg_id, state, final, created_at, expires_at }
  const reason = receipt.reason ?? (final ? undefined : receipt.attempts.at(-1)?.details)
  if (members) return { ...common, group: to, ...showCopies(members), untrusted: { group_name: to_name, reason } }
  const attempts = receipt.attempts.slice(-ATTEMPTS_SHOWN).map(({ at, via, outcome }) => ({ at, via, outcome }))
  return { ...common, to, to_name, attempts, untrusted: reason && { reason } }
}

export const sendingTools = {
  send_message: tool({
    title: 'Send a message',
    description:
      'Queues a message for a contact and returns at once with its `msg_id`. It is delivered once, also if the contact is away for days, or else reported by check_delivery: never send it again because it is still `queued`. A reply arrives as a new message; use wait_for_messages.',
    input: paramsOf('message.send').extend(content),
    effect: 'sends',
    run: (input, { daemon, signal }) => daemon.ask('message.send', letterOf(input), signal),
  }),

  check_delivery: tool({
    title: 'Check delivery',
    description:
      "Says where a sent message stands: `queued` or `sent` (still being tried), `stored` (a mailbox holds it), `delivered` (on the recipient's disk, which does not mean read), `expired` or `failed`. `final` means that the state will not change.",
    input: paramsOf('message.wait').extend({
      timeout_ms: waitMs('How long to wait for a final state.', { byDefault: 0 }),
    }),
    effect: 'reads remote text',
    async run({ msg_id: id, timeout_ms: timeoutMs }, { daemon, signal }) {
      const deadline = performance.now() + timeoutMs
      const receipt = await daemon.repeatably((node) => {
        const leftMs = Math.floor(deadline - performance.now())
        return leftMs > 0 ? node.wait(id, { timeoutMs: leftMs, signal }) : node.receipt(id)
      }, signal)
      return showReceipt(receipt)
    },
  }),

  list_sent_messages: tool({
    title: 'List sent messages',
    description:
      'Lists the delivery state of sent messages and calls, newest first, without their content. Use `state` to find those that are stuck or have failed.',
    input: paramsOf('outbox.list').extend({ limit: z.int().min(1).max(MAX_RECEIPTS).default(20) }),
    effect: 'reads remote text',
    async run(input, { daemon, signal }) {
      const { messages } = await daemon.ask('outbox.list', { ...input, limit: input.limit + 1 }, signal)
      const shown = fitting(messages.slice(0, input.limit), showReceipt)
      return { messages: shown, more: shown.length < messages.length }
    },
  }),

  cancel_message: tool({
    title: 'Cancel a message',
    description: 'Stops trying to deliver a message. One that has been sent already may still arrive.',
    input: paramsOf('message.cancel'),
    effect: 'removes',
    run: async (input, { daemon, signal }) => showReceipt(await daemon.ask('message.cancel', input, signal)),
  }),
}
