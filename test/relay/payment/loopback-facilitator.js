// An x402 facilitator with a token ledger in memory. It checks real EIP-712 signatures, and misbehaves on request.
import { randomBytes } from 'node:crypto'
import { authorizationTypes } from '@x402/evm'
import { verifyTypedData } from 'viem'
import { serveJson } from './json-server.js'

export class LoopbackFacilitator {
  /** Every transfer that has moved money. */
  transfers = []
  /** Every request, as {path, authorization, headers}. */
  requests = []
  /** Each is given the function that does the honest thing, and gives the answer. */
  aroundVerify = (verify) => verify()
  aroundSettle = (settle) => settle()
  #funds = new Map()
  #spentNonces = new Set()

  static async start(clock = Date) {
    const facilitator = Object.assign(new LoopbackFacilitator(), { clock })
    facilitator.url = await serveJson((path, { paymentPayload: { payload }, paymentRequirements: terms }, headers) => {
      facilitator.requests.push({ path, authorization: payload.authorization, headers })
      return path === '/verify'
        ? facilitator.aroundVerify(() => facilitator.#verify(payload, terms))
        : facilitator.aroundSettle(() => facilitator.#settle(payload, terms))
    })
    return facilitator
  }

  behave() {
    this.aroundVerify = this.aroundSettle = (honestly) => honestly()
  }

  count(path) {
    return this.requests.filter((request) => request.path === path).length
  }

  fund(address, amount) {
    this.#funds.set(address.toLowerCase(), this.fundsOf(address) + BigInt(amount))
  }

  fundsOf(address) {
    return this.#funds.get(address.toLowerCase()) ?? 0n
  }

  cancel({ from, nonce }) {
    this.#spentNonces.add((from + nonce).toLowerCase())
  }

  async #verify(payload, terms) {
    const invalidReason = this.#objection(payload.authorization, terms, await isSigned(payload, terms))
    return { isValid: !invalidReason, invalidReason, payer: payload.authorization.from }
  }

  async #settle(payload, terms) {
    const { from, to, value } = payload.authorization
    const signed = await isSigned(payload, terms)
    const errorReason = this.#objection(payload.authorization, terms, signed)
    if (errorReason) return { success: false, errorReason, transaction: '', network: terms.network, payer: from }
    this.cancel(payload.authorization)
    this.fund(from, -BigInt(value))
    this.fund(to, value)
    this.transfers.push(payload.authorization)
    return { success: true, transaction: `0x${randomBytes(32).toString('hex')}`, network: terms.network, payer: from }
  }

  /** The reasons, and their order, are those of the official facilitator. */
  #objection({ from, to, value, validBefore, nonce }, terms, signed) {
    if (!signed) return 'invalid_exact_evm_signature'
    if (to.toLowerCase() !== terms.payTo.toLowerCase()) return 'invalid_exact_evm_recipient_mismatch'
    if (Number(validBefore) * 1000 <= this.clock.now()) return 'invalid_exact_evm_payload_authorization_valid_before'
    if (value !== terms.amount) return 'invalid_exact_evm_payload_authorization_value_mismatch'
    if (this.#spentNonces.has((from + nonce).toLowerCase())) return 'invalid_exact_evm_nonce_already_used'
    if (this.fundsOf(from) < BigInt(value)) return 'invalid_exact_evm_insufficient_balance'
  }
}

function isSigned({ authorization, signature }, { network, asset, extra }) {
  return verifyTypedData({
    address: authorization.from,
    domain: { ...extra, chainId: Number(network.split(':')[1]), verifyingContract: asset },
    types: authorizationTypes,
    primaryType: 'TransferWithAuthorization',
    message: authorization,
    signature,
  }).catch(() => false)
}
