// A paid relay in this process, and those who pay it.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { mkdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { decodePaymentRequiredHeader, encodePaymentSignatureHeader } from '@x402/core/http'
import { authorizationTypes } from '@x402/evm'
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts'
import { peerIdOf } from '../../../dist/contacts/peer-id.js'
import { ed25519KeyPair } from '../../../dist/crypto/primitives.js'
import { socketPath } from '../../../dist/node/home.js'
import { relayFolder } from '../../../dist/relay/paths.js'
import { paidAccess } from '../../../dist/relay/payment/paid-access.js'
import { startRelay } from '../../../dist/relay/relay.js'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { defer, temporaryFolder } from '../../support/cleanup.js'
import { LOOPBACK, startNode } from '../../support/nodes.js'
import { LoopbackFacilitator } from './loopback-facilitator.js'

export const PRICE = 10_000n
export const PACK = { bytes: 200_000, messages: 20, seconds: 86_400 }
export const NETWORK = 'eip155:84532'

export const newPeerId = () => peerIdOf(ed25519KeyPair(randomBytes(32)).publicKey)
export const newAddress = () => privateKeyToAccount(generatePrivateKey()).address

export function keyFileWith(text, mode = 0o600) {
  const path = join(temporaryFolder(), 'wallet.key')
  writeFileSync(path, `${text}\n`, { mode })
  return path
}

/** An x402 payment for `terms`, as the value of its header. `changes` go into the authorization. */
export async function signPayment(account, terms, { now = Date.now(), ...changes } = {}) {
  const authorization = {
    from: account.address,
    to: terms.payTo,
    value: terms.amount,
    validAfter: '0',
    validBefore: String(Math.floor(now / 1000) + terms.maxTimeoutSeconds),
    nonce: `0x${randomBytes(32).toString('hex')}`,
    ...changes,
  }
  const signature = await account.signTypedData({
    domain: { ...terms.extra, chainId: Number(terms.network.split(':')[1]), verifyingContract: terms.asset },
    types: authorizationTypes,
    primaryType: 'TransferWithAuthorization',
    message: authorization,
  })
  return { x402Version: 2, accepted: terms, payload: { authorization, signature } }
}

/** Gives {status, headers, body}, and for a refusal `symbol` and `reason`. */
export async function postPayment(url, peerId, payment) {
  const header = typeof payment === 'object' ? encodePaymentSignatureHeader(payment) : payment
  const response = await fetch(url, {
    method: 'POST',
    headers: header === undefined ? {} : { 'payment-signature': header },
    body: JSON.stringify({ peer_id: peerId }),
  })
  const body = await response.json()
  return {
    status: response.status,
    headers: response.headers,
    body,
    symbol: body.error?.message,
    reason: body.error?.data.reason,
  }
}

export async function termsAt(url) {
  const { headers } = await postPayment(url, newPeerId())
  return decodePaymentRequiredHeader(headers.get('payment-required')).accepts[0]
}

export class Market {
  home = temporaryFolder()
  payTo = newAddress()
  logs = []

  /** With `beside`, it is a second relay with the same clock and facilitator. */
  static async open({ beside, ...options } = {}) {
    const market = new Market()
    market.clock = beside?.clock ?? new AdjustableClock()
    market.facilitator = beside?.facilitator ?? (await LoopbackFacilitator.start(market.clock))
    mkdirSync(relayFolder(market.home), { mode: 0o700 })
    defer(async () => {
      await market.relay?.stop()
      assert.deepEqual(
        market.logs.filter(({ level }) => level === 'error'),
        [],
      )
    })
    await market.restart(options)
    return market
  }

  /** A settlement that is under way is abandoned, which leaves on disk what a crash would. */
  async restart({ limits, ...changes } = {}) {
    await this.relay?.stop()
    const defaults = { price: '0.01USDC', payTo: this.payTo, facilitator: this.facilitator.url, pack: PACK }
    const log = (level) => (fields, message) => void this.logs.push({ level, message, ...fields })
    this.relay = await startRelay({
      folder: relayFolder(this.home),
      operatorSocket: socketPath(relayFolder(this.home)),
      listen: [LOOPBACK],
      http: { host: '127.0.0.1', port: 0 },
      limits,
      clock: this.clock,
      logger: { debug: log('debug'), info: log('info'), warn: log('warn'), error: log('error') },
      access: async (parts) => {
        this.store = parts.store
        return (this.access = await paidAccess(parts, { ...defaults, ...changes }))
      },
    })
    const { addresses, http } = await this.relay.status()
    Object.assign(this, { address: addresses[0], http, url: `${http}/relay/reservations` })
    this.terms = await termsAt(this.url)
  }

  newWallet(funds = 100n * PRICE) {
    const key = generatePrivateKey()
    const account = privateKeyToAccount(key)
    this.facilitator.fund(account.address, funds)
    return Object.assign(account, { key })
  }

  sign(wallet = this.newWallet(), changes = {}, terms = {}) {
    return signPayment(wallet, { ...this.terms, ...terms }, { now: this.clock.now(), ...changes })
  }

  post(peerId, payment) {
    return postPayment(this.url, peerId, payment)
  }

  async buyFor(peerId) {
    const { status, body } = await this.post(peerId, await this.sign())
    assert.equal(status, 200, JSON.stringify(body))
    return body
  }

  balanceOf(peerId) {
    return this.access.standing(peerId).balance
  }

  /** How many packs a peer has been given, going by its messages. */
  packsOf(peerId) {
    const { balance, spent_messages, pack } = this.access.standing(peerId)
    return (balance.messages + spent_messages) / pack.messages
  }

  async unknownCount() {
    return (await this.relay.status()).counts.payments_unknown
  }

  /** The settings of a node that may spend the price of so many packs. */
  allowance(packs, wallet = this.newWallet()) {
    const payment_cap = String(BigInt(packs) * PRICE)
    return { payment_cap, payment_network: NETWORK, payment_asset: 'USDC', payment_key_file: keyFileWith(wallet.key) }
  }

  /** A node that can be reached only through this relay. */
  startNode(config, options) {
    return startNode({ listen: [], relays: [this.address], clock: this.clock, config, ...options })
  }
}
