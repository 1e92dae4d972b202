import assert from 'node:assert/strict'
import { MINUTE } from '../../../dist/wire/limits.js'
import { maepd } from '../../support/processes.js'
import { eventually } from '../../support/waiting.js'
import { NEVER } from './json-server.js'
import { Market, newPeerId } from './market.js'

const gatewayError = () => new Response('Bad Gateway', { status: 502 })
const failure = (errorReason, transaction = '') => ({
  success: false,
  errorReason,
  transaction,
  network: 'eip155:84532',
})

/** Sends a payment whose settlement goes as `aroundSettle` says, while later checks get no answer. */
async function payIntoTheUnknown(market, aroundSettle) {
  const [peerId, wallet] = [newPeerId(), market.newWallet()]
  const payment = await market.sign(wallet)
  market.facilitator.aroundSettle = (settle) => {
    market.facilitator.aroundVerify = gatewayError
    return aroundSettle(settle)
  }
  const { status, symbol, headers, body } = await market.post(peerId, payment)
  assert.deepEqual([status, symbol, headers.has('payment-required')], [503, 'ERR_PAYMENT_UNKNOWN', false])
  assert.equal(market.packsOf(peerId), 0)
  return { peerId, wallet, payment, id: body.error.data.payment_id }
}

async function assertCreditedOnce(market, peerId, payment) {
  await market.clock.skipUntil(() => market.packsOf(peerId) > 0)
  assert.equal((await market.post(peerId, payment)).status, 200)
  assert.deepEqual(
    [market.packsOf(peerId), market.facilitator.transfers.length, await market.unknownCount()],
    [1, 1, 0],
  )
}

