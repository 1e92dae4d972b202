import { messageOf } from '../../../wire/errors.js'
import { formatTime } from '../../../wire/fields.js'
import { SECOND } from '../../../wire/limits.js'
import type { OwnRelay } from '../own-relay.js'
import { budgetOf, walletOf, type BudgetParts } from './budget.js'
import { account } from './protocol.js'
import { quotaFields, relayTokens, type RelayToken } from './relay-tokens.js'

/** A relay that is slower than this is reported as it was last heard of. */
const PATIENCE_MS = 3 * SECOND

export interface RelayQuota {
  peer_id: string
  state: OwnRelay['status']['state']
  balance: { bytes: number; messages: number; seconds: number }
  spent_bytes: number
  spent_messages: number
  token_expires_at?: string
  problem?: string
}

export interface SpendingReport {
  network: string
  asset: string
  symbol?: string
  decimals?: number
  cap: string
  cap_days?: number
  spent: string
  pending: string
  remaining: string
  total_spent: string
  payments: number
}

export interface QuotaReport {
  relays: RelayQuota[]
  spending?: SpendingReport
  wallet?: string
  cannot_pay?: string
}

export async function reportQuota(parts: BudgetParts, relays: readonly OwnRelay[]): Promise<QuotaReport> {
  const report: QuotaReport = { relays: (await Promise.all(relays.map((relay) => quotaAt(relay, parts)))).flat() }
  try {
    report.spending = await reportSpending(parts)
    report.wallet = (await walletOf(parts.settings)).address
  } catch (error) {
    report.cannot_pay = messageOf(error)
  }
  return report
}

/** Nothing for a relay that does not charge. */
async function quotaAt(relay: OwnRelay, { store, runtime }: BudgetParts): Promise<RelayQuota[]> {
  if (relay.standing && relay.standing.access !== 'paid') return []
  let heard: unknown = relay.standing?.account
  const asking = relay.session?.request('standing').then(
    (answer) => (heard = answer.source.account),
    () => {},
  )
  if (asking) await runtime.atMost(PATIENCE_MS, asking)
  const current = account.safeParse(heard).data
  const stored = relayTokens(store).get(relay.peerId)
  const row: RelayToken | undefined = current ? { ...stored, ...quotaFields(current, runtime.now()) } : stored
  if (!row) return []
  const seconds = Math.max(0, Math.ceil((row.quota_until - runtime.now()) / SECOND))
  return [
    {
      peer_id: relay.peerId,
      state: relay.status.state,
      balance: { bytes: row.quota_bytes, messages: row.quota_messages, seconds },
      spent_bytes: row.spent_bytes,
      spent_messages: row.spent_messages,
      token_expires_at: row.expires_at === undefined ? undefined : formatTime(row.expires_at),
      problem: row.problem,
    },
  ]
}

async function reportSpending(parts: BudgetParts): Promise<SpendingReport> {
  const { asset, cap, spending } = await budgetOf(parts)
  const { spent, pending, total, payments } = spending.summary
  return {
    network: asset.network,
    asset: asset.address,
    symbol: asset.symbol,
    decimals: asset.decimals,
    cap: String(cap),
    cap_days: parts.settings.payment_cap_days,
    spent: String(spent),
    pending: String(pending),
    remaining: String(cap > spent + pending ? cap - spent - pending : 0n),
    total_spent: String(total),
    payments,
  }
}
