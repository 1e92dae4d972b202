import type { Command } from 'commander'
import { SECOND } from '../../wire/limits.js'
import { count, jsonOrStdin, milliseconds } from '../arguments.js'
import type { Context } from '../context.js'
import { columns, jsonLine, printable } from '../terminal.js'

const PING_TIMEOUT_MS = 10 * SECOND
const CALL_TIMEOUT_MS = 30 * SECOND

const SERVE_HELP = `
The command runs once for each call, with no shell. It reads the params as JSON
on stdin, and finds the caller in MAEP_FROM and MAEP_FROM_NAME. Its stdout is the
result: JSON if it parses, else a string. Any exit code but 0 is an error.

Example:
  maepd serve sum --allow bob -- jq '.a + .b'`

export function addCallCommands(program: Command, context: Context): void {
  program
    .command('ping <peer>')
    .description('check that a contact answers, through the encrypted session')
    .option('--timeout <time>', 'how long to wait (default: 10s)', milliseconds)
    .action((peer: string, { timeout = PING_TIMEOUT_MS }: { timeout?: number }) =>
      context.withNode(async (node) => {
        const start = performance.now()
        const answer = node.call(peer, 'agent.ping', {}, { timeoutMs: timeout })
        const result: unknown = await context.waitFor(`Waiting for ${peer}`, answer)
        await context.print(
          result,
          () => `${printable(peer)} answered in ${(performance.now() - start).toFixed(1)} ms.`,
        )
      }),
    )

  program
    .command('call')
    .description("call a contact's method and print the result as JSON")
    .argument('<peer>')
    .argument('<method>')
    .argument('[params]', 'any JSON; - reads standard input')
    .option('--timeout <time>', 'how long to wait (default: 30s)', milliseconds)
    .option('--key <key>', 'an idempotency key: calling again with it gives the stored answer')
    .action(async (to: string, method: string, text: string | undefined, flags: { timeout?: number; key?: string }) => {
      const params = text === undefined ? undefined : await jsonOrStdin(text, 'PARAMS')
      const request = { to, method, params, timeout_ms: flags.timeout ?? CALL_TIMEOUT_MS, idempotency_key: flags.key }
      await context.show('peer.call', request, jsonLine, `Waiting for ${to} to answer`)
    })

  program
    .command('serve')
    .description('answer calls to a method by running a command')
    .usage('<method> --allow <peer...> [options] -- <command> [arg...]')
    .argument('<method>')
    .argument('<command...>')
    .requiredOption('--allow <peer...>', 'who may call it; "contacts" for every contact')
    .option('--concurrency <count>', 'how many commands may run at once', count, 8)
    .addHelpText('after', SERVE_HELP)
    .showHelpAfterError('Put "--" before the command, as in: maepd serve sum --allow bob -- jq ".a + .b"')
    .action(async (method: string, command: [string, ...string[]], flags: { allow: string[]; concurrency: number }) => {
      const { serve } = await import('../serve.js')
      await serve(context, { method, command, ...flags })
    })

  const handlers = program.command('handlers').description('list and remove served methods')
  handlers
    .command('list')
    .description('list the served methods; a registration outlives the client that made it')
    .action(() =>
      context.show('handler.list', {}, ({ handlers }) => {
        const rows = handlers.map(({ method, allow, attached }) => [
          method,
          attached ? 'running' : 'away',
          [allow].flat().join(', '),
        ])
        return rows.length > 0
          ? columns([['METHOD', 'HANDLER', 'ALLOWED'], ...rows])
          : 'No method is served. See "maepd serve --help".'
      }),
    )
  handlers
    .command('remove <method>')
    .description('stop serving a method, so that calls to it are refused instead of waiting')
    .action((method: string) =>
      context.show(
        'handler.unregister',
        { method },
        ({ removed }) => `${printable(method)} ${removed ? 'is no longer' : 'was not'} served.`,
      ),
    )
}
