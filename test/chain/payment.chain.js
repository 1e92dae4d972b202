// Real `maepd` processes pay each other on a local chain, through the official facilitator code.
import assert from 'node:assert/strict'
import { ExactEvmScheme } from '@x402/evm/exact/client'
import { decodePaymentResponseHeader, wrapFetchWithPaymentFromConfig } from '@x402/fetch'
import { parseSignature } from 'viem'
import { NEVER } from '../relay/payment/json-server.js'
import { keyFileWith, newAddress, newPeerId, postPayment, signPayment, termsAt } from '../relay/payment/market.js'
import { temporaryFolder } from '../support/cleanup.js'
import { LOOPBACK } from '../support/nodes.js'
import { firstJsonLine, maepd, spawnMaepd, startDaemon } from '../support/processes.js'
import { eventually } from '../support/waiting.js'
import { DOMAIN, NETWORK, startChain } from './local-chain.js'
import { startOfficialFacilitator } from './official-facilitator.js'

const PRICE = 10_000n
const FUNDS = 1_000_000n
const gatewayError = () => new Response('Bad Gateway', { status: 502 })

let chain

async function startPaidRelay(...moreFlags) {
  const relay = { home: temporaryFolder(), payTo: newAddress(), facilitator: await startOfficialFacilitator(chain) }
  const flags = [
    ...['--listen', LOOPBACK, '--http', '127.0.0.1:0', '--facilitator', relay.facilitator.url],
    ...['--price', String(PRICE), '--pay-to', relay.payTo, '--network', NETWORK, '--asset', chain.token],
    ...['--asset-name', DOMAIN.name, '--asset-version', DOMAIN.version, ...moreFlags],
  ]
  relay.start = async () => {
    relay.child = spawnMaepd(['relay', 'run', '--json', '--home', relay.home, ...flags])
    const { addresses, http } = await firstJsonLine(relay.child)
    Object.assign(relay, { address: addresses[0], url: `${http}/relay/reservations` })
  }
  relay.kill = () => (relay.child.kill('SIGKILL'), relay.child.ended)
  relay.payments = async (...args) =>
    JSON.parse((await maepd(['--home', relay.home, '--json', 'relay', 'payments', ...args])).stdout).payments
  await relay.start()
  return relay
}

async function configure(home, settings) {
  for (const [key, value] of Object.entries(settings)) {
    const { code, stderr } = await maepd(['--home', home, 'config', 'set', key, String(value)])
    assert.equal(code, 0, stderr)
  }
}

async function startPayingDaemon(relay, wallet, cap) {
  const home = temporaryFolder()
  const payment_key_file = keyFileWith(wallet.key)
  await configure(home, { payment_network: NETWORK, payment_asset: chain.token, payment_key_file, payment_cap: cap })
  return startDaemon({ home, args: ['--relay', relay.address] })
}

function quotaWhen(daemon, check) {
  return eventually(async () => {
    const quota = await daemon.json('relay', 'quota')
    return quota.relays[0] && check(quota.relays[0], quota.spending) && quota
  }, check.toString())
}

const served = (daemon) =>
  quotaWhen(daemon, ({ state }, spending) => state === 'ready' && (spending?.pending ?? '0') === '0')

async function assertPaid(wallet, relay, packs) {
  const balances = await Promise.all([chain.balanceOf(wallet.address), chain.balanceOf(relay.payTo)])
  assert.deepEqual(balances, [FUNDS - packs * PRICE, packs * PRICE])
}

function submit({ payload: { authorization, signature } }) {
  const { from, to, value, validAfter, validBefore, nonce } = authorization
  const { v, r, s } = parseSignature(signature)
  return chain.write('transferWithAuthorization', [from, to, value, validAfter, validBefore, nonce, v, r, s])
}

async function cancel(account, nonce) {
  const { v, r, s } = parseSignature(
    await account.signTypedData({
      domain: { ...DOMAIN, chainId: chain.client.chain.id, verifyingContract: chain.token },
      types: {
        CancelAuthorization: [
          { name: 'authorizer', type: 'address' },
          { name: 'nonce', type: 'bytes32' },
        ],
      },
      primaryType: 'CancelAuthorization',
      message: { authorizer: account.address, nonce },
    }),
  )
  return chain.write('cancelAuthorization', [account.address, nonce, v, r, s])
}

