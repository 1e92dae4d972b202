import assert from 'node:assert/strict'
import { listen } from 'maepd/ueps'
import { systemClock } from '../../dist/runtime/clock.js'
import { defer } from '../support/cleanup.js'
import { deliver, exchangeCards, inboxOf, LOOPBACK, startNode } from '../support/nodes.js'
import { eventually } from '../support/waiting.js'
import { MemoryNetwork } from './memory-network.js'

const UEPS = 'ueps://127.0.0.1:0'
const arrivals = async (node) => (await inboxOf(node)).map(({ body, via }) => `${body} by ${via}`)

async function pairOn(networks, options) {
  const start = (name) => startNode({ listen: [], transports: networks.map((each) => each.adapter(name)), ...options })
  const [alice, bob] = await Promise.all([start('alice'), start('bob')])
  await exchangeCards(alice, bob)
  return { alice, bob }
}

describe('routes', () => {
  it('fail over in order of preference, and return, in one session', async () => {
    const [third, second, first] = ['third', 'second', 'first'].map((name) => new MemoryNetwork(name))
    let skipped = 0
    const clock = { ...systemClock, now: () => Date.now() + skipped }
    const { alice, bob } = await pairOn([third, second, first], { clock, config: { prefer: ['first', 'second'] } })
    await deliver(alice, 'bob', 1)
    first.cut()
    await deliver(alice, 'bob', 2)
    second.cut()
    await deliver(alice, 'bob', 3)
    first.mend()
    second.mend()
    skipped += 30_000
    await eventually(async () => (await deliver(alice, 'bob', 'probe')).attempts.at(-1).via === 'first')
    await deliver(alice, 'bob', 4)
    const arrived = (await arrivals(bob)).filter((arrival) => !arrival.startsWith('probe'))
    assert.deepEqual(arrived, ['1 by first', '2 by second', '3 by third', '4 by first'])
    const { entries } = await bob.request('audit.list')
    assert.deepEqual(
      entries.filter(({ action }) => /reset/.test(action)),
      [],
    )
  })

  it('deliver once a message that arrives by two of them', async () => {
    const [first, second] = [new MemoryNetwork('first'), new MemoryNetwork('second')]
    const { alice, bob } = await pairOn([first, second])
    await deliver(alice, 'bob', 'before')
    first.meddle = (packet, fromDialer) => (fromDialer ? [packet] : [])
    const { msg_id: msgId } = await alice.send('bob', 'twice')
    await inboxOf(bob, 2)
    first.cut()
    const { state, attempts } = await alice.wait(msgId)
    assert.deepEqual([state, attempts[0].via, attempts.at(-1).via], ['delivered', 'first', 'second'])
    assert.deepEqual(await arrivals(bob), ['before by first', 'twice by first'])
  })

  it('go on over UEPS when libp2p is lost', async () => {
    const both = { listen: [LOOPBACK, UEPS] }
    const [alice, bob] = await Promise.all([startNode(both), startNode(both)])
    await exchangeCards(alice, bob)
    await deliver(alice, 'bob', 1)
    await bob.close()
    const aliceAgain = await alice.restart({ listen: [UEPS] })
    const bobAgain = await bob.restart({ listen: [UEPS] })
    await deliver(aliceAgain, 'bob', 2)
    assert.deepEqual(await arrivals(bobAgain), ['1 by libp2p', '2 by ueps'])
  })

  it('come from the settings before the card', async () => {
    const network = new MemoryNetwork()
    const bob = await startNode({ listen: [], transports: [network.adapter('bob', { routes: () => ['mem://old'] })] })
    const config = { routes: { bob: ['mem://nowhere', 'mem://bob'] } }
    const alice = await startNode({ listen: [], transports: [network.adapter('alice')], config })
    await exchangeCards(alice, bob)
    await deliver(alice, 'bob', 'hi')
    assert.deepEqual(network.dials.slice(0, 2), ['mem://nowhere', 'mem://bob'])
    assert.ok(!network.dials.includes('mem://old'))
  })

  it("never lead a MAEP contact's message to a native peer at the same address", async () => {
    const heard = []
    const refused = []
    const secret = 'shared with the native peer'
    const peer = await listen({
      host: '127.0.0.1',
      port: 0,
      peers: [{ name: 'alice', key: secret }],
      onFrame: ({ payload }) => heard.push(String(payload)),
      onError: ({ code }) => refused.push(code),
    })
    defer(() => peer.close())
    const url = `ueps://127.0.0.1:${peer.port}`
    const [alice, bob] = await Promise.all([
      startNode({ listen: [], config: { routes: { bob: [url] } } }),
      startNode({ listen: [] }),
    ])
    await exchangeCards(alice, bob)
    await alice.addContact(url, { name: 'native', secret })
    const { msg_id: msgId } = await alice.send('bob', { text: 'for bob' })
    await eventually(() => refused.length >= 2)
    await alice.send('native', { text: 'for the native peer' })
    await eventually(() => heard.length > 0)
    assert.deepEqual([heard, refused[0]], [['for the native peer'], 'UEPS_BAD_HMAC'])
    assert.equal((await alice.receipt(msgId)).state, 'queued')
  })
})
