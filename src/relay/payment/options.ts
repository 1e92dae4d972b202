import { formatAmount, parseAmount } from '../../transports/mailbox/payment/amounts.js'
import { checkedAddress, findAsset } from '../../transports/mailbox/payment/assets.js'
import type { Pack, Requirements } from '../../transports/mailbox/payment/protocol.js'
import { readSecretFile } from '../../transports/mailbox/payment/secret-file.js'
import { MaepError } from '../../wire/errors.js'
import { DAY, MIB, MINUTE, SECOND } from '../../wire/limits.js'

/** Base Sepolia, a test network: real money has to be asked for by name. */
const DEFAULT_NETWORK = 'eip155:84532'
const DEFAULT_PACK: Pack = { bytes: 1024 * MIB, messages: 10_000, seconds: (30 * DAY) / SECOND }
const DEFAULT_FACILITATOR_TIMEOUT_MS = 20 * SECOND
/** How long a payer's signature is to be good for, and so how long an outage of the facilitator can be ridden out. */
const AUTHORIZATION_SEC = (10 * MINUTE) / SECOND

/** What an operator chooses. */
export interface PaymentOptions {
  price: string
  payTo: string
  facilitator: string
  /** Holds the value of the Authorization header, for a facilitator that wants one. */
  facilitatorAuthFile?: string
  facilitatorTimeoutMs?: number
  network?: string
  asset?: string
  /** The EIP-712 domain of a token that x402 does not list. */
  assetName?: string
  assetVersion?: string
  chainRpc?: string
  pack?: Partial<Pack>
}

/** What the relay sells, and for how much. */
export interface Offer {
  terms: Requirements
  pack: Pack
  /** For people. */
  price: string
}

export interface FacilitatorSettings {
  url: string
  authorization?: string
  timeoutMs: number
}

export async function offerOf(options: PaymentOptions): Promise<Offer> {
  const asset = await findAsset(options.network ?? DEFAULT_NETWORK, options.asset)
  const amount = parseAmount(options.price, asset, 'The price')
  if (amount === 0n) throw new MaepError('ERR_CONFIG', 'The price is zero. For a free relay, leave --price out.')
  const name = options.assetName ?? asset.domain?.name
  const version = options.assetVersion ?? asset.domain?.version
  if (!name || !version) {
    throw new MaepError(
      'ERR_CONFIG',
      `The EIP-712 domain of ${asset.address} is not known. Give it with --asset-name and --asset-version.`,
    )
  }
  return {
    terms: {
      scheme: 'exact',
      network: asset.network,
      amount: String(amount),
      asset: asset.address,
      payTo: await checkedAddress(options.payTo, 'The payee'),
      maxTimeoutSeconds: AUTHORIZATION_SEC,
      extra: { name, version },
    },
    pack: {
      bytes: options.pack?.bytes ?? DEFAULT_PACK.bytes,
      messages: options.pack?.messages ?? DEFAULT_PACK.messages,
      seconds: options.pack?.seconds ?? DEFAULT_PACK.seconds,
    },
    price: formatAmount(amount, asset),
  }
}

export async function facilitatorSettingsOf(options: PaymentOptions): Promise<FacilitatorSettings> {
  const url = checkedUrl(options.facilitator, 'The facilitator')
  const timeoutMs = options.facilitatorTimeoutMs ?? DEFAULT_FACILITATOR_TIMEOUT_MS
  if (options.facilitatorAuthFile === undefined) return { url, timeoutMs }
  const authorization = await readSecretFile(options.facilitatorAuthFile, "The facilitator's credential")
  if (/^[\x20-\x7e]+$/.test(authorization)) return { url, timeoutMs, authorization }
  throw new MaepError('ERR_CONFIG', `${options.facilitatorAuthFile} must hold one line, such as "Bearer KEY".`)
}

/** The error does not quote the URL, which may hold a key. */
export function checkedUrl(text: string, what: string): string {
  const url = URL.canParse(text) ? new URL(text) : undefined
  if (url && /^https?:$/.test(url.protocol) && !url.username && !url.password) return url.href
  throw new MaepError('ERR_CONFIG', `${what} must be an http:// or https:// URL, with no user name or password in it.`)
}
