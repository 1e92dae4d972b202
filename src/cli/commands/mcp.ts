import type { Command } from 'commander'
import { isDaemonGone } from '../../api/reconnect.js'
import { messageOf } from '../../wire/errors.js'
import type { Context } from '../context.js'
import { printable } from '../terminal.js'

const MCP_HELP = `
An MCP client starts this command itself. Most take this configuration:
  {"mcpServers": {"maepd": {"command": "maepd", "args": ["mcp"]}}}`

export function addMcpCommand(program: Command, context: Context): void {
  program
    .command('mcp')
    .description("give a model this node's messages, calls and groups, as an MCP server on standard input and output")
    .option('--allow-trust-changes', 'also let it pair, verify, revoke and remove contacts, and change groups')
    .addHelpText('after', MCP_HELP)
    .action(async (flags: { allowTrustChanges?: true }) => {
      const complain = (error: unknown): void => context.note(`maepd: ${printable(messageOf(error))}`)
      // It serves all the same: a client shows a tool's error to the model, and hides that of a server which exits.
      await context
        .withNode(() => Promise.resolve())
        .catch((error: unknown) => (isDaemonGone(error) ? complain(error) : Promise.reject(error as Error)))
      if (process.stdin.isTTY) context.note('Waiting for an MCP client on standard input. See "maepd mcp --help".')
      const { serveMcp } = await import('../../mcp/stdio.js')
      serveMcp(context.home, flags, complain)
    })
}
