import type { Command } from 'commander'
import type { DaemonOptions } from '../../daemon/daemon.js'
import { hasSymbol } from '../../wire/errors.js'
import { repeatable } from '../arguments.js'
import type { Context } from '../context.js'
import { givenPassphrase, needPassphrase, storePassphrase, STORE_PASSPHRASE_OPTION } from '../passphrase.js'
import { describeIdentity, describeStatus, PEERS_SHOWN } from '../status.js'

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
      const options = await daemonOptions(context, flags)
      await context.print(await context.waitFor('Starting', startInBackground(options)), describeStatus)
    })

  program
    .command('stop')
    .description('stop the daemon; queued messages wait for its next start')
    .action(() =>
      context.withNode(async (node) => {
        const { awaitStop } = await import('../background.js')
        const result = await node.request('node.stop')
        await context.waitFor('Stopping', awaitStop(node.closed, result.pid))
        await context.print(result, () => 'Stopped.')
      }),
    )

  program
    .command('status')
    .description('show whether the daemon runs, its peers and routes, and what is waiting')
    .action(() =>
      context.withNode(async (node) => {
        const status = await node.request('node.status', { peers: PEERS_SHOWN }).catch((error: unknown) => {
          // A daemon that was started before an upgrade may not know the parameter.
          if (!hasSymbol(error, 'ERR_INVALID_PARAMS')) throw error
          return node.status()
        })
        await context.print(status, describeStatus)
      }),
    )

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
    .option(...STORE_PASSPHRASE_OPTION)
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
