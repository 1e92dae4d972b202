import { Command, CommanderError } from 'commander'
import { packageVersion } from '../node/version.js'
import { MaepError, messageOf } from '../wire/errors.js'
import { addCallCommands } from './commands/calls.js'
import { addCompletionCommands } from './commands/completion.js'
import { addCc4meCommands } from './commands/cc4me.js'
import { addConfigCommands } from './commands/config.js'
import { addContactCommands } from './commands/contacts.js'
import { addCourierCommands } from './commands/courier.js'
import { addDaemonCommands } from './commands/daemon.js'
import { addDoctorCommand } from './commands/doctor.js'
import { addGroupCommands } from './commands/groups.js'
import { addKeyCommands } from './commands/keys.js'
import { addMcpCommand } from './commands/mcp.js'
import { addMessageCommands } from './commands/messages.js'
import { addRelayCommands } from './commands/relay.js'
import { addServiceCommand } from './commands/service.js'
import { addVkRpcCommands } from './commands/vkrpc.js'
import { Context, ExitCode } from './context.js'
import { printable } from './terminal.js'

const FIRST_STEPS = `
To pair two agents, run "maepd start" for each, then:
  maepd invite --name bob           on one, which prints a token
  maepd join TOKEN --name alice     on the other
  maepd send alice "hello"

PEER is a contact name, a peer id or a maep: node id.`

/** Gives the exit code: 1 for a failure, 2 for wrong usage. */
export async function main(args: string[]): Promise<number> {
  // The reader of a pipe may leave early, as `head` does.
  process.stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1))
  try {
    await buildProgram().parseAsync(args, { from: 'user' })
    return 0
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2
    if (error instanceof ExitCode) return error.code
    process.stderr.write(`maepd: ${printable(explain(error))}\n`)
    return 1
  }
}

function explain(error: unknown): string {
  return error instanceof MaepError ? `${error.details} (${error.symbol})` : messageOf(error)
}

/** It quotes the arguments, which may have been pasted from anywhere. */
function usageError(text: string): string {
  return text
    .replace(/^error:/, 'maepd:')
    .split('\n')
    .map(printable)
    .join('\n')
}

export function buildProgram(): Command {
  const program = new Command('maepd')
    .description('Private, reliable RPC and messaging between agents, with no account and no central server.')
    .option('--home <dir>', 'where the node lives (default: $MAEP_HOME, or ~/.maep)')
    .option('--json', 'print one JSON value, or one to a line for a stream')
    .version(packageVersion())
    .configureHelp({ showGlobalOptions: true })
    .configureOutput({ outputError: (text, write) => write(usageError(text)) })
    .showHelpAfterError('Add --help to see the usage.')
    .addHelpText('after', FIRST_STEPS)
    .exitOverride()
  const context = new Context(program)
  addDaemonCommands(program.commandsGroup('Daemon:'), context)
  addDoctorCommand(program, context)
  addServiceCommand(program, context)
  addContactCommands(program.commandsGroup('Pairing:'), context)
  addMessageCommands(program.commandsGroup('Messages:'), context)
  addGroupCommands(program, context)
  addCallCommands(program.commandsGroup('Calls:'), context)
  addMcpCommand(program.commandsGroup('Agents:'), context)
  addConfigCommands(program.commandsGroup('Upkeep:'), context)
  addKeyCommands(program, context)
  addCompletionCommands(program, context)
  addRelayCommands(program.commandsGroup('Servers:'), context)
  addCourierCommands(program, context)
  addCc4meCommands(program, context)
  addVkRpcCommands(program, context)
  return program
}
