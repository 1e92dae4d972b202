import { InvalidArgumentError, type Command } from 'commander'
import type { ResultOf } from '../../api/table.js'
import type { PaymentRecord } from '../../relay/payment/operator-routes.js'
import { MaepError } from '../../wire/errors.js'
import { DAY, HOUR, KIB, MINUTE, SECOND } from '../../wire/limits.js'
import type { Context } from '../context.js'
import { askRelay } from '../relay-operator.js'
import { columns, counted, printable, shortTime } from '../terminal.js'

type Quota = ResultOf<'relay.quota'>
type Money = (amount: string) => string

/** `relay` is the `maepd relay` command. `quota` is for a node's user, and `payments` for a relay's operator. */
export function addRelayQuotaCommands(relay: Command, context: Context): void {
  relay
    .command('quota')
    .description("show this node's balance at its paid relays, and what it has spent")
    .action(async () => {
      const { formatAmount } = await import('../../transports/mailbox/payment/amounts.js')
      await context.show('relay.quota', {}, (quota) =>
        describeQuota(quota, (amount) => formatAmount(BigInt(amount), quota.spending ?? {})),
      )
    })

  const payments = relay.command('payments').description('see and decide the payments of the relay in this home')
  payments
    .command('list', { isDefault: true })
    .description('list the payments whose outcome is unknown')
    .option('--credited', 'list those that were credited instead')
    .action(async ({ credited }: { credited?: true }) => {
      const found = credited ? await allCredited(context) : await page(context, 'unknown')
      found.sort((a, b) => a.received_at.localeCompare(b.received_at))
      const none = credited ? 'No payment has been credited.' : 'No payment is unknown.'
      await context.print({ payments: found }, () => found.map(describePayment).join('\n\n') || none)
    })

  const decisions = { credit: 'the money arrived: give its peer the pack', void: 'the money never moved: forget it' }
  for (const [outcome, description] of Object.entries(decisions)) {
    payments
      .command(outcome)
      .description(description)
      .argument('<id>', 'an unknown payment', paymentId)
      .action(async (id: string) => {
        const answer = (await ask(context, 'POST', `${id}/${outcome}`)) as { state: string }
        await context.print(answer, ({ state }) => `The payment is ${state}.`)
      })
  }
}

function paymentId(text: string): string {
  if (/^[0-9a-f]{32}$/.test(text)) return text
  throw new InvalidArgumentError('Give the 32 hex digits that "maepd relay payments" shows.')
}

async function ask({ home }: Context, method: 'GET' | 'POST', path: string): Promise<unknown> {
  const { access } = (await askRelay(home, 'GET', '/status')) as { access: string }
  if (access === 'paid') return askRelay(home, method, `/payments/${path}`)
  throw new MaepError('ERR_CONFIG', 'This relay runs without --price, so it takes no payments.')
}

async function page(context: Context, path: string): Promise<PaymentRecord[]> {
  return ((await ask(context, 'GET', path)) as { payments: PaymentRecord[] }).payments
}

async function allCredited(context: Context): Promise<PaymentRecord[]> {
  const all: PaymentRecord[] = []
  for (;;) {
    const more = await page(context, `credited?after=${all.at(-1)?.id ?? ''}`)
    if (more.length === 0) return all
    all.push(...more)
  }
}

function describePayment(payment: PaymentRecord): string {
  return columns([
    ['payment', payment.id],
    ['peer', payment.peer_id],
    ['amount', `${payment.amount} of ${payment.asset} on ${payment.network}`],
    ['payer', payment.payer],
    ['nonce', payment.nonce],
    ['received', shortTime(payment.received_at)],
    ['expires', payment.expires_at && shortTime(payment.expires_at)],
    ['unknown', payment.reason],
    ['evidence', payment.evidence],
    ['transaction', payment.transaction],
  ])
}

function describeQuota({ relays, spending, wallet, cannot_pay }: Quota, money: Money): string {
  const blocks = relays.map(({ peer_id, state, balance, spent_bytes, spent_messages, problem }) =>
    columns([
      ['relay', `${peer_id} (${state})`],
      ['left', `${bytes(balance.bytes)}, ${counted(balance.messages, 'message')}, ${duration(balance.seconds)}`],
      ['used', `${bytes(spent_bytes)}, ${counted(spent_messages, 'message')}`],
      ['problem', problem === cannot_pay ? undefined : problem],
    ]),
  )
  if (blocks.length === 0) blocks.push('No relay of this node is known to charge.')
  if (spending) blocks.push(describeSpending(spending, wallet, money))
  if (cannot_pay !== undefined) blocks.push(printable(cannot_pay))
  return blocks.join('\n\n')
}

function describeSpending(spending: NonNullable<Quota['spending']>, wallet: string | undefined, money: Money): string {
  return columns([
    ['wallet', wallet],
    ['asset', `${spending.asset} on ${spending.network}`],
    ['cap', money(spending.cap) + (spending.cap_days ? ` in ${counted(spending.cap_days, 'day')}` : '')],
    ['spent', money(spending.spent)],
    ['pending', spending.pending === '0' ? undefined : money(spending.pending)],
    ['remaining', money(spending.remaining)],
    ['all time', `${money(spending.total_spent)} in ${counted(spending.payments, 'payment')}`],
  ])
}

function bytes(count: number): string {
  const power = [4, 3, 2, 1].find((each) => count >= KIB ** each)
  return power ? `${(count / KIB ** power).toFixed(1)} ${'KMGT'[power - 1]}iB` : counted(count, 'byte')
}

function duration(seconds: number): string {
  const units = Object.entries({ day: DAY, hour: HOUR, minute: MINUTE })
  const [name, unitMs] = units.find(([, each]) => seconds * SECOND >= 2 * each) ?? ['second', SECOND]
  return counted(Math.floor((seconds * SECOND) / unitMs), name)
}
