import { Option, type Command } from 'commander'
import type { MaepNode, Receipt, SendOptions } from '../../api/maep-node.js'
import type { ParamsOf } from '../../api/table.js'
import { MaepError } from '../../wire/errors.js'
import { count, jsonOrStdin, seconds, textOrStdin } from '../arguments.js'
import { toned, type Toned } from '../colour.js'
import type { Context } from '../context.js'
import { columns, shortTime } from '../terminal.js'
import { addInboxCommands } from './inbox.js'

interface SendFlags {
  body?: string
  topic?: string
  ttl?: number
  key?: string
  wait?: true
}

type Accepted = Pick<Receipt, 'msg_id' | 'state'>

interface Way {
  description: string
  recipient: string
  send(node: MaepNode, to: string, body: unknown, options: SendOptions): Promise<Accepted>
}

type OutboxFlags = Pick<ParamsOf<'outbox.list'>, 'state' | 'limit'> & { cancel?: true }

export function addMessageCommands(program: Command, context: Context): void {
  addSendCommand(program, context, {
    description: 'queue a message; it is delivered once, or reported',
    recipient: '<peer>',
    send: (node, ...letter) => node.send(...letter),
  })

  addInboxCommands(program, context)

  program
    .command('outbox')
    .description('list sent messages, or show why one has not arrived')
    .argument('[msg_id]')
    .addOption(
      new Option('--state <state>', 'list only these').choices([
        'queued',
        'sent',
        'stored',
        'delivered',
        'expired',
        'failed',
      ]),
    )
    .option('--limit <count>', 'how many of the latest to list (default: 100)', count)
    .option('--cancel', 'stop trying to deliver that message')
    .action((id: string | undefined, { cancel, ...filter }: OutboxFlags, command: Command) => {
      if (id !== undefined)
        return context.show(cancel ? 'message.cancel' : 'message.status', { msg_id: id }, describeReceipt)
      if (cancel) command.error('error: --cancel needs a msg_id')
      return context.show('outbox.list', filter, ({ messages }) => {
        const rows = messages.map((each) => [
          each.msg_id,
          each.to_name,
          stateOf(each),
          shortTime(each.created_at),
          each.reason ?? each.attempts.at(-1)?.details,
        ])
        if (rows.length > 0) return columns([['MESSAGE', 'TO', 'STATE', 'CREATED', 'NOTE'], ...rows])
        return filter.state ? 'The outbox has no such messages.' : 'The outbox is empty.'
      })
    })
}

/** `send`, to a contact or to a group. */
export function addSendCommand(program: Command, context: Context, way: Way): void {
  program
    .command('send')
    .description(way.description)
    .argument(way.recipient)
    .argument('[text]', 'sent as {"text": TEXT}; - reads standard input')
    .option('--body <json>', 'send this JSON instead of a text; - reads standard input')
    .option('--topic <topic>', 'a label for the recipient')
    .option('--ttl <time>', 'give up after this long (default: 7d)', seconds)
    .option('--key <key>', 'an idempotency key: sending again with it sends nothing new')
    .option('--wait', 'wait until it is delivered, and fail if it is not')
    .action(async (to: string, text: string | undefined, flags: SendFlags, command: Command) => {
      if ((text === undefined) === (flags.body === undefined)) command.error('error: give either a text or --body')
      const body =
        text === undefined ? await jsonOrStdin(flags.body as string, '--body') : { text: await textOrStdin(text) }
      const options = { topic: flags.topic, ttlSec: flags.ttl, idempotencyKey: flags.key }
      await context.withNode(async (node) => report(context, node, await way.send(node, to, body, options), flags))
    })
}

async function report(context: Context, node: MaepNode, accepted: Accepted, flags: SendFlags): Promise<void> {
  const summary = ({ msg_id: id, state }: { msg_id: string; state: string }): string => `${id} ${state}`
  if (!flags.wait) return context.print(accepted, summary)
  const receipt = await context.waitFor(
    async () => progressOf(await node.receipt(accepted.msg_id)),
    node.wait(accepted.msg_id),
  )
  await context.print(receipt, summary)
  if (!receipt.error) return
  const { symbol, details } = MaepError.fromJSON(receipt.error)
  throw new MaepError(symbol, `${details} See "maepd outbox ${receipt.msg_id}".`)
}

function progressOf({ to_name: name, state, attempts, members }: Receipt): string {
  if (members)
    return `Waiting for ${name}: ${members.filter((each) => each.state === 'delivered').length} of ${members.length} have it`
  const last = attempts.at(-1)
  return `Waiting for ${name}: ${state}${last ? ` (${last.via}: ${last.details ?? last.outcome})` : ''}`
}

function stateOf({ state, final, error }: Receipt): Toned {
  return toned(error ? 'bad' : final ? 'good' : 'warn', state)
}

function describeReceipt(receipt: Receipt): string {
  const pending = !receipt.final
  const summary = columns([
    ['message', receipt.msg_id],
    ['to', receipt.to_name],
    ['state', stateOf(receipt)],
    ['reason', receipt.reason],
    ['created', shortTime(receipt.created_at)],
    ['tried until', pending ? shortTime(receipt.expires_at) : undefined],
  ])
  const members = receipt.members?.map((each) => [each.name, each.state, each.reason ?? each.details])
  if (members) return `${summary}\n\n${columns([['MEMBER', 'STATE', 'NOTE'], ...members])}`
  const attempts = receipt.attempts.map((attempt) => [
    shortTime(attempt.at),
    attempt.via,
    attempt.outcome,
    attempt.details,
  ])
  if (attempts.length > 0) return `${summary}\n\n${columns([['ATTEMPT', 'VIA', 'OUTCOME', 'DETAILS'], ...attempts])}`
  return pending
    ? `${summary}\n\nNo attempt has ended yet: the peer is being dialled, or earlier messages go first.`
    : summary
}
