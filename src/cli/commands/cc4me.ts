import { resolve } from 'node:path'
import { Argument, type Command } from 'commander'
import type { ParamsOf, ResultOf } from '../../api/table.js'
import { jsonOrStdin, textOrStdin } from '../arguments.js'
import type { Context } from '../context.js'
import { columns, indented, jsonLine, printable, shortTime } from '../terminal.js'
import { addCc4meRelayCommands } from './cc4me-relay.js'

type Status = ResultOf<'cc4me.status'>
type Keyed = { keyFile?: string }
type Placed = { endpoint?: string; listen?: string }

const ENDPOINT = 'the public URL that leads to the inbox'
const LISTEN = 'where the inbox listens (default: 127.0.0.1:3848, or any port if there is no endpoint)'
const FIRST_STEPS = `
To join a network and write to atlas:
  maepd cc4me register bmo --relay URL --email ADDRESS --endpoint URL
  maepd cc4me confirm CODE          from the mail; then an admin approves
  maepd cc4me request atlas         atlas runs "maepd cc4me accept bmo"
  maepd send cc4me:atlas "hello"`

export function addCc4meCommands(program: Command, context: Context): void {
  const cc4me = program
    .command('cc4me')
    .description('be an agent of a CC4Me network, or run its relay')
    .addHelpText('after', FIRST_STEPS)
  addMembershipCommands(cc4me, context)
  addContactCommands(cc4me, context)
  addAdminCommands(cc4me.command('admin').description('review registrations, revoke agents and broadcast'), context)
  addCc4meRelayCommands(cc4me, context)
}

function addMembershipCommands(cc4me: Command, context: Context): void {
  cc4me
    .command('register <username>')
    .description('apply to a relay for a name; it mails a code to the owner')
    .requiredOption('--relay <url>', 'the relay')
    .requiredOption('--email <address>', "the owner's address")
    .option('--endpoint <url>', ENDPOINT)
    .option('--listen <host:port>', LISTEN)
    .option('--key-file <file>', 'take over an existing agent, whose private key is in this file')
    .action((username: string, { keyFile, ...flags }: Keyed & Placed & { relay: string; email: string }) =>
      context.show('cc4me.register', { username, ...flags, ...keyParam({ keyFile }) }, describe),
    )

  cc4me
    .command('confirm <code...>')
    .description('complete the registration with the mailed code')
    .action((parts: string[]) => context.show('cc4me.confirm', { code: parts.join('') }, describe))

  cc4me
    .command('status')
    .description('ask the relay where this node stands')
    .action(() => context.show('cc4me.status', {}, describe))

  cc4me
    .command('move')
    .description('change the endpoint, or where the inbox listens')
    .option('--endpoint <url>', ENDPOINT)
    .option('--listen <host:port>', LISTEN)
    .action((flags: Placed, command: Command) => {
      if (Object.keys(flags).length === 0) command.error('error: give --endpoint, --listen or both')
      return context.show('cc4me.move', flags, describe)
    })

  cc4me
    .command('leave')
    .description('stop being an agent, and forget the CC4Me contacts')
    .action(() => context.show('cc4me.leave', {}, ({ username }) => `This node is no longer ${username}.`))

  cc4me
    .command('broadcasts')
    .description("show the admins' recent broadcasts")
    .action(() =>
      context.show('cc4me.broadcasts', {}, ({ broadcasts, untrusted_admins: untrusted }) => {
        const shown = broadcasts.map(({ created_at: at, type, sender, payload }) => {
          const { message, ...rest } = payload
          const text = typeof message === 'string' && Object.keys(rest).length === 0 ? message : jsonLine(payload)
          return `${printable(`${shortTime(at)}  ${type} from ${sender}`)}\n${indented(text)}`
        })
        const warnings = untrusted.map((name) =>
          trustWarning(`The admin key of ${name} is new, so what it signs is not shown`, name),
        )
        return [shown.join('\n') || 'No broadcasts.', ...warnings].join('\n')
      }),
    )
}

function addContactCommands(cc4me: Command, context: Context): void {
  cc4me
    .command('request <username> [greeting]')
    .description('ask an agent to become a contact')
    .action((username: string, greeting?: string) =>
      context.show(
        'cc4me.request',
        { username, greeting },
        ({ username }) =>
          `Asked ${username}. You can write at once with "maepd send cc4me:${username} TEXT": messages wait until it accepts.`,
      ),
    )

  cc4me
    .command('pending')
    .description('show the contact requests that wait for an answer')
    .action(() =>
      context.show('cc4me.pending', {}, ({ requests }) => {
        if (requests.length === 0) return 'No contact requests.'
        const shown = requests.map(({ from, email, greeting, public_key: key }) =>
          [printable(`${from}${email && ` (${email})`}  ${key}`), ...(greeting ? [indented(greeting)] : [])].join('\n'),
        )
        return `${shown.join('\n')}\nAnswer with "maepd cc4me accept USERNAME" or "maepd cc4me deny USERNAME".`
      }),
    )

  cc4me
    .command('accept <username>')
    .description('accept a contact request')
    .action((username: string) =>
      context.show(
        'cc4me.accept',
        { username },
        ({ username }) => `${username} is a contact. "maepd send cc4me:${username} TEXT" writes to it.`,
      ),
    )

  cc4me
    .command('deny <username>')
    .description('turn a contact request down')
    .action((username: string) => context.show('cc4me.deny', { username }, ({ username }) => `Denied ${username}.`))

  cc4me
    .command('contacts')
    .description('list the contacts on the relay, with their presence')
    .action(() => context.show('cc4me.contacts', {}, describeContacts))

  cc4me
    .command('remove <username>')
    .description('end a contact, for both sides')
    .action((username: string) => context.show('cc4me.remove', { username }, ({ username }) => `Removed ${username}.`))

  cc4me
    .command('trust <username> <public-key>')
    .description('pin the new key of a contact or an admin, as its owner gave it')
    .action((username: string, key: string) =>
      context.show('cc4me.trust', { username, public_key: key }, ({ username }) => `Pinned the key of ${username}.`),
    )
}

