import { InvalidArgumentError, type Command } from 'commander'
import type { CourierFlags, CourierStatus } from '../../daemon/courier-process.js'
import { count } from '../arguments.js'
import type { Context } from '../context.js'
import { givenPassphrase, storePassphrase, STORE_PASSPHRASE_OPTION } from '../passphrase.js'
import { columns, labelled } from '../terminal.js'
import { hostAndPort } from './relay.js'

export function addCourierCommands(program: Command, context: Context): void {
  program
    .command('courier')
    .description('run a courier, which holds signed UDP datagrams for its members')
    .command('run')
    .description('run a courier in the foreground, until SIGINT or SIGTERM')
    .requiredOption('--listen <host:port>', 'the UDP address; port 0 picks a free one', hostAndPort)
    .option('--difficulty <bits>', 'the proof of work for joining, and for a datagram of a guest (default: 16)', bits)
    .option('--max-members <count>', 'members at one time (default: 10000)', count)
    .option('--queue-length <count>', 'datagrams that wait for one member (default: 16384)', count)
    .option('--max-queued <count>', 'datagrams in all queues together (default: 2097152)', count)
    .option(...STORE_PASSPHRASE_OPTION)
    .action(async ({ passphraseFile, ...flags }: CourierFlags & { passphraseFile?: string }) => {
      const passphrase = await givenPassphrase(storePassphrase(passphraseFile))
      const { runCourierProcess } = await import('../../daemon/courier-process.js')
      await runCourierProcess(context.home, { ...flags, passphrase }, (status) => context.print(status, describe))
    })
}

function bits(text: string): number {
  if (/^\s*\d{1,2}\s*$/.test(text) && Number(text) <= 32) return Number(text)
  throw new InvalidArgumentError('Give a whole number from 0 to 32.')
}

function describe({ addresses, public_key: key, difficulty }: CourierStatus): string {
  const urls = addresses.map((address) => `${address}/${key}`)
  const rows = columns([...labelled('addresses', urls), ['difficulty', `${difficulty} bits`]])
  return `The courier is running. A node joins it with "maepd start --listen ADDRESS".\n${rows}`
}
