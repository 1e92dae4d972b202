import { resolve } from 'node:path'
import type { Command } from 'commander'
import type { ResultOf } from '../../api/table.js'
import { prepareHome } from '../../node/home.js'
import type { Context } from '../context.js'
import { needPassphrase, storePassphrase, type PassphraseSource } from '../passphrase.js'
import { columns, labelled, printable, shortTime } from '../terminal.js'

interface PassphraseFlags {
  passphraseFile?: string
  newPassphraseFile?: string
  remove?: true
}

const BACKUP_PASSPHRASE_HELP =
  "read the backup's passphrase from a file (or set MAEP_BACKUP_PASSPHRASE or MAEP_PASSPHRASE)"

export function addKeyCommands(program: Command, context: Context): void {
  const keys = program.command('keys').description('look after prekeys and the passphrase')
  keys
    .command('status')
    .description('show prekeys, sessions and how they are kept')
    .action(() => context.show('keys.status', {}, describeKeys))
  keys
    .command('rotate')
    .description('replace the signed prekey now, and tell every contact')
    .action(() => context.show('keys.rotate', {}, describeKeys))
  keys
    .command('revoke [id]')
    .description('destroy one prekey or all of them, and end every session; no message is lost')
    .action((id?: string) => context.show('keys.revoke', { id }, describeKeys))
  keys
    .command('purge')
    .description('remove superseded secrets from the database files now')
    .action(() => context.show('keys.purge', {}, describeKeys))
  keys
    .command('passphrase')
    .description("set, change or remove the store's passphrase; the daemon may be running")
    .option('--passphrase-file <file>', 'read the present one from a file (or set MAEP_PASSPHRASE)')
    .option('--new-passphrase-file <file>', 'read the new one from a file (or set MAEP_NEW_PASSPHRASE)')
    .option('--remove', 'keep the storage key in a plain 0600 file again')
    .action((flags: PassphraseFlags) => setPassphrase(context, flags))

  program
    .command('backup <file>')
    .description('write an encrypted copy of the running node to a new file')
    .option('--passphrase-file <file>', BACKUP_PASSPHRASE_HELP)
    .action((file: string, flags: PassphraseFlags) =>
      context.withNode(async (node) => {
        const passphrase = await needPassphrase(backupPassphrase(flags), 'A passphrase for the backup', { isNew: true })
        const result = await node.request('backup.create', { path: resolve(file), passphrase })
        await context.print(result, ({ path }) => `Backed up to ${printable(path)}.`)
      }),
    )

  program
    .command('restore <file>')
    .description('restore a backup into a home whose daemon is stopped')
    .option('--passphrase-file <file>', BACKUP_PASSPHRASE_HELP)
    .option('--replace', "move the home's present store into a folder beside it")
    .action(async (file: string, flags: PassphraseFlags & { replace?: true }) => {
      const { restoreNode } = await import('../../node/restore.js')
      const passphrase = await needPassphrase(backupPassphrase(flags), "The backup's passphrase")
      await context.print(await restoreNode(file, passphrase, context.home, { replace: flags.replace }), (restored) => {
        const aside =
          restored.replaced_store === undefined
            ? ''
            : ` The store that was here is in ${printable(restored.replaced_store)}.`
        return `Restored ${restored.peer_id} as of ${shortTime(restored.created_at)}.${aside} Start it with "maepd start".`
      })
    })
}

function backupPassphrase({ passphraseFile }: PassphraseFlags): PassphraseSource {
  const source = storePassphrase(passphraseFile)
  return process.env.MAEP_BACKUP_PASSPHRASE || !process.env[source.variable]
    ? { ...source, variable: 'MAEP_BACKUP_PASSPHRASE' }
    : source
}

async function setPassphrase(context: Context, flags: PassphraseFlags): Promise<void> {
  const { changePassphrase, hasPassphrase } = await import('../../store/store-file.js')
  const { home } = context
  prepareHome(home)
  const current = (await hasPassphrase(home))
    ? await needPassphrase(storePassphrase(flags.passphraseFile), 'The present passphrase')
    : undefined
  const source = { file: flags.newPassphraseFile, option: '--new-passphrase-file', variable: 'MAEP_NEW_PASSPHRASE' }
  const next = flags.remove ? undefined : await needPassphrase(source, 'The new passphrase', { isNew: true })
  await changePassphrase(home, current, next)
  await context.print({ passphrase: next !== undefined }, ({ passphrase }) =>
    passphrase
      ? 'The passphrase is set. The daemon needs it at every start, and it cannot be recovered.'
      : 'The store has no passphrase now.',
  )
}

function describeKeys(keys: ResultOf<'keys.status'>): string {
  const signed = keys.signed_prekeys.map(
    ({ id, state, until }) => `${id}, ${state === 'current' ? 'current' : 'in grace'} until ${shortTime(until)}`,
  )
  return columns([
    ...labelled('signed prekeys', signed),
    [
      'one-time prekeys',
      `${keys.one_time_prekeys.in_stock} in stock, ${keys.one_time_prekeys.issued} handed out and unused`,
    ],
    ['sessions', keys.sessions],
    ['storage key', keys.passphrase ? 'under a passphrase' : 'in a 0600 file; "maepd keys passphrase" protects it'],
    ['last purge', keys.last_purged_at === undefined ? 'none yet' : shortTime(keys.last_purged_at)],
  ])
}
