import { decodePaymentRequiredHeader, encodePaymentSignatureHeader } from '@x402/core/http'
import { MaepError } from '../../../wire/errors.js'
import { MINUTE, SECOND } from '../../../wire/limits.js'
import type { PaidRelay } from '../paid-relay.js'
import { formatAmount } from './amounts.js'
import type { Budget, BudgetParts } from './budget.js'
import {
  MAX_AUTHORIZATION_SEC,
  PURCHASE_METHOD,
  purchaseResponse,
  requirements,
  sameAddress,
  type PurchaseResponse,
  type Requirements,
  type SignedTransfer,
} from './protocol.js'
import type { Purchase } from './spending.js'
import type { Wallet } from './wallet.js'

/** The relay may wait for its facilitator twice. */
const PURCHASE_TIMEOUT_MS = MINUTE

export interface BuyerParts extends BudgetParts, Budget {
  relay: PaidRelay
  wallet: Wallet
}

/**
 * Buys one pack from a relay whose word it need not trust.
 *
 * A payment is on disk, and counts against the cap, before it is sent. It is sent again until the relay credits it or
 * says that it is spent. If it expires first, it is signed anew under the same nonce, which the chain takes only once.
 * So a relay that answers "refused" or "unknown" and cashes every signature still gets one price.
 */
export class Buyer {
  constructor(
    private readonly parts: BuyerParts,
    private readonly path: string,
  ) {}

  /** Resolves once the relay has credited a pack. */
  async buy(): Promise<void> {
    const { relay, spending, store, runtime } = this.parts
    const open = spending.openAt(relay.peerId)
    const terms = open && !open.refused ? open.terms : await this.askTerms()
    const transfer = await this.signed(terms, open)
    // No await between these: the next connection, or another relay, may be buying too.
    relay.signal.throwIfAborted()
    // A nonce is spent per wallet, so it is no guard against what an earlier wallet signed. That is written off.
    if (open && open.transfer.authorization.from !== transfer.authorization.from) spending.close(relay.peerId)
    this.assertWithinCap(terms.amount)
    spending.record(relay.peerId, { terms, transfer, refused: false })
    await store.committed()

    const response = await this.post(
      encodePaymentSignatureHeader({ x402Version: 2, accepted: terms, payload: transfer }),
    )
    const error = response.status === 200 ? undefined : errorOf(response)
    if (!error || error.symbol === 'ERR_PAYMENT_SPENT') spending.close(relay.peerId)
    else if (response.status === 402) spending.record(relay.peerId, { terms, transfer, refused: true })
    await store.committed()
    if (error) throw error
    runtime.log.info({ relay: relay.peerId, amount: terms.amount, asset: terms.asset }, 'paid the relay')
  }

  private async askTerms(): Promise<Requirements> {
    const { asset } = this.parts
    const response = await this.post()
    if (response.status !== 402) throw errorOf(response)
    const offered = offeredIn(response.required ?? '')
    const terms = offered.find((each) => each.network === asset.network && sameAddress(each.asset, asset.address))
    if (terms) return terms
    const wanted = offered[0] ? `${offered[0].asset} on ${offered[0].network}` : 'no EIP-3009 token under x402 v2'
    throw new MaepError(
      'ERR_PAYMENT_REFUSED',
      `The relay takes ${wanted}, and this node may pay only with ${asset.address} on ${asset.network}.`,
    )
  }

  private async signed(terms: Requirements, open: Purchase | undefined): Promise<SignedTransfer> {
    const { wallet, runtime } = this.parts
    const nowSec = Math.floor(runtime.now() / SECOND)
    if (open && Number(open.transfer.authorization.validBefore) > nowSec) {
      const unchanged = JSON.stringify(terms) === JSON.stringify(open.terms)
      if (!open.refused || (unchanged && open.transfer.authorization.from === wallet.address)) return open.transfer
    }
    const nonce = open?.transfer.authorization.nonce ?? `0x${runtime.random(32).toString('hex')}`
    return wallet.authorize(terms, nonce, nowSec + Math.min(terms.maxTimeoutSeconds, MAX_AUTHORIZATION_SEC))
  }

  private assertWithinCap(amount: string): void {
    const { relay, spending, cap, asset } = this.parts
    if (spending.exposureWith(relay.peerId, amount) <= cap) return
    const { spent, pending } = spending.summary
    const [price, used, limit] = [BigInt(amount), spent + pending, cap].map((each) => formatAmount(each, asset))
    throw new MaepError(
      'ERR_PAYMENT_REFUSED',
      `A pack costs ${price}, and ${used} of the cap of ${limit} is used. Raise payment_cap to go on.`,
    )
  }

  private async post(payment?: string): Promise<PurchaseResponse> {
    const answer = await this.parts.relay.request(PURCHASE_METHOD, { path: this.path, payment }, PURCHASE_TIMEOUT_MS)
    const { data } = purchaseResponse.safeParse(answer)
    if (data) return data
    throw new MaepError('ERR_UNSUPPORTED_PROTOCOL', 'The relay answered a purchase with something that is no response.')
  }
}

/** Whatever cannot be read is no offer. */
function offeredIn(header: string): Requirements[] {
  try {
    const { x402Version, accepts } = decodePaymentRequiredHeader(header)
    return x402Version === 2 ? accepts.flatMap((each) => requirements.safeParse(each).data ?? []) : []
  } catch {
    return []
  }
}

function errorOf({ status, body }: PurchaseResponse): MaepError {
  try {
    return MaepError.fromJSON((JSON.parse(body) as { error: unknown }).error)
  } catch {
    return new MaepError('ERR_PAYMENT_UNKNOWN', `The relay answered a purchase with status ${status}.`)
  }
}
