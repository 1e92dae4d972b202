import { join } from 'node:path'
import type { Command } from 'commander'
import type { OperatorRequest } from '../../daemon/cc4me-relay-process.js'
import type { AdminKey } from '../../transports/cc4me/protocol/routes.js'
import type { ImportResult } from '../../transports/cc4me/relay/operator.js'
import type { Cc4meRelayStatus } from '../../transports/cc4me/relay/relay.js'
import { hasSymbol, MaepError } from '../../wire/errors.js'
import { readText } from '../arguments.js'
import { relaySettingsOf, withRelayFlags } from '../cc4me-relay-flags.js'
import type { Context } from '../context.js'
import { givenPassphrase, storePassphrase, STORE_PASSPHRASE_OPTION } from '../passphrase.js'
import { askRelay } from '../relay-operator.js'
import { columns, counted, labelled, shortTime } from '../terminal.js'

const FIRST_ADMIN = `It has no admin yet to approve agents.
To make the first, run three commands on a started node, and the last in this home:
  maepd cc4me register NAME --relay ADDRESS --email EMAIL
  maepd cc4me confirm CODE
  maepd cc4me admin key
  maepd cc4me relay admin add NAME ADMIN_PUBLIC_KEY`

const TLS = { certificate: 'TLS 1.3', proxy: 'ended by a proxy', none: 'none, so loopback only' }

interface StoreFlags {
  passphraseFile?: string
}

export function addCc4meRelayCommands(cc4me: Command, context: Context): void {
  const relay = cc4me.command('relay').description('run a CC4Me relay, which keeps the registry, contacts and presence')

  const run = withRelayFlags(relay.command('run'))
    .description('run a CC4Me relay in the foreground, until SIGINT or SIGTERM')
    .action(async () => {
      const settings = await relaySettingsOf(run)
      const { runCc4meRelayProcess } = await import('../../daemon/cc4me-relay-process.js')
      const homes = { home: context.home, cc4meHome: cc4meHome(context) }
      await runCc4meRelayProcess(homes, settings, (status) => context.print(status, describeRelay))
    })

  relay
    .command('status')
    .description('show the CC4Me relay that runs in this home')
    .action(async () => {
      const status = await askRelay(cc4meHome(context), 'GET', '/status').catch(() => {
        const cure = 'Start one with "maepd cc4me relay run".'
        throw new MaepError('ERR_NO_DAEMON', `No CC4Me relay is running in ${context.home}. ${cure}`)
      })
      await context.print(status as Cc4meRelayStatus, describeRelay)
    })

  relay
    .command('import <file>')
    .option(...STORE_PASSPHRASE_OPTION)
    .description('take over the agents of another relay, from the JSON of its /registry/agents ("-" reads stdin)')
    .action(async (file: string, flags: StoreFlags) => {
      const request = { action: 'import', agents: parseDirectory(await readText(file), file) } as const
      await context.print(
        (await operate(context, request, flags)) as ImportResult,
        ({ imported, unchanged }) => `Imported ${counted(imported, 'agent')}. Already here: ${unchanged}.`,
      )
    })

  addAdminCommands(relay.command('admin').description("choose the relay's admins, whether or not it runs"), context)
}

function addAdminCommands(admin: Command, context: Context): void {
  const showAdmins = async (request: OperatorRequest, flags: StoreFlags): Promise<void> =>
    context.print((await operate(context, request, flags)) as { admins: AdminKey[] }, describeAdmins)

  admin
    .command('add <name> <admin_public_key>')
    .option(...STORE_PASSPHRASE_OPTION)
    .description('approve a registered agent and make it an admin; "maepd cc4me admin key" prints the key')
    .action((name: string, key: string, flags: StoreFlags) =>
      showAdmins({ action: 'add_admin', name: name.trim(), key: key.trim() }, flags),
    )
  admin
    .command('remove <name>')
    .option(...STORE_PASSPHRASE_OPTION)
    .description('make an admin an ordinary agent again')
    .action((name: string, flags: StoreFlags) => showAdmins({ action: 'remove_admin', name: name.trim() }, flags))
  admin
    .command('list')
    .option(...STORE_PASSPHRASE_OPTION)
    .description('list the admins and their keys')
    .action((flags: StoreFlags) => showAdmins({ action: 'list_admins' }, flags))
}

/** The CC4Me relay is the relay of this folder, so it can share a home with a node and with a MAEP relay. */
function cc4meHome({ home }: Context): string {
  return join(home, 'cc4me')
}

async function operate(context: Context, request: OperatorRequest, { passphraseFile }: StoreFlags): Promise<unknown> {
  try {
    return await askRelay(cc4meHome(context), 'POST', '/operate', request)
  } catch (error) {
    if (!hasSymbol(error, 'ERR_NO_DAEMON')) throw error
  }
  const { operateStoppedRelay } = await import('../../daemon/cc4me-relay-process.js')
  return operateStoppedRelay(cc4meHome(context), request, await givenPassphrase(storePassphrase(passphraseFile)))
}

function parseDirectory(text: string, file: string): unknown {
  try {
    return JSON.parse(text)
  } catch {
    throw new MaepError('ERR_PARSE', `${file} is not JSON. Save what the other relay answers to GET /registry/agents.`)
  }
}

function describeAdmins({ admins }: { admins: AdminKey[] }): string {
  if (admins.length === 0) return 'The relay has no admin.'
  const rows = admins.map(({ agent, adminPublicKey, addedAt }) => [agent, adminPublicKey, `${addedAt} UTC`])
  return columns([['ADMIN', 'KEY', 'SINCE'], ...rows])
}

function describeRelay(status: Cc4meRelayStatus): string {
  const { mail, admins } = status
  const rows = columns([
    ...labelled('addresses', status.addresses),
    ['tls', TLS[status.tls]],
    ['mail', 'folder' in mail ? `no SMTP server is set, so it is written to ${mail.folder}` : undefined],
    ['mail', 'smtp' in mail ? mail.smtp : undefined],
    ['mail error', status.mail_error],
    ['storage', status.storage_error],
    ['v1 sunset', shortTime(status.v1_sunset)],
    ...labelled('admins', admins),
    ...Object.entries(status.counts).map(([name, value]) => [name.replaceAll('_', ' '), value || undefined]),
  ])
  return ['The CC4Me relay is running.', rows, ...(admins.length === 0 ? ['', FIRST_ADMIN] : [])].join('\n')
}