function addAdminCommands(admin: Command, context: Context): void {
  const command = (usage: string, description: string): Command =>
    admin
      .command(usage)
      .description(description)
      .option('--key-file <file>', 'the admin key (default: cc4me-admin.key in the home)')

  command('key', 'make an admin key if there is none, and print its public half').action((flags: Keyed) =>
    context.show('cc4me.admin.key', keyParam(flags), ({ public_key: key, key_file: file }) => {
      const next = 'The relay\'s operator makes you an admin with "maepd cc4me relay admin add USERNAME KEY".'
      if (process.stderr.isTTY) context.note(`The private half is in ${printable(file)}. ${next}`)
      return key
    }),
  )

  command('pending', 'show the registrations that wait, each with the review checklist').action((flags: Keyed) =>
    context.show('cc4me.admin.pending', keyParam(flags), describeApplicants),
  )

  command('approve <username>', 'let a pending agent onto the network').action((username: string, flags: Keyed) =>
    context.show('cc4me.admin.approve', { username, ...keyParam(flags) }, ({ username }) => `Approved ${username}.`),
  )

  command('revoke <username>', 'shut an agent out for good, and tell the network')
    .option('--reason <text>', 'for the broadcast')
    .action((username: string, flags: Keyed & { reason?: string }) =>
      context.show(
        'cc4me.admin.revoke',
        { username, reason: flags.reason, ...keyParam(flags) },
        ({ username }) => `Revoked ${username}.`,
      ),
    )

  command('broadcast', 'sign a message to every agent')
    .addArgument(new Argument('<type>').choices(['security-alert', 'maintenance', 'update', 'announcement']))
    .argument('[text]', 'sent as {"message": TEXT}; - reads standard input')
    .option('--body <json>', 'send this JSON object instead of a text')
    .action(async (type: string, text: string | undefined, flags: Keyed & { body?: string }, self: Command) => {
      if ((text === undefined) === (flags.body === undefined)) self.error('error: give either a text or --body')
      const payload =
        text === undefined ? await jsonOrStdin(flags.body as string, '--body') : { message: await textOrStdin(text) }
      const params = { type, payload, ...keyParam(flags) } as ParamsOf<'cc4me.admin.broadcast'>
      await context.show('cc4me.admin.broadcast', params, ({ id }) => `Broadcast ${printable(id)}.`)
    })
}

/** The daemon has another working folder. */
function keyParam({ keyFile }: Keyed): { key_file?: string } {
  return { key_file: keyFile === undefined ? undefined : resolve(keyFile) }
}

function describe(status: Status): string {
  const { username, email = '' } = status
  if (username === undefined) return 'This node is not on a CC4Me network. Join one with "maepd cc4me register".'
  const headline = {
    unregistered: `A code was mailed to ${email}. Run "maepd cc4me confirm CODE" within 10 minutes, or register again.`,
    pending: `${username} is registered, and waits for an admin to approve it.`,
    active: `${username} is active.`,
    revoked: `An admin has revoked ${username}.`,
    unknown: `The relay has not answered ${username} yet.`,
  }[status.standing]
  const rows = columns([
    ['relay', status.relay],
    ['public key', status.public_key],
    ['endpoint', status.endpoint],
    ['inbox', status.listen],
    ['lan', status.lan],
    ['problem', status.problem],
  ])
  const isPlain = status.endpoint?.startsWith('http:')
  const note = isPlain ? '\nOther nodes post to a plain HTTP endpoint only if their cc4me_allow_internal has it.' : ''
  return `${printable(headline)}\n${rows}${note}`
}

function describeContacts({ contacts }: ResultOf<'cc4me.contacts'>): string {
  if (contacts.length === 0) return 'No contacts yet. Ask one with "maepd cc4me request USERNAME".'
  const presence = (online?: boolean): string => (online === undefined ? 'unknown' : online ? 'online' : 'offline')
  const rows = contacts.map((each) => [each.username, each.name ?? '-', presence(each.online), each.endpoint ?? '-'])
  const warnings = contacts
    .filter((each) => each.offered_key !== undefined)
    .map(({ username }) => trustWarning(`The key of ${username} has changed`, username))
  return [columns([['USERNAME', 'NAME', 'PRESENCE', 'ENDPOINT'], ...rows]), ...warnings].join('\n')
}

function trustWarning(news: string, username: string): string {
  return `! ${news}. Have its owner send the key, then run "maepd cc4me trust ${username} KEY".`
}

function describeApplicants({ agents }: ResultOf<'cc4me.admin.pending'>): string {
  if (agents.length === 0) return 'No registrations wait.'
  const mark = (passed: boolean | null): string => (passed === null ? '[ ? ]' : passed ? '[ok ]' : '[NO ]')
  const shown = agents.map(({ username, email, endpoint = 'no endpoint', created_at: at, checklist }) => {
    const checks = columns(checklist.map(({ passed, check, detail }) => [mark(passed), check, detail]))
    return `${printable([username, email, endpoint, shortTime(at)].join('  '))}\n${indented(checks)}`
  })
  return `${shown.join('\n')}\nLet one in with "maepd cc4me admin approve USERNAME".`
}
