import { peerIdFromString } from '@libp2p/peer-id'
import { encodePaymentRequiredHeader, encodePaymentResponseHeader } from '@x402/core/http'
import type { PaymentRequired } from '@x402/core/types'
import { Hono, type Context } from 'hono'
import { bodyLimit } from 'hono/body-limit'
import type { ContentfulStatusCode } from 'hono/utils/http-status'
import { RateLimit } from '../../runtime/rate-limit.js'
import type { Runtime } from '../../runtime/runtime.js'
import {
  PAYMENT_REQUIRED_HEADER,
  PAYMENT_RESPONSE_HEADER,
  PAYMENT_SIGNATURE_HEADER,
  RESERVATIONS_PATH,
  TOP_UP_PATH,
} from '../../transports/mailbox/payment/protocol.js'
import { isRecord, MaepError } from '../../wire/errors.js'
import { formatTime } from '../../wire/fields.js'
import { KIB, SECOND } from '../../wire/limits.js'
import type { Cashier } from './cashier.js'
import type { Offer } from './options.js'
import { readPayment } from './payment.js'
import { TOKEN_LIFETIME_MS, type Tokens } from './tokens.js'

const MAX_BODY_BYTES = KIB
const RATE_PER_CLIENT = { burst: 60, refillMs: SECOND / 2 }
/** Peer ids cost nothing and a payment may cost a call to the facilitator, so there is a bound on them all as well. */
const RATE_OF_PAYMENTS = { burst: 500, refillMs: SECOND / 50 }
const RETRY_AFTER_SEC = '5'

/** An unknown outcome is never 402, which tells a stock client to pay, nor 2xx, which tells it that it has been served. */
const STATUSES: Record<string, ContentfulStatusCode> = {
  ERR_INVALID_PARAMS: 400,
  ERR_PAYMENT_REQUIRED: 402,
  ERR_PAYMENT_REFUSED: 402,
  ERR_PAYMENT_SPENT: 409,
  ERR_PAYMENT_PENDING: 409,
  ERR_PAYLOAD_TOO_LARGE: 413,
  ERR_RATE_LIMITED: 429,
  ERR_PAYMENT_UNKNOWN: 503,
  ERR_PAYMENT_UNAVAILABLE: 503,
  ERR_STORAGE: 503,
  ERR_CLOSED: 503,
}

/** A request comes from Node's HTTP server, or from a peer's session. */
interface Env {
  Bindings: { incoming?: { socket: { remoteAddress?: string } }; sessionPeerId?: string }
}

interface Parts {
  runtime: Runtime
  offer: Offer
  cashier: Cashier
  tokens: Tokens
}

/** Both routes sell the same pack, so that a client that is wrong about having a reservation loses nothing. */
export function paymentRoutes({ runtime, offer, cashier, tokens }: Parts): Hono<Env> {
  const perClient = new RateLimit(runtime.clock, RATE_PER_CLIENT)
  const payments = new RateLimit(runtime.clock, RATE_OF_PAYMENTS)
  const tooMany = (): MaepError => new MaepError('ERR_RATE_LIMITED', 'Too many requests. Try again in a few seconds.')

  const sell = async (c: Context<Env>): Promise<Response> => {
    const peerId = await namedPeer(c)
    const header = c.req.header(PAYMENT_SIGNATURE_HEADER)
    if (header === undefined) throw new MaepError('ERR_PAYMENT_REQUIRED', `A pack costs ${offer.price}.`)
    const payment = readPayment(header)
    if (!payments.take('all')) throw tooMany()
    const { id, pack, payer, terms, creditedAt, transaction = '' } = await cashier.accept(peerId, payment)
    const expiresAt = creditedAt + TOKEN_LIFETIME_MS
    const token = tokens.issue(peerId, expiresAt)
    c.header(
      PAYMENT_RESPONSE_HEADER,
      encodePaymentResponseHeader({ success: true, transaction, network: terms.network, payer }),
    )
    // No balance here: a settled payment is public on the chain, so anybody can send it again.
    return c.json({ peer_id: peerId, payment_id: id, token, expires_at: formatTime(expiresAt), pack })
  }

  const refuse = (thrown: unknown, c: Context<Env>): Response => {
    let error = MaepError.from(thrown)
    const status = STATUSES[error.symbol] ?? 500
    if (status === 500) runtime.log.error({ err: thrown }, 'a payment request failed')
    if (status === 500 || error.symbol === 'ERR_STORAGE') {
      error = new MaepError('ERR_PAYMENT_UNKNOWN', 'The relay has a fault. Send the same payment again later.')
    }
    if (status === 429 || status === 503) c.header('Retry-After', RETRY_AFTER_SEC)
    if (status !== 402) return c.json({ error: error.toJSON() }, status)
    const { bytes, messages, seconds } = offer.pack
    const description = `MAEP relay service: ${bytes} bytes and ${messages} messages, for ${seconds} seconds`
    const required: PaymentRequired = {
      x402Version: 2,
      error: error.details,
      resource: { url: c.req.url, description, mimeType: 'application/json' },
      accepts: [offer.terms],
    }
    c.header(PAYMENT_REQUIRED_HEADER, encodePaymentRequiredHeader(required))
    return c.json({ error: error.toJSON(), pack: offer.pack }, status)
  }

  const onError = (): never => {
    throw new MaepError('ERR_PAYLOAD_TOO_LARGE', `The body has more than ${MAX_BODY_BYTES} bytes.`)
  }

  return new Hono<Env>().onError(refuse).on(
    'POST',
    [RESERVATIONS_PATH, TOP_UP_PATH],
    (c, next) => {
      c.header('Cache-Control', 'no-store')
      if (!perClient.take(c.env.sessionPeerId ?? c.env.incoming?.socket.remoteAddress ?? '')) throw tooMany()
      return next()
    },
    bodyLimit({ maxSize: MAX_BODY_BYTES, onError }),
    sell,
  )
}

/** In its one spelling, and of a kind that can open a session: a pack for any other would be money lost. */
async function namedPeer(c: Context<Env>): Promise<string> {
  try {
    const body: unknown = await c.req.json()
    const peerId = isRecord(body) && typeof body.peer_id === 'string' && peerIdFromString(body.peer_id)
    if (peerId && peerId.type === 'Ed25519') return peerId.toString()
  } catch {
    // The sentence below covers it.
  }
  throw new MaepError('ERR_INVALID_PARAMS', 'The body must be {"peer_id": "12D3KooW..."}, as "maepd id" prints it.')
}
