import { InvalidArgumentError, Option, type Command } from 'commander'
import type { ProxyFlags, ProxyStatus } from '../../daemon/vkrpc-proxy-process.js'
import { readSecret, repeatable, size } from '../arguments.js'
import type { Context } from '../context.js'
import { columns, labelled, printable } from '../terminal.js'

interface Flags extends Pick<ProxyFlags, 'listen' | 'shard' | 'memory'> {
  secretFile?: string
  upstreamSecretFile?: string
  minVersion?: string
}

export function addVkRpcCommands(program: Command, context: Context): void {
  program
    .command('vkrpc')
    .description('run a VK RPC proxy, which routes requests by actor id')
    .command('proxy')
    .description('run a VK RPC proxy')
    .command('run')
    .description('run a proxy in the foreground, until SIGINT or SIGTERM')
    .requiredOption('--listen <url>', 'a vkrpc://, vkrpc+udp:// or vkrpc+unix:// URL; repeatable', repeatable)
    .requiredOption('--shard <actor=url,...>', "an actor's next shard, by its replicas; repeatable", shards)
    .option('--secret-file <file>', 'the key that clients must prove; with none, only local clients are served')
    .option('--upstream-secret-file <file>', 'the key for the servers (default: the same)')
    .addOption(new Option('--min-version <version>', 'refuse older TCP versions (default: 0)').choices(['0', '1', '2']))
    .option('--memory <size>', 'for requests and replies together (default: 256M)', size)
    .action(async ({ secretFile, upstreamSecretFile, minVersion = '0', ...flags }: Flags) => {
      const read = async (file?: string): Promise<Buffer | undefined> =>
        file === undefined ? undefined : readSecret(file, (text) => context.note(printable(text)))
      const secrets = { secret: await read(secretFile), upstreamSecret: await read(upstreamSecretFile) }
      const { runProxyProcess } = await import('../../daemon/vkrpc-proxy-process.js')
      await runProxyProcess(context.home, { ...flags, ...secrets, minVersion: Number(minVersion) }, (status) =>
        context.print(status, describe),
      )
    })
}

function shards(text: string, earlier: Flags['shard'] = []): Flags['shard'] {
  const [, actor, urls] = /^\s*(-?\d+)\s*=(.+)$/.exec(text) ?? []
  if (!actor || !urls) throw new InvalidArgumentError('Give an actor id and URLs, such as 42=vkrpc://127.0.0.1:2400.')
  return [...earlier, { actorId: BigInt(actor), urls: urls.split(',').map((url) => url.trim()) }]
}

function describe({ addresses }: ProxyStatus): string {
  return `The proxy is running.\n${columns(labelled('addresses', addresses))}`
}
