import type { Store } from '../../../store/store.js'
import { Table } from '../../../store/table.js'
import { SECOND } from '../../../wire/limits.js'
import type { Account } from './protocol.js'

/** The last that was heard from a paid relay (MAEP v2 §7). Times are by this node's clock. */
export interface RelayToken {
  token?: string
  /** When to replace the token: halfway to its expiry. */
  renew_at?: number
  expires_at?: number
  quota_bytes: number
  quota_messages: number
  quota_until: number
  spent_bytes: number
  spent_messages: number
  /** Why a top-up that is due has not happened. */
  problem?: string
}

/** By the relay's peer id. */
export function relayTokens(store: Store): Table<RelayToken> {
  return new Table(store, 'relay_tokens', { sealed: true })
}

export function quotaFields({ balance, spent_bytes, spent_messages }: Account, now: number): RelayToken {
  const until = now + balance.seconds * SECOND
  return {
    quota_bytes: balance.bytes,
    quota_messages: balance.messages,
    quota_until: until,
    spent_bytes,
    spent_messages,
  }
}
