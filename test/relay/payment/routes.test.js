import assert from 'node:assert/strict'
import { decodePaymentRequiredHeader, decodePaymentResponseHeader } from '@x402/core/http'
import { PaymentRequiredV2Schema } from '@x402/core/schemas'
import { keyFileWith, Market, newAddress, newPeerId, PACK, postPayment, PRICE } from './market.js'

describe('the payment routes of a relay', () => {
  it('ask for a payment under x402 v2, and each sells a pack for one', async () => {
    const market = await Market.open({ facilitatorAuthFile: keyFileWith('Bearer secret') })
    const [peerId, wallet] = [newPeerId(), market.newWallet()]
    for (const path of ['/relay/reservations', '/relay/quota/topup']) {
      const asked = await postPayment(market.http + path, peerId)
      assert.equal(asked.status, 402)
      const required = PaymentRequiredV2Schema.parse(decodePaymentRequiredHeader(asked.headers.get('payment-required')))
      assert.equal(required.resource.url, market.http + path)
      assert.deepEqual([required.accepts[0].amount, required.accepts[0].payTo], [String(PRICE), market.payTo])

      const { status, headers, body } = await postPayment(market.http + path, peerId, await market.sign(wallet))
      assert.deepEqual([status, body.peer_id, body.pack], [200, peerId, PACK])
      assert.equal(decodePaymentResponseHeader(headers.get('payment-response')).payer, wallet.address)
      market.access.admit(peerId, body.token)
    }
    assert.equal(market.balanceOf(peerId).bytes, 2 * PACK.bytes)
    assert.ok(market.balanceOf(peerId).seconds > 1.9 * PACK.seconds)
    assert.equal(market.facilitator.fundsOf(market.payTo), 2n * PRICE)
    assert.ok(market.facilitator.requests.every(({ headers }) => headers.authorization === 'Bearer secret'))
  })

  it('credit a payment once, however often and however it is sent', async () => {
    const market = await Market.open()
    const [peerId, payment] = [newPeerId(), await market.sign()]
    // This facilitator would report a success for every copy.
    let first
    market.facilitator.aroundVerify = () => ({ isValid: true })
    market.facilitator.aroundSettle = (settle) => (first ??= settle())
    const answers = await Promise.all(Array.from({ length: 10 }, () => market.post(peerId, payment)))

    const respelt = structuredClone(payment)
    const { authorization } = respelt.payload
    authorization.from = authorization.from.toLowerCase()
    authorization.nonce = `0x${authorization.nonce.slice(2).toUpperCase()}`
    respelt.accepted.asset = respelt.accepted.asset.toLowerCase()
    answers.push(await market.post(peerId, respelt))
    await market.restart({ price: '0.5USDC' })
    answers.push(await postPayment(`${market.http}/relay/quota/topup`, peerId, payment))

    for (const { status, body } of answers) assert.deepEqual([status, body], [200, answers[0].body])
    assert.equal(market.facilitator.count('/settle'), 1)
    assert.equal(market.packsOf(peerId), 1)
  })

  it('give a payment to one peer id only, even in a race', async () => {
    const market = await Market.open()
    const [peers, payment] = [Array.from({ length: 5 }, newPeerId), await market.sign()]
    const answers = await Promise.all(peers.map((peerId) => market.post(peerId, payment)))
    assert.deepEqual(answers.map(({ status }) => status).sort(), [200, 409, 409, 409, 409])
    assert.match(answers.find(({ status }) => status === 409).body.error.data.details, /another peer id/)
    assert.deepEqual(peers.map((peerId) => market.packsOf(peerId)).sort(), [0, 0, 0, 0, 1])
  })

  it('say what is wrong with a payment, and settle none of them', async () => {
    const market = await Market.open()
    const [peerId, wallet, nowSec] = [newPeerId(), market.newWallet(), Math.floor(Date.now() / 1000)]
    const misdescribed = async (terms) => ({ ...(await market.sign(wallet, {}, terms)), accepted: market.terms })
    const cases = [
      ['wrong_amount', market.sign(wallet, {}, { amount: '9999' })],
      ['wrong_amount', market.sign(wallet, { value: '10001' })],
      ['wrong_asset', market.sign(wallet, {}, { asset: newAddress() })],
      ['wrong_network', market.sign(wallet, {}, { network: 'eip155:1' })],
      ['wrong_payee', market.sign(wallet, {}, { payTo: newAddress() })],
      ['wrong_payee', market.sign(wallet, { to: newAddress() })],
      ['wrong_scheme', market.sign(wallet, {}, { scheme: 'upto' })],
      ['expired', market.sign(wallet, { validBefore: String(nowSec - 1) })],
      ['not_yet_valid', market.sign(wallet, { validAfter: String(nowSec + 300) })],
      ['valid_too_long', market.sign(wallet, { validBefore: '9'.repeat(70) })],
      ['invalid_exact_evm_signature', market.sign(wallet, { from: newAddress() })],
      ['invalid_exact_evm_signature', misdescribed({ asset: newAddress() })],
      ['invalid_exact_evm_signature', misdescribed({ network: 'eip155:1' })],
      ['invalid_exact_evm_insufficient_balance', market.sign(market.newWallet(PRICE - 1n))],
    ]
    for (const [reason, payment] of cases) {
      const answer = await market.post(peerId, await payment)
      assert.deepEqual([answer.status, answer.symbol, answer.reason], [402, 'ERR_PAYMENT_REFUSED', reason])
      assert.ok(answer.headers.has('payment-required'))
    }
    const spentElsewhere = await market.sign(wallet)
    market.facilitator.cancel(spentElsewhere.payload.authorization)
    assert.equal((await market.post(peerId, spentElsewhere)).symbol, 'ERR_PAYMENT_SPENT')
    assert.deepEqual(
      [market.facilitator.count('/settle'), market.packsOf(peerId), await market.unknownCount()],
      [0, 0, 0],
    )
  })

  it('refuse malformed and oversized requests before the facilitator hears of them', async () => {
    const market = await Market.open()
    const good = await market.sign()
    const headers = [
      '%%%',
      btoa('null'),
      btoa('{'),
      'A'.repeat(12_004),
      { ...good, x402Version: 1 },
      { ...good, payload: {} },
    ]
    for (const header of headers) {
      const { status, body } = await market.post(newPeerId(), header)
      assert.equal(status, 400)
      assert.match(body.error.data.details, /PAYMENT-SIGNATURE/)
    }
    const rsaPeerId = 'QmYyQSo1c1Ym7orWxLYvCrM2EmxFTANf8wXmmE7DWjhx5N'
    for (const peerId of [undefined, 7, 'bob', rsaPeerId]) assert.equal((await market.post(peerId, good)).status, 400)
    assert.equal((await market.post('x'.repeat(2000), good)).status, 413)
    assert.deepEqual(market.facilitator.requests, [])
  })

  it('limit the rate of one client, and serve it again later', async () => {
    const market = await Market.open()
    const { now } = market.clock
    const frozen = now()
    market.clock.now = () => frozen
    const peerId = newPeerId()
    const answers = await Promise.all(Array.from({ length: 70 }, () => market.post(peerId)))
    const limited = answers.filter(({ status }) => status === 429)
    assert.ok(limited.length >= 10 && limited.every(({ headers }) => headers.has('retry-after')))
    market.clock.now = now
    market.clock.skip(5000)
    assert.equal((await market.post(peerId)).status, 402)
  })

  it('take no money when the relay has no room for the peer', async () => {
    const market = await Market.open({ limits: { mailboxes: 1 } })
    const resident = await market.startNode()
    await market.buyFor(resident.peerId)
    await market.clock.skipUntil(async () => (await market.relay.status()).counts.mailboxes === 1)
    const { status, body } = await market.post(newPeerId(), await market.sign())
    assert.equal(status, 503)
    assert.match(body.error.data.details, /no room/)
    await market.buyFor(resident.peerId)
    assert.equal(market.facilitator.transfers.length, 2)
  })
})
