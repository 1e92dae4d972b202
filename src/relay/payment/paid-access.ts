// The one place that wires the parts of a paid relay together.
import { Hono } from 'hono'
import { Signal } from '../../runtime/signal.js'
import {
  isLow,
  isUsedUp,
  PAYMENT_REQUIRED_HEADER,
  PAYMENT_SIGNATURE_HEADER,
  PURCHASE_METHOD,
  purchaseRequest,
  TOKEN_METHOD,
  type Account,
  type PurchaseResponse,
} from '../../transports/mailbox/payment/protocol.js'
import { MaepError } from '../../wire/errors.js'
import type { Fields } from '../../wire/fields.js'
import { SECOND } from '../../wire/limits.js'
import type { Access, AccessParts } from '../access.js'
import { Balances } from './balances.js'
import { Cashier } from './cashier.js'
import { Facilitator } from './facilitator.js'
import { Ledger } from './ledger.js'
import { operatorRoutes } from './operator-routes.js'
import { checkedUrl, facilitatorSettingsOf, offerOf, type PaymentOptions } from './options.js'
import { paymentRoutes } from './routes.js'
import { TOKEN_LIFETIME_MS, Tokens } from './tokens.js'

/** Serves the peers that have a balance, and sells balances under x402. */
export async function paidAccess(parts: AccessParts, options: PaymentOptions): Promise<Access> {
  const { store, runtime, schedule, identity, hasRoomFor } = parts
  const offer = await offerOf(options)
  const facilitator = new Facilitator(await facilitatorSettingsOf(options))
  const rpcUrl = options.chainRpc ? checkedUrl(options.chainRpc, "The chain's RPC") : undefined
  const chain = rpcUrl === undefined ? undefined : new (await import('./chain.js')).Chain(rpcUrl)
  const ledger = new Ledger(store)
  await ledger.load()
  const changed = new Signal<[peerId: string]>()
  const planEnd = schedule.task('end a quota', (peerId) => changed.emit(peerId))
  const balances = new Balances(store, runtime, planEnd)
  const tokens = new Tokens(store, runtime)
  const cashier = new Cashier({ store, runtime, offer, ledger, balances, facilitator, chain, hasRoomFor })
  const routes = paymentRoutes({ runtime, offer, cashier, tokens })
  balances.credited.on((peerId) => changed.emit(peerId))
  await store.committed()
  cashier.start()
  const { network, asset, payTo } = offer.terms
  runtime.log.info({ price: offer.price, network, asset, payTo, pack: offer.pack }, 'the relay charges')

  const standing = (peerId: string): Account => {
    const { spentBytes, spentMessages } = balances.of(peerId)
    return { balance: balances.left(peerId), spent_bytes: spentBytes, spent_messages: spentMessages, pack: offer.pack }
  }

  const level = (peerId: string): 'used up' | 'low' | 'enough' => {
    const left = balances.left(peerId)
    return isUsedUp(left) ? 'used up' : isLow(left, offer.pack) ? 'low' : 'enough'
  }

  const withToken = (peerId: string): Account => {
    if (!balances.inCredit(peerId)) return standing(peerId)
    const token = tokens.issue(peerId, runtime.now() + TOKEN_LIFETIME_MS)
    return { ...standing(peerId), grant: { token, expires_in_sec: TOKEN_LIFETIME_MS / SECOND } }
  }

  const purchase = async (peerId: string, params: Fields): Promise<PurchaseResponse> => {
    const { data } = purchaseRequest.safeParse(params.source)
    if (!data)
      throw new MaepError('ERR_INVALID_PARAMS', 'Expected the path of a payment route, and a payment in base64.')
    const headers = data.payment === undefined ? undefined : { [PAYMENT_SIGNATURE_HEADER]: data.payment }
    const request = { method: 'POST', headers, body: JSON.stringify({ peer_id: peerId }) }
    const url = `http://${identity.peerId}.invalid${data.path}`
    const response = await routes.request(url, request, { sessionPeerId: peerId })
    const required = response.headers.get(PAYMENT_REQUIRED_HEADER) ?? undefined
    return { status: response.status, required, body: await response.text() }
  }

  return {
    mode: 'paid',
    changed,
    standing,
    admit(peerId, token) {
      if (token !== undefined) tokens.check(token, peerId)
      if (!balances.inCredit(peerId)) {
        const why = `The relay charges ${offer.price} a pack, and this node has no quota left. See "maepd relay quota".`
        throw new MaepError('ERR_PAYMENT_REQUIRED', why)
      }
      if (token !== undefined) return
      throw new MaepError('ERR_TOKEN_INVALID', 'The relay wants a quota token.', { data: { reason: 'missing' } })
    },
    serves: (peerId) => balances.inCredit(peerId),
    charge: (peerId, { bytes, messages }) =>
      runtime.run(() => {
        const before = level(peerId)
        balances.charge(peerId, bytes, messages)
        if (level(peerId) !== before) changed.emit(peerId)
      }),
    methods: new Map<string, (peerId: string, params: Fields) => object | Promise<object>>([
      [TOKEN_METHOD, withToken],
      [PURCHASE_METHOD, purchase],
    ]),
    routes: new Hono().route('/', routes),
    operatorRoutes: operatorRoutes(ledger, cashier),
    counts: () =>
      Promise.resolve({
        payments_credited_total: ledger.count('credited'),
        payments_void_total: ledger.count('void'),
        payments_unknown: ledger.allOpen().length,
      }),
    stop: () => balances.writeUsage(),
  }
}
