import { InvalidArgumentError, Option, type Command } from 'commander'
import type { PaymentOptions } from '../relay/payment/options.js'
import { DAY, MINUTE, SECOND } from '../wire/limits.js'
import { count, milliseconds, seconds, size } from './arguments.js'

const MAX_PACK_DAYS = 366
const MAX_FACILITATOR_TIMEOUT_MS = 5 * MINUTE

interface PaymentFlags extends Partial<Omit<PaymentOptions, 'pack' | 'facilitatorTimeoutMs'>> {
  facilitatorTimeout?: number
  packBytes?: number
  packMessages?: number
  packTime?: number
}

function packTime(text: string): number {
  const [, days] = /^\s*([1-9]\d*)\s*d\s*$/i.exec(text) ?? []
  if (days === undefined) return seconds(text)
  if (Number(days) <= MAX_PACK_DAYS) return (Number(days) * DAY) / SECOND
  throw new InvalidArgumentError(`Give at most ${MAX_PACK_DAYS}d.`)
}

function facilitatorTimeout(text: string): number {
  if (milliseconds(text) <= MAX_FACILITATOR_TIMEOUT_MS) return milliseconds(text)
  throw new InvalidArgumentError('Give at most 5m.')
}

function paymentFlags(): Option[] {
  return [
    new Option('--price <amount>', "charge this for a pack: 0.01USDC, or a number of the token's smallest units"),
    new Option('--pay-to <address>', 'who is paid; use an address of its own for each relay'),
    new Option('--facilitator <url>', 'the x402 facilitator that verifies and settles payments'),
    new Option('--facilitator-auth-file <file>', 'holds the value of its Authorization header'),
    new Option('--facilitator-timeout <time>', 'how long to wait for it (default: 20s)').argParser(facilitatorTimeout),
    new Option('--network <eip155:id>', 'the chain (default: eip155:84532, the Base Sepolia test network)'),
    new Option('--asset <symbol|address>', "an EIP-3009 token (default: the network's dollar token)"),
    new Option('--asset-name <name>', 'the EIP-712 name of a token that x402 does not list'),
    new Option('--asset-version <version>', 'its EIP-712 version'),
    new Option('--chain-rpc <url>', 'a node of the chain, to decide payments of unknown outcome').env('MAEP_CHAIN_RPC'),
    new Option('--pack-bytes <size>', 'bytes in a pack (default: 1G)').argParser(size),
    new Option('--pack-messages <count>', 'mailbox messages in a pack (default: 10000)').argParser(count),
    new Option('--pack-time <time>', 'how long a pack lasts (default: 30d)').argParser(packTime),
  ]
}

export function addPaymentFlags(command: Command): Command {
  for (const flag of paymentFlags()) command.addOption(flag.helpGroup('Payment:'))
  return command
}

/** Nothing for a free relay. Half a set of flags is wrong usage, or a relay that was meant to be paid would be free. */
export function paymentOptionsOf(command: Command): PaymentOptions | undefined {
  const flags = command.opts<PaymentFlags>()
  const { price, payTo, facilitator, facilitatorAuthFile, network, asset, assetName, assetVersion, chainRpc } = flags
  if (price === undefined) {
    const stray = paymentFlags().find((flag) => command.getOptionValueSource(flag.attributeName()) === 'cli')
    return stray && command.error(`error: ${stray.long} is for a paid relay. Add --price.`)
  }
  if (payTo === undefined || facilitator === undefined)
    command.error('error: --price needs --pay-to and --facilitator.')
  return {
    price,
    payTo,
    facilitator,
    facilitatorAuthFile,
    facilitatorTimeoutMs: flags.facilitatorTimeout,
    network,
    asset,
    assetName,
    assetVersion,
    chainRpc,
    pack: { bytes: flags.packBytes, messages: flags.packMessages, seconds: flags.packTime },
  }
}
