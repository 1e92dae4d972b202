import type { Runtime } from '../../../runtime/runtime.js'
import type { Store } from '../../../store/store.js'
import { MaepError } from '../../../wire/errors.js'
import { parseAmount } from './amounts.js'
import { findAsset, type Asset } from './assets.js'
import { Spending } from './spending.js'
import type { Wallet } from './wallet.js'

export interface PaymentSettings {
  payment_cap?: string | number
  payment_cap_days?: number
  payment_network?: string
  payment_asset?: string
  payment_key_file?: string
}

/** What the user lets the node pay with. */
export interface Budget {
  asset: Asset
  cap: bigint
  spending: Spending
}

export interface BudgetParts {
  store: Store
  runtime: Runtime
  settings: PaymentSettings
}

/** Without a cap there is still a record of what was spent, and the cap is zero. */
export async function budgetOf({ store, runtime, settings }: BudgetParts): Promise<Budget> {
  const { payment_cap: cap, payment_network: network, payment_asset: named } = settings
  if (network === undefined || named === undefined) {
    assertCapped(settings)
    throw missing(network === undefined ? 'payment_network' : 'payment_asset')
  }
  const asset = await findAsset(network, named)
  const spending = new Spending(store, runtime, asset, settings.payment_cap_days)
  return { asset, spending, cap: parseAmount(String(cap ?? 0), asset, 'The setting payment_cap') }
}

/** The file is read each time, so that mending it needs no restart. */
export async function walletOf(settings: PaymentSettings): Promise<Wallet> {
  assertCapped(settings)
  if (settings.payment_key_file === undefined) throw missing('payment_key_file')
  return (await import('./wallet.js')).Wallet.open(settings.payment_key_file)
}

function assertCapped(settings: PaymentSettings): void {
  if (settings.payment_cap !== undefined) return
  throw new MaepError(
    'ERR_CONFIG',
    'No spending cap is set, so this node never pays. To let it, set payment_cap, payment_network, payment_asset and payment_key_file.',
  )
}

function missing(key: keyof PaymentSettings): MaepError {
  return new MaepError('ERR_CONFIG', `This node cannot pay until ${key} is set: "maepd config set ${key} VALUE".`)
}