describe('a payment of unknown outcome', () => {
  const mishaps = {
    'settles and then fails': async (settle) => (await settle(), gatewayError()),
    'settles and answers nonsense': async (settle) => (await settle(), { success: 'perhaps' }),
    'settles and says that it is pending': async (settle) =>
      failure('settlement_pending', (await settle()).transaction),
    'fails before it settles': gatewayError,
    'has no gas': () => failure('invalid_exact_evm_transaction_failed'),
    'claims a success on another network': () => ({
      success: true,
      transaction: `0x${'1'.repeat(64)}`,
      network: 'eip155:1',
    }),
  }
  for (const [name, aroundSettle] of Object.entries(mishaps)) {
    it(`is credited once, with nobody asking, when the facilitator ${name}`, async () => {
      const market = await Market.open()
      const { peerId, payment } = await payIntoTheUnknown(market, aroundSettle)
      market.facilitator.behave()
      await assertCreditedOnce(market, peerId, payment)
    })
  }

  it('is what a time-out leaves, and meanwhile no second payment is taken', async () => {
    const market = await Market.open({ facilitatorTimeoutMs: 300 })
    const [peerId, wallet] = [newPeerId(), market.newWallet()]
    const payment = await market.sign(wallet)
    market.facilitator.aroundSettle = async (settle) => {
      market.facilitator.aroundVerify = gatewayError
      await settle()
      return NEVER
    }
    // On a busy machine the verification may time out too, which takes nothing.
    await eventually(async () => (await market.post(peerId, payment)).symbol === 'ERR_PAYMENT_UNKNOWN')
    assert.equal((await market.post(peerId, payment)).symbol, 'ERR_PAYMENT_UNKNOWN')
    assert.equal((await market.post(peerId, await market.sign(wallet))).symbol, 'ERR_PAYMENT_PENDING')
    assert.equal((await market.post(newPeerId(), payment)).symbol, 'ERR_PAYMENT_SPENT')
    await eventually(() => market.facilitator.transfers.length === 1)
    market.facilitator.behave()
    await assertCreditedOnce(market, peerId, payment)
  })

  it('is credited after a restart that came between its settlement and its credit, on the terms of its day', async () => {
    const market = await Market.open()
    const [peerId, payment] = [newPeerId(), await market.sign()]
    market.facilitator.aroundSettle = async (settle) => (await settle(), NEVER)
    const cutOff = assert.rejects(market.post(peerId, payment))
    await eventually(() => market.facilitator.transfers.length === 1)
    await market.restart({ price: '1USDC' })
    await cutOff
    await assertCreditedOnce(market, peerId, payment)
  })

  it('is credited once the disk writes again, if it filled up during the settlement', async () => {
    const market = await Market.open()
    const [peerId, payment] = [newPeerId(), await market.sign()]
    market.facilitator.aroundSettle = async (settle) => {
      const answer = await settle()
      const { disk } = market.store
      disk.write = () => (delete disk.write, Promise.reject(new Error('No space left on device')))
      return answer
    }
    assert.equal((await market.post(peerId, payment)).symbol, 'ERR_PAYMENT_UNKNOWN')
    await assertCreditedOnce(market, peerId, payment)
  })

  it('is one of at most 16 from a wallet', async () => {
    const market = await Market.open()
    const wallet = market.newWallet()
    market.facilitator.aroundSettle = gatewayError
    const pay = async () => (await market.post(newPeerId(), await market.sign(wallet))).symbol
    const symbols = await Promise.all(Array.from({ length: 18 }, pay))
    assert.equal(symbols.filter((symbol) => symbol === 'ERR_PAYMENT_UNAVAILABLE').length, 2)
    assert.equal(await market.unknownCount(), 16)
  })

  it('is decided by signing it again under the same nonce, when an outage has outlasted it', async () => {
    for (const aroundSettle of [gatewayError, mishaps['settles and then fails']]) {
      const market = await Market.open()
      const { peerId, wallet, payment } = await payIntoTheUnknown(market, aroundSettle)
      market.clock.skip(11 * MINUTE)
      market.facilitator.behave()
      assert.equal((await market.post(peerId, payment)).symbol, 'ERR_PAYMENT_UNKNOWN')
      const { nonce } = payment.payload.authorization
      assert.equal((await market.post(peerId, await market.sign(wallet, { nonce, value: '1' }))).reason, 'wrong_amount')
      assert.equal((await market.post(peerId, await market.sign(wallet, { nonce }))).status, 200)
      await assertCreditedOnce(market, peerId, payment)
    }
  })

  it('is not credited because its payer cancelled it between verification and settlement', async () => {
    const market = await Market.open()
    const { facilitator } = market
    const { peerId } = await payIntoTheUnknown(market, (settle) => {
      facilitator.cancel(facilitator.requests[0].authorization)
      return settle()
    })
    facilitator.behave()
    const verified = facilitator.count('/verify')
    await market.clock.skipUntil(() => facilitator.count('/verify') >= verified + 2)
    assert.deepEqual([market.packsOf(peerId), await market.unknownCount()], [0, 1])
  })

  it('is not what a plain refusal to settle leaves, nor a facilitator that is down from the start', async () => {
    const market = await Market.open()
    const [peerId, payment] = [newPeerId(), await market.sign()]
    market.facilitator.aroundVerify = gatewayError
    assert.equal((await market.post(peerId, payment)).symbol, 'ERR_PAYMENT_UNAVAILABLE')
    market.facilitator.behave()
    market.facilitator.aroundSettle = () => Response.json(failure('insufficient_funds'), { status: 400 })
    const { status, reason } = await market.post(peerId, payment)
    assert.deepEqual([status, reason, await market.unknownCount()], [402, 'insufficient_funds', 0])
    market.facilitator.behave()
    assert.equal((await market.post(peerId, payment)).status, 200)
  })

  it('is shown to the operator, who can credit it, or void it once it has expired', async () => {
    const market = await Market.open()
    const payments = (...args) => maepd(['--home', market.home, 'relay', 'payments', ...args])
    const paid = await payIntoTheUnknown(market, mishaps['settles and then fails'])
    market.facilitator.behave()
    market.facilitator.aroundVerify = (verify) =>
      market.facilitator.requests.at(-1).authorization.from === paid.wallet.address ? gatewayError() : verify()
    const unpaid = await payIntoTheUnknown(market, () => failure('\u001b[2Jodd'))

    const [listed, early, mistyped] = await Promise.all([
      payments(),
      payments('void', unpaid.id),
      payments('credit', 'f'.repeat(32)),
    ])
    for (const { id, payment } of [paid, unpaid]) {
      assert.ok(listed.stdout.includes(id) && listed.stdout.includes(payment.payload.authorization.nonce))
    }
    assert.ok(!listed.stdout.includes('\u001b'))
    assert.match(early.stderr, /can still be settled/)
    assert.match(mistyped.stderr, /No unknown payment has that id/)
    assert.equal((await fetch(`${market.http}/payments/${paid.id}/credit`, { method: 'POST' })).status, 404)

    market.clock.skip(11 * MINUTE)
    const codes = await Promise.all([
      payments('credit', paid.id),
      payments('credit', paid.id),
      payments('void', unpaid.id),
    ])
    assert.deepEqual(codes.map(({ code }) => code).sort(), [0, 0, 1])
    await assertCreditedOnce(market, paid.peerId, paid.payment)
    assert.equal(market.packsOf(unpaid.peerId), 0)
    const credited = JSON.parse((await payments('--credited', '--json')).stdout).payments
    assert.deepEqual(
      credited.map(({ id, evidence }) => [id, evidence]),
      [[paid.id, 'operator']],
    )
  })
})
