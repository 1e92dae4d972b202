import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { parseMemberUrl } from 'maepd/courier'
import { systemClock } from '../../../dist/runtime/clock.js'
import { MINUTE } from '../../../dist/wire/limits.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { deliver, exchangeCards, inboxOf, startNode } from '../../support/nodes.js'
import { eventually, refusal } from '../../support/waiting.js'
import { openClient, openCourier } from './couriers.js'
import { udpProxy } from './proxies.js'
import { RawPeer } from './raw-peer.js'

const joined = (node) => eventually(() => node.logs.some(({ message }) => message === 'joined a courier'))
const stored = (node, { msg_id: id }) => eventually(async () => (await node.receipt(id)).state === 'stored')
const routeOf = async (node) => (await node.status()).addresses.find((address) => address.startsWith('courier:'))
const keyOf = async (node) => parseMemberUrl(await routeOf(node)).memberKey

async function startMember(url, options) {
  const node = await startNode({ listen: [url], ...options })
  await joined(node)
  return node
}

/** Two members that have talked, so that nothing but a test's own messages is on its way afterwards. */
async function acquainted(courier, aliceOptions, bobOptions) {
  const [alice, bob] = await Promise.all([startMember(courier.url, aliceOptions), startMember(courier.url, bobOptions)])
  await exchangeCards(alice, bob)
  await deliver(alice, 'bob', 'hello')
  await deliver(bob, 'alice', 'hello')
  const outboxes = () => Promise.all([alice, bob].map(async (node) => (await node.status()).outbox))
  await eventually(async () => (await outboxes()).every((count) => count === 0) && courier.counts().queued === 0)
  return { alice, bob }
}

describe('a native courier contact', () => {
  it('is sent to and heard from, by a node that listens nowhere', async () => {
    const courier = await openCourier()
    const [node, peer] = [await startNode({ listen: [] }), openClient(courier.url)]
    const { peer_id: id } = await node.addContact(peer.url, { name: 'peer' })
    const early = await node.send('peer', { text: '你好' })
    await eventually(async () =>
      (await node.receipt(early.msg_id)).attempts.some((a) => /not a member/.test(a.details)),
    )
    await peer.join()
    await stored(node, await node.send('peer', { any: ['json'] }))
    await eventually(() => peer.messages.length === 2)
    assert.deepEqual(
      peer.messages.map(({ body }) => `${body}`),
      ['你好', '{"any":["json"]}'],
    )

    await joined(node)
    const [{ from: nodeKey }] = peer.messages
    const long = '长'.repeat(1000)
    await openClient(courier.url).send(nodeKey, 'from a stranger')
    for (const body of [long, Buffer.of(0x80)]) await peer.send(nodeKey, body)
    assert.deepEqual(
      (await inboxOf(node, 2)).map(({ from, via, security, body }) => [from, via, security, body]),
      [{ text: long }, { base64: 'gA==' }].map((body) => [id, 'courier', 'static-key', body]),
    )
  })

  it('is heard once, though the courier delivers again after a restart', async () => {
    const courier = await openCourier()
    const proxy = await udpProxy(courier.port)
    const [node, peer] = [await startMember(proxy.url), openClient(proxy.url)]
    await node.addContact(peer.url, { name: 'peer' })
    proxy.blocks = (bytes) => bytes.readUInt16BE(142) === 0x302
    await peer.send(await keyOf(node), 'once')
    await inboxOf(node, 1)
    await node.close()
    proxy.blocks = () => false
    const back = await node.restart()
    await eventually(() => courier.counts().queued === 0)
    assert.equal((await inboxOf(back)).length, 1)
  })

  it("cannot pass for a MAEP contact, even with that contact's courier key", async () => {
    const courier = await openCourier()
    const forger = openClient(courier.url)
    const alice = await startMember(courier.url)
    const bob = await startMember(courier.url, { config: { routes: { alice: [forger.url] } } })
    await exchangeCards(alice, bob)
    const { peer_id: forgerId } = await bob.addContact(forger.url, { name: 'forger' })
    const envelope = {
      ...{ v: 2, msg_id: 'forged', kind: 'event', from_peer_id: alice.peerId, to_peer_id: bob.peerId },
      ...{ created_at: new Date().toISOString(), ttl_sec: 60, session_id: 'none', ciphertext: 'A'.repeat(64) },
      header: { dh: 'A'.repeat(43), n: 0, pn: 0 },
    }
    await forger.send(await keyOf(bob), Buffer.concat([Buffer.of(0xfe), Buffer.from(JSON.stringify(envelope))]))
    await forger.send(await keyOf(bob), 'I am alice')
    assert.deepEqual(
      (await inboxOf(bob, 1)).map(({ from, security, body }) => [from, security, body]),
      [[forgerId, 'static-key', { text: 'I am alice' }]],
    )
  })

  it('needs a usable key, and takes no secret', async () => {
    const { url } = await openCourier()
    const node = await startNode({ listen: [] })
    await refusal(node.addContact(url, { name: 'x' }), 'ERR_INVALID_PARAMS', /MEMBER_KEY/)
    await refusal(node.addContact(`${url}/${'0'.repeat(64)}`, { name: 'x' }), 'ERR_INVALID_PARAMS', /not a usable/)
    await refusal(node.addContact(openClient(url).url, { name: 'x', secret: 's' }), 'ERR_INVALID_PARAMS', /no secret/)
    await refusal(startNode({ listen: [`${url}/abc`] }), 'ERR_CONFIG', /COURIER_KEY/)
  })
})

