import assert from 'node:assert/strict'
import { DAY, HOUR, MINUTE } from '../../../dist/wire/limits.js'
import { filesOf, sealedTablesOf } from '../../support/homes.js'
import { deliver, exchangeCards, inboxOf, startNode } from '../../support/nodes.js'
import { eventually } from '../../support/waiting.js'
import { NEVER } from './json-server.js'
import { keyFileWith, Market, newAddress, PACK, PRICE } from './market.js'

const quotaOf = (node) => node.request('relay.quota', {})
const gatewayError = () => new Response('Bad Gateway', { status: 502 })

/** Waits until `check` holds of the node's first paid relay, and gives the whole report. */
function until(node, check) {
  return eventually(async () => {
    const quota = await quotaOf(node)
    return quota.relays[0] && check(quota.relays[0], quota.spending) && quota
  }, check.toString())
}

const served = (node) => until(node, ({ state }, spending) => state === 'ready' && (spending?.pending ?? '0') === '0')
const noncesAt = ({ requests }) => new Set(requests.map(({ authorization }) => authorization.nonce))

describe('a node with a paid relay', () => {
  it('never pays without a cap, says so, and is served once somebody else has paid for it', async () => {
    const market = await Market.open()
    const node = await market.startNode({ ...market.allowance(5), payment_cap: undefined })
    const { relays, cannot_pay } = await until(node, ({ problem }) => problem)
    assert.equal(relays[0].state, 'refused')
    for (const text of [relays[0].problem, cannot_pay]) assert.match(text, /No spending cap is set/)
    assert.ok(node.logs.some(({ level, problem }) => level === 'warn' && /never pays/.test(problem)))
    assert.deepEqual(market.facilitator.requests, [])

    await market.buyFor(node.peerId)
    assert.equal((await served(node)).relays[0].balance.messages, PACK.messages)
  })

  it('buys a pack, keeps its token sealed and fresh, and pays nothing more for restarts', async () => {
    const market = await Market.open()
    const wallet = market.newWallet()
    let node = await market.startNode(market.allowance(5, wallet))
    const { spending, relays, wallet: address } = await served(node)
    assert.deepEqual([address, spending.spent, spending.remaining], [wallet.address, `${PRICE}`, `${4n * PRICE}`])

    await node.close()
    const { token } = JSON.parse((await sealedTablesOf(node.home))('relay_tokens')[0].clear)
    market.access.admit(node.peerId, token)
    const visible = Buffer.concat(Object.values(filesOf(node.home))) + JSON.stringify([node.logs, market.logs])
    for (const secret of [token, wallet.key.slice(2)]) assert.ok(!visible.includes(secret))

    node = await node.restart()
    await served(node)
    assert.deepEqual(
      node.logs.filter(({ level }) => level === 'warn'),
      [],
    )
    market.clock.skip(2 * HOUR)
    await market.clock.skipUntil(async () => {
      const [{ state, token_expires_at }] = (await quotaOf(node)).relays
      return state === 'ready' && Date.parse(token_expires_at) > Date.parse(relays[0].token_expires_at) + HOUR
    })
    assert.equal(market.facilitator.transfers.length, 1)
  })

  it('tops up as a circuit uses its bytes, is cut off at its cap, and loses nothing when the cap is raised', async () => {
    const market = await Market.open()
    const wallet = market.newWallet()
    let bob = await market.startNode(market.allowance(2, wallet))
    const alice = await startNode({ listen: [] })
    await served(bob)
    await exchangeCards(alice, bob)
    const text = 'x'.repeat(PACK.bytes / 20)
    for (let sent = 0; sent < 15; sent++) await deliver(alice, 'bob', { text })
    for (let sent = 0; sent < 25; sent++) await alice.send('bob', { text })

    const { spending } = await until(
      bob,
      ({ state, problem }) => state === 'refused' && /Raise payment_cap/.test(problem),
    )
    assert.deepEqual([spending.remaining, market.facilitator.fundsOf(market.payTo)], ['0', 2n * PRICE])
    assert.ok((await bob.status()).inbox < 40)

    bob = await bob.restart({ config: market.allowance(20, wallet) })
    assert.equal((await inboxOf(bob, 40)).length, 40)
    await served(bob)
    await eventually(() => market.facilitator.transfers.length === market.packsOf(bob.peerId))
  })

  it('has each message in its mailbox counted, and no more taken at zero', async () => {
    const market = await Market.open({ pack: { ...PACK, messages: 3 } })
    const [bob, alice] = await Promise.all([market.startNode(market.allowance(1)), startNode({ listen: [] })])
    await served(bob)
    await exchangeCards(alice, bob)
    await bob.close()
    for (let sent = 0; sent < 5; sent++) await alice.send('bob', { sent })
    await eventually(async () => (await market.relay.status()).counts.refused_total > 0)
    assert.deepEqual([(await market.relay.status()).counts.envelopes, market.balanceOf(bob.peerId).messages], [3, 0])
  })

  it('sends only the payment that it stored while the outcome is unknown, across restarts of both', async () => {
    const market = await Market.open()
    const { facilitator } = market
    facilitator.aroundSettle = async (settle) => {
      facilitator.aroundVerify = gatewayError
      await settle()
      return NEVER
    }
    let node = await market.startNode(market.allowance(5))
    await eventually(() => facilitator.transfers.length === 1)
    await node.close()
    await market.restart()
    node = await node.restart()
    const { spending } = await until(node, ({ problem }) => /not known yet/.test(problem))
    assert.deepEqual([spending.spent, spending.pending], ['0', `${PRICE}`])

    facilitator.behave()
    await market.clock.skipUntil(async () => (await quotaOf(node)).spending.pending === '0')
    assert.equal((await served(node)).spending.spent, `${PRICE}`)
    assert.deepEqual([noncesAt(facilitator).size, market.packsOf(node.peerId)], [1, 1])
  })

  it('keeps one nonce through refusals and expiry, so that they use none of its cap', async () => {
    const market = await Market.open()
    const { facilitator } = market
    const wallet = market.newWallet(0n)
    const node = await market.startNode(market.allowance(1, wallet))
    await until(node, ({ problem }) => /insufficient_balance/.test(problem))
    market.clock.skip(11 * MINUTE)
    facilitator.fund(wallet.address, PRICE)
    await market.clock.skipUntil(() => facilitator.transfers.length === 1)
    assert.equal((await served(node)).spending.spent, `${PRICE}`)
    assert.notEqual(facilitator.transfers[0].validBefore, facilitator.requests[0].authorization.validBefore)
    assert.equal(noncesAt(facilitator).size, 1)
  })

  it('stays within its cap when its payments are cashed and reported as refused', async () => {
    const market = await Market.open()
    const { facilitator } = market
    facilitator.aroundSettle = async (settle) => ({
      ...(await settle()),
      success: false,
      errorReason: 'insufficient_funds',
      transaction: '',
    })
    const node = await market.startNode(market.allowance(2))
    await market.clock.skipUntil(async () => /Raise payment_cap/.test((await quotaOf(node)).relays[0]?.problem))
    assert.deepEqual(
      [facilitator.fundsOf(market.payTo), (await quotaOf(node)).spending.spent],
      [2n * PRICE, `${2n * PRICE}`],
    )
  })

  it('has one cap for all of its relays', async () => {
    const market = await Market.open()
    const second = await Market.open({ beside: market })
    const node = await market.startNode(market.allowance(1), { relays: [market.address, second.address] })
    await eventually(async () => {
      const { relays } = await quotaOf(node)
      return (
        relays.some(({ state }) => state === 'ready') && relays.some(({ problem }) => /Raise payment_cap/.test(problem))
      )
    })
    assert.equal(noncesAt(market.facilitator).size, 1)
  })

  it('buys time again when its payments have left the window of the cap', async () => {
    const market = await Market.open()
    const node = await market.startNode({ ...market.allowance(1), payment_cap_days: 2 })
    await served(node)
    market.clock.skip(DAY + MINUTE)
    await market.clock.skipUntil(async () => /Raise payment_cap/.test((await quotaOf(node)).relays[0].problem))
    market.clock.skip(2 * DAY)
    await market.clock.skipUntil(() => market.facilitator.transfers.length === 2)
    const { spending } = await served(node)
    assert.deepEqual([spending.spent, spending.total_spent], [`${PRICE}`, `${2n * PRICE}`])
  })

  it('signs nothing for another asset or network, or with half its settings, and says why', async () => {
    const market = await Market.open()
    const badKey = 'f'.repeat(64)
    const cases = [
      [{ payment_asset: newAddress() }, /may pay only with/],
      [{ payment_network: 'eip155:8453' }, /may pay only with .* on eip155:8453/],
      [{ payment_cap: '0.009USDC' }, /A pack costs 0\.01 USDC/],
      [{ payment_network: undefined }, /until payment_network is set/],
      [{ payment_key_file: keyFileWith(badKey) }, /does not hold a wallet key/],
    ]
    await Promise.all(
      cases.map(async ([settings, why]) => {
        const node = await market.startNode({ ...market.allowance(5), ...settings })
        assert.match((await until(node, ({ problem }) => problem)).relays[0].problem, why)
        assert.ok(!JSON.stringify(node.logs).includes(badKey))
      }),
    )
    assert.deepEqual(market.facilitator.requests, [])
  })
})
