import { InvalidArgumentError, type Command } from 'commander'
import type { RelayFlags } from '../../daemon/relay-process.js'
import type { RelayStatus } from '../../relay/relay.js'
import { parseHostAndPort, type HostAndPort } from '../../wire/host-and-port.js'
import { count, milliseconds, readText, repeatable, size } from '../arguments.js'
import type { Context } from '../context.js'
import { askRelay } from '../relay-operator.js'
import { givenPassphrase, storePassphrase, STORE_PASSPHRASE_OPTION } from '../passphrase.js'
import { addPaymentFlags, paymentOptionsOf } from '../relay-payment-flags.js'
import { columns, labelled, shortTime } from '../terminal.js'
import { addRelayQuotaCommands } from './relay-quota.js'

export function addRelayCommands(program: Command, context: Context): void {
  const relay = program
    .command('relay')
    .description('run a relay, which connects agents behind NAT and holds their mail')

  const run = relay
    .command('run')
    .description('run a relay in the foreground, until SIGINT or SIGTERM')
    .option(
      '--listen <address>',
      'listen here, such as /ip4/0.0.0.0/tcp/4001 or .../tcp/8080/ws; repeatable',
      repeatable,
    )
    .option('--announce <address>', 'the address that others use, if it is not one listened on; repeatable', repeatable)
    .option('--http <host:port>', 'serve /health, /metrics and payment here', hostAndPort)
    .option('--allow <peer_id>', 'serve only these peers; repeatable', repeatable)
    .option('--allow-file <file>', 'the same, one peer id to a line')
    .option('--dht', 'take part in a DHT of relays, through which contacts that moved are found')
    .option('--dht-peer <address>', 'join that DHT through this relay; repeatable', repeatable)
    .option('--max-reservations <count>', 'peers reachable through it at one time (default: 1024)', count)
    .option('--circuit-bytes <size>', 'cut a circuit after this much (default: 4G)', size)
    .option('--circuit-time <time>', 'or after this long (default: 12h)', milliseconds)
    .option('--max-mailboxes <count>', 'peers that it holds mail for (default: 10000)', count)
    .option('--mailbox-messages <count>', 'envelopes in one mailbox (default: 30000)', count)
    .option('--mailbox-bytes <size>', 'their size (default: 256M)', size)
    .option('--total-bytes <size>', 'the size of all mailboxes together (default: 8G)', size)
    .option('--hold <time>', 'hold an envelope at most this long (default: 30d)', milliseconds)
    .option(...STORE_PASSPHRASE_OPTION)
    .action(
      async ({ allowFile, passphraseFile, ...flags }: RelayFlags & { allowFile?: string; passphraseFile?: string }) => {
        const payment = paymentOptionsOf(run)
        const listed =
          allowFile === undefined
            ? undefined
            : (await readText(allowFile))
                .replace(/#.*/g, '')
                .split(/[\s,]+/)
                .filter(Boolean)
        const allow = (listed ?? flags.allow) && [...(listed ?? []), ...(flags.allow ?? [])]
        const passphrase = await givenPassphrase(storePassphrase(passphraseFile))
        const { runRelayProcess } = await import('../../daemon/relay-process.js')
        await runRelayProcess(context.home, { ...flags, allow, passphrase, payment }, (status) =>
          context.print(status, describeRelay),
        )
      },
    )
  addPaymentFlags(run)

  relay
    .command('status')
    .description('show what the relay that runs in this home carries and holds')
    .action(async () => context.print((await askRelay(context.home, 'GET', '/status')) as RelayStatus, describeRelay))

  addRelayQuotaCommands(relay, context)
}

export function hostAndPort(text: string): HostAndPort {
  const parsed = parseHostAndPort(text)
  if (parsed) return parsed
  throw new InvalidArgumentError('Give a host and a port, such as 127.0.0.1:8080.')
}

function describeRelay(status: RelayStatus): string {
  const rows = columns([
    ...labelled('addresses', status.addresses),
    ['http', status.http],
    ['access', status.access],
    ['storage', status.storage_error],
    ...Object.entries(status.counts).map(([name, value]) => [name.replaceAll('_', ' '), value]),
  ])
  return `The relay has been running since ${shortTime(status.started_at)} (pid ${status.pid}). Use it with "maepd start --relay ADDRESS".\n${rows}`
}
