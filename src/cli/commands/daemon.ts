import type { Command } from 'commander'
import type { ResultOf } from '../../api/table.js'
import type { DaemonOptions } from '../../daemon/daemon.js'
import { repeatable } from '../arguments.js'
import type { Context } from '../context.js'
import { givenPassphrase, needPassphrase, storePassphrase } from '../passphrase.js'
import { columns, counted, labelled, printable, shortTime } from '../terminal.js'

type Status = ResultOf<'node.status'>

interface StartFlags {
  listen?: string[]
  /** False after --no-relay. */
  relay?: string[] | false
  passphraseFile?: string
}

export function addDaemonCommands(program: Command, context: Context): void {
  withStartFlags(program.command('run'))
    .description('run the daemon in the foreground, until SIGINT or SIGTERM')
    .action(async (flags: StartFlags) => {
      const options = await daemonOptions(context, flags)
      const { runDaemonProcess } = await import('../../daemon/process.js')
      await runDaemonProcess({ ...options, logToStderr: true }, async (node) =>
        context.print(await node.status(), describeStatus),
      )
    })

  withStartFlags(program.command('start'))
    .description('start the daemon in the background')
    .action(async (flags: StartFlags) => {
      const { startInBackground } = await import('../background.js')
      await context.print(await startInBackground(await daemonOptions(context, flags)), describeStatus)
    })

  program
    .command('stop')
    .description('stop the daemon; queued messages wait for its next start')
    .action(() =>
      context.withNode(async (node) => {
        const { awaitStop } = await import('../background.js')
        const result = await node.request('node.stop')
        await awaitStop(node.closed, result.pid)
        await context.print(result, () => 'Stopped.')
      }),
    )

  program
    .command('status')
    .description('show whether the daemon runs, and what is waiting')
    .action(() => context.show('node.status', {}, describeStatus))

  program
    .command('id')
    .description("show this node's peer id, fingerprint and addresses")
    .action(() => context.show('node.status', {}, describeIdentity))
}

function withStartFlags(command: Command): Command {
  return command
    .option(
      '--listen <address>',
      'listen here, such as /ip4/0.0.0.0/tcp/4001 or ueps://0.0.0.0:4002; repeatable, and remembered',
      repeatable,
    )
    .option(
      '--relay <multiaddr>',
      'be reachable and get mail through this relay; repeatable, and remembered',
      repeatable,
    )
    .option('--no-relay', 'forget the remembered relays')
    .option('--passphrase-file <file>', "read the store's passphrase from a file (or set MAEP_PASSPHRASE)")
}

async function daemonOptions(context: Context, { listen, relay, passphraseFile }: StartFlags): Promise<DaemonOptions> {
  const { hasPassphrase, hasStore } = await import('../../store/store-file.js')
  const { home } = context
  const source = storePassphrase(passphraseFile)
  const isProtected = await hasPassphrase(home)
  const passphrase = isProtected
    ? await needPassphrase(source, "The store's passphrase")
    : await givenPassphrase(source)
  if (passphrase !== undefined && !isProtected && hasStore(home)) {
    context.note('This store has no passphrase, so the one given is not used. Set it with "maepd keys passphrase".')
  }
  return { home, listen, relays: relay === false ? [] : relay, passphrase }
}

function describeStatus(status: Status): string {
  const details = columns([
    ['peer id', status.peer_id],
    ...labelled('addresses', status.addresses),
    ...labelled(
      'relays',
      status.relays.map(({ peer_id: id, state, details }) => `${id} ${state}${details ? `: ${details}` : ''}`),
    ),
    ...labelled(
      'adapters',
      status.adapters.map(({ name, state, details }) => `${name} ${state}${details ? `: ${details}` : ''}`),
    ),
    ['contacts', `${status.contacts} (${status.connected} connected)`],
    ['inbox', `${counted(status.inbox, 'message')} to acknowledge`],
    ['outbox', `${counted(status.outbox, 'message')} to deliver`],
    ['storage', status.storage_error],
  ])
  return `maepd ${status.version} is running in ${printable(status.home ?? '')} (pid ${status.pid}, since ${shortTime(status.started_at)}).\n${details}`
}

function describeIdentity(status: Status): string {
  return columns([
    ['peer id', status.peer_id],
    ['node id', status.node_id],
    ['fingerprint', status.fingerprint],
    ...labelled('addresses', status.addresses),
  ])
}
