import { redialDelayMs } from '../../../delivery/retry.js'
import { Chore } from '../../../runtime/chore.js'
import { Timer } from '../../../runtime/timer.js'
import type { Table } from '../../../store/table.js'
import { MaepError, messageOf } from '../../../wire/errors.js'
import { MINUTE, SECOND } from '../../../wire/limits.js'
import type { PaidRelay, Payer } from '../paid-relay.js'
import { budgetOf, walletOf, type BudgetParts } from './budget.js'
import { account, isLow, isUsedUp, RESERVATIONS_PATH, TOKEN_METHOD, TOP_UP_PATH, type Account } from './protocol.js'
import { quotaFields, relayTokens, type RelayToken } from './relay-tokens.js'

const MAX_RETRY_MS = MINUTE
/** So that a relay that refuses its own tokens cannot keep us asking. */
const MIN_TOKEN_INTERVAL_MS = 5 * SECOND

export function createPayer(parts: BudgetParts): Payer {
  const tokens = relayTokens(parts.store)
  return { attend: (relay) => new Attendant(relay, tokens, parts).start() }
}

/** Keeps a token presented, and the balance topped up, for as long as one connection lasts. */
class Attendant {
  private readonly round = new Chore(() => this.look())
  private readonly retry: Timer
  private failures = 0
  /** When a token was last presented on this connection. A stored one counts as long ago. */
  private presentedAt?: number
  /** A purchase may be open, from this connection or an earlier one. */
  private unfinished = true

  constructor(
    private readonly relay: PaidRelay,
    private readonly tokens: Table<RelayToken>,
    private readonly parts: BudgetParts,
  ) {
    this.retry = new Timer(parts.runtime, () => this.round.run())
  }

  start(): Promise<void> {
    const stopListening = this.relay.standingChanged.on(() => void this.round.run())
    this.relay.signal.addEventListener('abort', () => {
      stopListening()
      this.retry.clear()
    })
    return this.round.run()
  }

  /** It never rejects: trouble with paying must not cost the connection, which may still have a balance. */
  private async look(): Promise<void> {
    const { relay, retry } = this
    const { runtime } = this.parts
    try {
      const known = await this.keepToken(readAccount(relay.standing.account))
      const due = this.unfinished || isLow(known.balance, known.pack)
      if (due && !retry.pending) await this.topUp()
      else if (due) return
      this.failures = 0
      this.noteProblem(undefined)
    } catch (error) {
      if (relay.signal.aborted || runtime.signal.aborted) return
      if (!retry.pending) retry.set(runtime.jitter(Math.min(MAX_RETRY_MS, redialDelayMs(++this.failures))))
      runtime.run(() => this.noteProblem(messageOf(error)))
    }
  }

  private async keepToken(known: Account): Promise<Account> {
    const now = this.parts.runtime.now()
    const { token, renew_at: renewAt = 0 } = this.remember(known)
    if (isUsedUp(known.balance)) return known
    if (this.presentedAt === undefined && token !== undefined && renewAt > now) await this.present(token, 0)
    const refused = this.relay.standing.refusal?.symbol === 'ERR_TOKEN_INVALID'
    if (now - (this.presentedAt ?? 0) < MIN_TOKEN_INTERVAL_MS) return known
    return refused || renewAt <= now ? this.refresh() : known
  }

  private async topUp(): Promise<void> {
    const { relay, parts } = this
    const open = await budgetOf(parts).then(
      ({ spending }) => spending.openAt(relay.peerId),
      () => undefined,
    )
    this.unfinished = open?.refused === false
    // A standing may be half a minute old, and somebody else may have paid since.
    const before = readAccount(await relay.request(TOKEN_METHOD, {}))
    if (!this.unfinished && !isLow(before.balance, before.pack)) return
    const wallet = await walletOf(parts.settings)
    const budget = await budgetOf(parts)
    const { Buyer } = await import('./buyer.js')
    const isNew = isUsedUp(before.balance) && before.spent_bytes === 0
    this.unfinished = true
    await new Buyer({ ...parts, ...budget, relay, wallet }, isNew ? RESERVATIONS_PATH : TOP_UP_PATH).buy()
    this.unfinished = false
    const after = await this.refresh()
    // This makes the next purchase wait, or a relay that credits nothing would get the whole cap at once.
    if (isLow(after.balance, after.pack)) {
      throw new MaepError('ERR_PAYMENT_REQUIRED', 'The balance is still low after a payment.')
    }
  }

  /** Asks for the account as it is now, and presents the token that comes with it. */
  private async refresh(): Promise<Account> {
    const fresh = readAccount(await this.relay.request(TOKEN_METHOD, {}))
    this.remember(fresh)
    if (fresh.grant) await this.present(fresh.grant.token, this.parts.runtime.now())
    return fresh
  }

  private present(token: string, at: number): Promise<void> {
    this.presentedAt = at
    return this.relay.present(token)
  }

  private remember(heard: Account): RelayToken {
    const now = this.parts.runtime.now()
    const old = this.tokens.get(this.relay.peerId)
    const lifeMs = (heard.grant?.expires_in_sec ?? 0) * SECOND
    const token = heard.grant && { token: heard.grant.token, renew_at: now + lifeMs / 2, expires_at: now + lifeMs }
    const row = { ...old, ...quotaFields(heard, now), ...token }
    // An idle node hears its standing twice a minute, which is not worth a synced write.
    const isNews = token || old?.quota_bytes !== row.quota_bytes || old.quota_messages !== row.quota_messages
    if (isNews) this.tokens.put(this.relay.peerId, row)
    return row
  }

  private noteProblem(problem: string | undefined): void {
    const row = this.tokens.get(this.relay.peerId)
    if (problem === row?.problem) return
    if (problem !== undefined)
      this.parts.runtime.log.warn({ relay: this.relay.peerId, problem }, 'the relay is not paid')
    if (row) this.tokens.put(this.relay.peerId, { ...row, problem })
  }
}

function readAccount(value: unknown): Account {
  const { data } = account.safeParse(value)
  if (data) return data
  throw new MaepError(
    'ERR_UNSUPPORTED_PROTOCOL',
    'The relay describes its accounts in a way that this node cannot read.',
  )
}
