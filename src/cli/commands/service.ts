import { statSync } from 'node:fs'
import { join, resolve } from 'node:path'
import { InvalidArgumentError, Option, type Command } from 'commander'
import { MaepError } from '../../wire/errors.js'
import type { Context } from '../context.js'
import { executablePath } from '../executable.js'
import { givenPassphrase, storePassphrase } from '../passphrase.js'
import { launchdUnit } from '../service/launchd.js'
import { systemdUnit } from '../service/systemd.js'
import type { Service } from '../service/unit.js'
import { printable } from '../terminal.js'

interface ServiceFlags {
  systemd?: true
  launchd?: true
  user?: string
  name?: string
  passphraseFile?: string
}

const SERVICE_HELP = `
Nothing is installed or started. The command is "run" unless you give another:
  maepd service > ~/.config/systemd/user/maepd.service
  maepd service --user relay -- relay run --listen /ip4/0.0.0.0/tcp/4001
  maepd service -- inbox --follow --exec -- ./agent`

/** Neither format can hold these. */
const CONTROL_CHARACTER = /(?![\t\n])\p{Cc}/u

export function addServiceCommand(program: Command, context: Context): void {
  program
    .command('service')
    .description('print a systemd or launchd unit that keeps the daemon running')
    .usage('[options] [-- <command> [arg...]]')
    .argument('[command...]')
    .addOption(new Option('--systemd', 'for Linux (the default, except on macOS)').conflicts('launchd'))
    .option('--launchd', 'for macOS')
    .option('--user <user>', 'a service of the system that runs as this user, instead of one of your own', plainName)
    .option('--name <name>', 'what to call the service (default: maepd, or such as maepd-relay)', plainName)
    .option('--passphrase-file <file>', "where the service reads the store's passphrase")
    .addHelpText('after', SERVICE_HELP)
    .action(async (given: string[], flags: ServiceFlags, command: Command) => {
      const words = given.length > 0 ? given : ['run']
      const { target, path } = commandOf(program, words)
      const mistake = mistakeIn(target, words.slice(path.length), flags)
      if (mistake) command.error(`error: ${mistake}`)

      const store = opensStore(target) ? storeOf(context.home, path) : undefined
      const passphrase = store === undefined ? [] : await passphraseOption(context, store, flags.passphraseFile)
      const args = ['--home', context.home, ...path, ...passphrase, ...words.slice(path.length)]
      const service: Service = {
        name: flags.name ?? (path[0] === 'run' ? 'maepd' : `maepd-${path[0]}`),
        command: [process.execPath, executablePath(), ...args],
        surroundings: given.length > 0 ? { folder: process.cwd(), path: process.env.PATH ?? '' } : undefined,
        user: flags.user,
      }
      assertExpressible(service)
      const forLaunchd = flags.launchd ?? (!flags.systemd && process.platform === 'darwin')
      const result = (forLaunchd ? launchdUnit : systemdUnit)(service)
      await context.print(result, ({ unit }) => unit)
      context.note(`\nSave this as ${result.path}, and run:\n${result.install.map((line) => `  ${line}`).join('\n')}`)
      if (path[0] === 'run') context.note('If "maepd start" has a daemon running in this home, stop that first.')
      if (/[\\/]_npx[\\/]/.test(executablePath()))
        context.note('This maepd is in the cache of npx, which may be emptied. Install it, and print the unit again.')
    })
}

/** Wrong usage should show now, and not in the journal. */
function mistakeIn(target: Command, args: string[], { passphraseFile }: ServiceFlags): string | undefined {
  const name = target.name()
  if (!['run', 'serve', 'inbox'].includes(name))
    return 'a service runs "run", a server\'s "run", "serve" or "inbox --follow --exec"'
  const options = args.includes('--') ? args.slice(0, args.indexOf('--')) : args
  if (options.some((word) => /^--(home|passphrase-file)(=|$)/.test(word)))
    return 'give --home and --passphrase-file before "--"'
  if (passphraseFile !== undefined && !opensStore(target)) return `"${name}" takes no --passphrase-file`
  const { operands, unknown } = target.parseOptions(args.filter((word) => word !== '--json'))
  if (unknown.length > 0) return `"${name}" has no option ${unknown[0]}`
  const missing = missingFrom(target, operands)
  return missing && `"${name}" needs ${missing}`
}

/** For a command that has parsed its options. */
function missingFrom(target: Command, operands: string[]): string | undefined {
  const given = target.opts()
  if (target.name() === 'inbox')
    return given.follow && given.exec && operands.length > 0 ? undefined : '--follow --exec -- COMMAND'
  const option = target.options.find((each) => each.mandatory && given[each.attributeName()] === undefined)
  const argument = target.registeredArguments[operands.length]
  return option?.long ?? (argument?.required ? `<${argument.name()}>` : undefined)
}

function opensStore(target: Command): boolean {
  return target.options.some(({ long }) => long === '--passphrase-file')
}

function plainName(text: string): string {
  if (/^\w[\w.-]{0,63}$/.test(text)) return text
  throw new InvalidArgumentError('Use letters, digits and ". _ -".')
}

/** The command that the first words name. */
function commandOf(program: Command, words: string[]): { target: Command; path: string[] } {
  let target = program
  const path: string[] = []
  for (const word of words) {
    const next = target.commands.find((each) => each.name() === word)
    if (!next) break
    target = next
    path.push(word)
  }
  return { target, path }
}

/** The daemon's store is in the home, and each server's in a folder that is named after it. */
function storeOf(home: string, path: string[]): string {
  return join(home, ...path.slice(0, -1))
}

/** A passphrase that is missing or wrong should show now, and not as a service that restarts for ever. */
async function passphraseOption(context: Context, store: string, file: string | undefined): Promise<string[]> {
  const { hasPassphrase, unlockStorageKey } = await import('../../store/store-file.js')
  const isProtected = await hasPassphrase(store)
  if (file === undefined && !isProtected) return []
  if (file === undefined || !statSync(file, { throwIfNoEntry: false })?.isFile()) {
    const cause = file === undefined ? `The store in ${store} has a passphrase` : `There is no file ${file}`
    throw new MaepError(
      'ERR_PASSPHRASE',
      `${cause}, and a service cannot ask for one. Put it in a file of mode 0600, and give --passphrase-file.`,
    )
  }
  const passphrase = await givenPassphrase(storePassphrase(file))
  if (isProtected) await unlockStorageKey(store, passphrase)
  if (statSync(file).mode & 0o077) context.note(`Other users have access to ${printable(file)}. Run chmod 600 on it.`)
  return ['--passphrase-file', resolve(file)]
}

function assertExpressible({ command, surroundings }: Service): void {
  const { folder = '', path = '' } = surroundings ?? {}
  const odd = /\p{Cc}/u.test(folder) ? folder : [...command, path].find((word) => CONTROL_CHARACTER.test(word))
  if (odd === undefined) return
  throw new MaepError('ERR_CONFIG', `"${odd}" has a control character, which a unit cannot hold. Choose another name.`)
}
