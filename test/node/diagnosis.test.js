import assert from 'node:assert/strict'
import { probe } from '../../dist/delivery/probe.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { Market, PACK } from '../relay/payment/market.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { deliver, exchangeCards, inboxOf, LOOPBACK, pairedNodes, startNode } from '../support/nodes.js'
import { relaysAre, startHiddenNode, startRelay } from '../support/relays.js'
import { eventually } from '../support/waiting.js'

/** The findings as `{'check state': 'details advice'}`. */
async function diagnose(node, peer) {
  const { findings } = await node.request('node.diagnose', { peer })
  for (const { state, advice } of findings) assert.equal(advice === undefined, state === 'ok')
  return Object.fromEntries(
    findings.map(({ check, state, details, advice }) => [`${check} ${state}`, `${details} ${advice}`]),
  )
}

describe('node.diagnose', () => {
  it('tries each route by itself while messages flow, and loses or doubles none', async () => {
    const { alice, bob } = await pairedNodes(
      { config: { routes: { bob: ['/ip4/127.0.0.1/tcp/1', 'pigeon://loft'] } } },
      { listen: [LOOPBACK, 'ueps://127.0.0.1:0'] },
    )
    const numbers = Array.from({ length: 40 }, (_, index) => index)
    const chatter = async () => {
      for (const number of numbers) await deliver(bob, 'alice', number)
    }
    const [found] = await Promise.all([diagnose(alice, 'bob'), chatter()])
    assert.match(found['route libp2p warn'], /tcp\/1: connection refused Nothing listens there/)
    assert.match(found['route warn'], /pigeon:\/\/loft: this node cannot dial/)
    for (const check of ['route libp2p ok', 'route ueps ok', 'clock ok', 'session ok']) assert.ok(found[check], check)
    assert.deepEqual(
      (await inboxOf(alice)).map(({ body }) => body),
      numbers,
    )
  })

  it('finds no fault in the loopback addresses on the card of a contact that answers elsewhere', async () => {
    const relay = await startRelay()
    const [alice, bob] = await Promise.all([
      startNode({ listen: [], config: { routes: { bob: ['/ip4/127.0.0.1/tcp/1'] } } }),
      startHiddenNode(relay, { listen: [LOOPBACK, 'ueps://127.0.0.1:0'] }),
    ])
    await exchangeCards(alice, bob)
    await relaysAre(await bob.restart({ listen: [] }), 'ready')
    const { findings } = await alice.request('node.diagnose', { peer: 'bob' })
    assert.equal(findings.filter(({ details }) => /for peers on bob's own machine/.test(details)).length, 2)
    const faults = findings.filter(({ check, state }) => check.startsWith('route') && state !== 'ok')
    assert.deepEqual(
      faults.map(({ details }) => details),
      ['/ip4/127.0.0.1/tcp/1: connection refused'],
    )
  })

  it('measures a wrong clock, and sees a full inbox', async () => {
    const { alice, bob } = await pairedNodes(
      { config: { inbox_max_messages: 1 } },
      { clock: new AdjustableClock(600_000) },
    )
    await deliver(bob, 'alice', 'fills it')
    assert.match((await diagnose(alice, 'bob'))['clock warn'], /10 minutes behind bob's.*time synchronisation/)
    assert.match((await diagnose(bob))['clock warn'], /10 minutes ahead of alice's/)
    assert.match((await diagnose(alice))['inbox fail'], /full for bob.*inbox --ack/)
  })

  it('tells a contact that is away from a relay that is down', async () => {
    const relay = await startRelay()
    const [alice, bob] = await Promise.all([startHiddenNode(relay), startHiddenNode(relay)])
    await exchangeCards(alice, bob)
    await deliver(alice, 'bob', 'hi')
    const healthy = await diagnose(alice, 'bob')
    for (const check of ['relay ok', 'route relay ok', 'route mailbox ok', 'session ok'])
      assert.ok(healthy[check], check)

    await bob.close()
    const away = await diagnose(alice, 'bob')
    assert.ok(away['route relay fail'])
    assert.match(away['session warn'], /Messages are held for it/)

    await relay.stop()
    await relaysAre(alice, 'unreachable')
    const down = await diagnose(alice, 'bob')
    assert.match(down['relay fail'], /cannot be reached.*its port is open/)
    assert.match(down['session fail'], /No route leads to bob/)
  })

  it('fails a quota that is gone, warns of one that cannot be topped up, and passes one that can', async () => {
    const market = await Market.open()
    let node = await market.startNode({ ...market.allowance(1), payment_cap: undefined })
    await relaysAre(node, 'refused')
    const unpaid = await diagnose(node)
    assert.match(unpaid['relay fail'], /It wants payment/)
    assert.match(unpaid['quota fail'], /^0 bytes, 0 messages .*No spending cap is set.*raise payment_cap/)

    await market.buyFor(node.peerId)
    await relaysAre(node, 'ready')
    assert.match((await diagnose(node))['quota warn'], new RegExp(` ${PACK.messages} messages .*No spending cap`))

    node = await node.restart({ config: market.allowance(1) })
    await relaysAre(node, 'ready')
    assert.match((await diagnose(node))['quota ok'], new RegExp(`^${PACK.bytes} bytes`))
    assert.deepEqual(market.facilitator.transfers.length, 1)
  })

  it('gives up on a transport whose dial does not end, and closes the link if one comes after all', async () => {
    const clock = new AdjustableClock()
    const greeter = { greet() {}, termsByCard: () => ({ clockOffsetMs: 0 }) }
    let [finish, closed] = [undefined, false]
    const dial = async (_peer, greeting) => {
      await new Promise((resolve) => (finish = resolve))
      greeting.byCard().attach({ close: () => (closed = true) })
    }
    const result = probe({ greeter, runtime: new Runtime({ clock }) }, {}, { dial }, {})
    clock.skip(30_000)
    assert.match((await result).error.details, /no answer within 30 s/)
    finish()
    await eventually(() => closed)
  })

  it('says when a peer does not know us, when a contact is revoked, and when a native peer is away', async () => {
    const [alice, bob] = await Promise.all([startNode(), startNode()])
    await alice.importCard(await bob.exportCard(), { name: 'bob' })
    assert.match((await diagnose(alice, 'bob'))['route libp2p fail'], /does not have this node as a contact/)
    await alice.request('contacts.revoke', { peer: 'bob' })
    assert.match((await diagnose(alice, 'bob'))['contact fail'], /bob is revoked/)
    await alice.request('contacts.add', {
      url: 'ueps://127.0.0.1:1',
      name: 'dave',
      secret_base64: btoa('x'.repeat(32)),
    })
    assert.match((await diagnose(alice, 'dave'))['route ueps fail'], /127\.0\.0\.1:1: .*refused/)
  })
})