describe('the courier as a carrier', () => {
  it('keeps the allow list in step with the contacts, also when they change while the courier is away', async () => {
    const courier = await openCourier()
    const [node, peer] = [await startMember(courier.url), await RawPeer.open(courier)]
    const member = { publicKey: await keyOf(node) }
    const isAnswered = (command) =>
      eventually(async () => {
        const letter = peer.mail(member, 'x'.repeat(64))
        peer.send(letter)
        return (await peer.drain()).some((answer) => answer.command === command)
      })
    await isAnswered(0x402)
    await node.addContact(`${courier.url}/${peer.publicKey.toString('hex')}`, { name: 'peer' })
    await isAnswered(0x202)
    await courier.stop()
    await node.request('contacts.remove', { peer: 'peer' })
    await node.close()
    await courier.restart()
    await node.restart()
    await isAnswered(0x402)
  })

  it('takes the envelopes of a contact that is no member, by proof of work', async () => {
    const courier = await openCourier()
    const [alice, bob] = [await startNode({ listen: [] }), await startMember(courier.url)]
    await exchangeCards(alice, bob)
    await stored(alice, await alice.send('bob', 'from a guest'))
    const [{ from_name: name, security, body }] = await inboxOf(bob, 1)
    assert.deepEqual([name, security, body, courier.counts().members], ['alice', 'ratchet', 'from a guest', 1])
  })

  it('finishes a message whose first fragments came before a restart', async () => {
    const courier = await openCourier()
    const proxy = await udpProxy(courier.port)
    const { alice, bob } = await acquainted(courier, {}, { listen: [proxy.url], config: { announce: [courier.url] } })
    const { delivered } = courier.counts()
    proxy.blocks = () => courier.counts().delivered >= delivered + 10
    const text = randomBytes(4000).toString('hex')
    await stored(alice, await alice.send('bob', text))
    await eventually(proxy.blocks)
    await Promise.all([alice.close(), bob.close()])
    proxy.blocks = () => false
    assert.equal((await inboxOf(await bob.restart(), 2))[1].body, text)
  })

  it('does not pile a message up at a restart, yet sends again what the courier has lost', async () => {
    let aheadMs = 0
    const clock = { ...systemClock, now: () => Date.now() + aheadMs }
    const courier = await openCourier({ clock })
    let { alice, bob } = await acquainted(courier, { clock }, { clock })
    await bob.close()
    const costOf = async (text) => {
      const { queued } = courier.counts()
      const sent = await alice.send('bob', text)
      await stored(alice, sent)
      return { sent, datagrams: courier.counts().queued - queued }
    }
    const first = await costOf('first')
    alice = await alice.restart()
    await costOf('other')
    assert.equal(courier.counts().queued, 2 * first.datagrams)

    await alice.close()
    await courier.restart({ folder: temporaryFolder() })
    aheadMs = 11 * MINUTE
    bob = await bob.restart()
    await joined(bob)
    alice = await alice.restart()
    assert.equal((await alice.wait(first.sent.msg_id)).state, 'delivered')
    assert.deepEqual(
      (await inboxOf(bob, 3)).map(({ body }) => body),
      ['hello', 'first', 'other'],
    )
  })
})