describe('payment on a local chain', () => {
  before(async () => void (chain = await startChain()))
  after(() => chain?.stop())

  it('moves balances; the quota runs out, and a top-up restores it', async () => {
    const relay = await startPaidRelay('--pack-messages', '3')
    const wallet = await chain.newWallet(FUNDS)
    let [bob, alice] = await Promise.all([startPayingDaemon(relay, wallet, PRICE), startDaemon()])
    await served(bob)
    await assertPaid(wallet, relay, 1n)

    await alice.json('join', (await bob.json('invite', '--name', 'alice')).token, '--name', 'bob')
    await bob.stop()
    const ids = []
    for (const text of ['1', '2', '3', '4', '5']) ids.push((await alice.json('send', 'bob', text)).msg_id)
    const states = () => Promise.all(ids.map(async (id) => (await alice.json('outbox', id)).state))
    await eventually(async () =>
      (await maepd(['--home', relay.home, 'relay', 'status'])).stdout.match(/refused total +[1-9]/),
    )
    assert.deepEqual(
      (await states()).map((state) => state === 'stored'),
      [true, true, true, false, false],
    )
    await alice.stop()

    bob = await startDaemon({ home: bob.home })
    const spent = await quotaWhen(bob, ({ state, problem }) => state === 'refused' && /Raise payment_cap/.test(problem))
    assert.deepEqual([spent.relays[0].balance.messages, spent.spending.remaining], [0, '0'])
    await assertPaid(wallet, relay, 1n)
    await bob.stop()

    await configure(bob.home, { payment_cap: 2n * PRICE })
    bob = await startDaemon({ home: bob.home })
    assert.equal((await served(bob)).relays[0].balance.messages, 3)
    assert.match((await bob.cli('relay', 'quota')).stdout, /all time +20000 units in 2 payments/)
    await assertPaid(wallet, relay, 2n)
    alice = await startDaemon({ home: alice.home })
    await eventually(async () => (await states()).every((state) => state === 'delivered'))
    await bob.stop()
    ids.push((await alice.json('send', 'bob', '6')).msg_id)
    await eventually(async () => (await states()).at(-1) === 'stored')
  })

  it('lets the stock @x402/fetch client buy a reservation for a node that has no wallet', async () => {
    const relay = await startPaidRelay()
    const [wallet, daemon] = await Promise.all([
      chain.newWallet(FUNDS),
      startDaemon({ args: ['--relay', relay.address] }),
    ])
    await quotaWhen(daemon, ({ state, problem }) => state === 'refused' && /never pays/.test(problem))

    const fetchAndPay = wrapFetchWithPaymentFromConfig(fetch, {
      schemes: [{ network: NETWORK, client: new ExactEvmScheme(wallet.account) }],
      spendControls: { allowedAssets: [{ network: NETWORK, asset: chain.token }] },
    })
    const response = await fetchAndPay(relay.url, {
      method: 'POST',
      body: JSON.stringify({ peer_id: daemon.status.peer_id }),
    })
    assert.equal(response.status, 200, await response.text())
    const { transaction } = decodePaymentResponseHeader(response.headers.get('payment-response'))
    assert.equal((await chain.client.getTransactionReceipt({ hash: transaction })).status, 'success')
    await assertPaid(wallet, relay, 1n)
    await served(daemon)
  })

  it('settles once for ten copies of a payment, and refuses an empty wallet', async () => {
    const relay = await startPaidRelay()
    const [wallet, terms, peerId] = [await chain.newWallet(FUNDS), await termsAt(relay.url), newPeerId()]
    const payment = await signPayment(wallet.account, terms)
    const answers = await Promise.all(Array.from({ length: 10 }, () => postPayment(relay.url, peerId, payment)))
    for (const { status, body } of answers) assert.deepEqual([status, body], [200, answers[0].body])
    await assertPaid(wallet, relay, 1n)

    const poor = await signPayment((await chain.newWallet(PRICE - 1n)).account, terms)
    assert.equal((await postPayment(relay.url, peerId, poor)).reason, 'invalid_exact_evm_insufficient_balance')
  })

  for (const evidence of ['chain', 'spent-nonce']) {
    it(`credits once after a SIGKILL between settlement and credit, going by the ${evidence}`, async () => {
      const relay = await startPaidRelay(...(evidence === 'chain' ? ['--chain-rpc', chain.url] : []))
      const wallet = await chain.newWallet(FUNDS)
      const settled = Promise.withResolvers()
      relay.facilitator.aroundSettle = async (settle) => (settled.resolve(await settle()), NEVER)
      const daemon = await startPayingDaemon(relay, wallet, 5n * PRICE)
      const { transaction } = await settled.promise
      await relay.kill()
      await assertPaid(wallet, relay, 1n)
      // More blocks than one query for logs covers.
      if (evidence === 'chain') await chain.client.mine({ blocks: 1200, interval: 0 })

      relay.facilitator.aroundSettle = (settle) => settle()
      await relay.start()
      assert.equal((await served(daemon)).spending.spent, String(PRICE))
      const credited = (await relay.payments('--credited')).map((each) => [each.evidence, each.transaction])
      assert.deepEqual(credited, [[evidence, evidence === 'chain' ? transaction : undefined]])
      await assertPaid(wallet, relay, 1n)
    })
  }

  // It moves the chain's clock on, so it comes last.
  it('reads from the chain which unknown payments were paid, cancelled, diverted or left to expire', async () => {
    const relay = await startPaidRelay('--chain-rpc', chain.url)
    const [wallet, terms] = [await chain.newWallet(FUNDS), await termsAt(relay.url)]
    relay.facilitator.aroundSettle = gatewayError
    const payments = []
    for (let count = 0; count < 4; count++) {
      const [peerId, payment] = [newPeerId(), await signPayment(wallet.account, terms)]
      const { symbol, body } = await postPayment(relay.url, peerId, payment)
      assert.equal(symbol, 'ERR_PAYMENT_UNKNOWN')
      payments.push({ ...payment, id: body.error.data.payment_id, nonce: payment.payload.authorization.nonce })
    }
    const [paid, cancelled, diverted, unused] = payments
    await submit(paid)
    await cancel(wallet.account, cancelled.nonce)
    await submit(await signPayment(wallet.account, terms, { nonce: diverted.nonce, to: wallet.address }))
    const idsOf = async (...args) => (await relay.payments(...args)).map(({ id }) => id)
    await eventually(async () => (await idsOf()).length === 1)
    assert.deepEqual(await idsOf(), [unused.id])

    await chain.client.increaseTime({ seconds: 2 * terms.maxTimeoutSeconds })
    await chain.client.mine({ blocks: 1 })
    await eventually(async () => (await idsOf()).length === 0)
    assert.deepEqual(await idsOf('--credited'), [paid.id])
    await assertPaid(wallet, relay, 1n)
  })
})
