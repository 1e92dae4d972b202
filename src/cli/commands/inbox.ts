import { Option, type Command } from 'commander'
import type { MaepNode, Message } from '../../api/maep-node.js'
import { isRecord } from '../../wire/errors.js'
import { MINUTE } from '../../wire/limits.js'
import { count, milliseconds } from '../arguments.js'
import { interruption, type Context } from '../context.js'
import { indented, jsonLine, printable, shortTime } from '../terminal.js'

interface InboxFlags {
  follow?: true
  ack?: boolean
  exec?: true
  timeout?: number
  concurrency?: number
}

/** Acks that `inbox --follow --ack` lets share a commit before it waits for them. */
const ACKS_IN_FLIGHT = 256
/** Time for an agent to think, after which a command that hangs makes way for the next. */
const EXEC_TIMEOUT_MS = 10 * MINUTE

const EXEC_HELP = `
With --exec, the command runs once for each message, with no shell. It reads the
message as one line of JSON on stdin. Exit code 0 acknowledges the message; after
any other it is tried again later.

Example:
  maepd inbox --follow --exec -- jq -r .body.text`

export function addInboxCommands(program: Command, context: Context): void {
  program
    .command('inbox')
    .description('show the messages that have not been acknowledged, or run a command for each')
    .usage('[options] [--follow --exec -- <command> [arg...]]')
    .argument('[command...]')
    .option('--follow', 'then wait for new ones')
    .option('--ack', 'acknowledge each once it is printed, which removes it')
    .addOption(new Option('--exec', 'run the command for each, and acknowledge it on success').conflicts('ack'))
    .option('--timeout <time>', 'stop a run of the command after this long (default: 10m)', milliseconds)
    .option('--concurrency <count>', 'how many senders the command may run for at once (default: 1)', count)
    .addHelpText('after', EXEC_HELP)
    .action(async ([name, ...args]: string[], flags: InboxFlags, command: Command) => {
      const { follow, ack = false, exec, timeout, concurrency } = flags
      if (!exec && (name ?? timeout ?? concurrency) === undefined)
        return context.withNode((node) => (follow ? followInbox : listInbox)(context, node, ack))
      if (!exec || !follow || name === undefined)
        command.error('error: to run a command for each message, use: maepd inbox --follow --exec -- COMMAND [ARG]...')
      const { execInbox } = await import('../inbox-exec.js')
      const limits = { timeoutMs: timeout ?? EXEC_TIMEOUT_MS, concurrency: concurrency ?? 1 }
      await execInbox(context, { command: [name, ...args], ...limits })
    })

  program
    .command('ack <msg_id...>')
    .description('remove messages from the inbox')
    .action((ids: string[]) =>
      context.show('inbox.ack', { msg_ids: ids }, (result) => `Acknowledged ${result.acknowledged} of ${ids.length}.`),
    )
}

async function listInbox(context: Context, node: MaepNode, ack: boolean): Promise<void> {
  const page = await node.request('inbox.list')
  await context.print(page, ({ messages }) => messages.map(describeMessage).join('\n') || 'The inbox is empty.')
  if (ack) await node.request('inbox.ack', { msg_ids: page.messages.map((message) => message.msg_id) })
  if (page.more) context.note('There are more. Acknowledge these, or use --follow.')
}

async function followInbox(context: Context, node: MaepNode, ack: boolean): Promise<void> {
  let acks: Promise<void>[] = []
  for await (const message of node.inbox({ signal: interruption() })) {
    await context.print(message, describeMessage)
    if (!ack) continue
    const acked = message.ack()
    // Its failure is thrown by the wait below.
    acked.catch(() => {})
    if (acks.push(acked) < ACKS_IN_FLIGHT) continue
    await Promise.all(acks)
    acks = []
  }
  await Promise.all(acks)
}

/** Every push has these, and --json shows them. */
const V1_BOOKKEEPING = ['message_id', 'sent_at', 'session_id']

function describeMessage(message: Omit<Message<unknown>, 'ack'>): string {
  const { body, topic } = message
  const isShown = (key: string): boolean => message.via !== 'maep-v1' || !V1_BOOKKEEPING.includes(key)
  const isText = isRecord(body) && typeof body.text === 'string' && Object.keys(body).filter(isShown).length === 1
  const heading = [
    shortTime(message.received_at),
    `from ${message.from_name}`,
    message.group === undefined ? [] : `in ${message.group_name}`,
    message.msg_id,
    topic === null ? [] : `topic ${topic}`,
  ]
  return `${printable(heading.flat().join('  '))}\n${indented(isText ? (body.text as string) : jsonLine(body))}`
}
