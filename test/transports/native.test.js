import assert from 'node:assert/strict'
import { MaepError } from 'maepd'
import { exchangeCards, inboxOf, startNode } from '../support/nodes.js'
import { refusal } from '../support/waiting.js'

/** A node with a third party's adapter for `pager:` URLs, and one contact of that kind. */
async function nodeWith(protocol) {
  let host
  const adapter = {
    name: 'pager',
    schemes: ['pager'],
    native: { check: (url) => url.toLowerCase(), send: async () => 'delivered', ...protocol },
    start: async (given) => void (host = given),
    stop: async () => {},
    reachability: () => ({}),
    reaches: () => false,
  }
  const node = await startNode({ listen: [], transports: [adapter] })
  const { peer_id: id } = await node.addContact('pager:ONE', { name: 'one', secret: 'pin' })
  return { node, native: host.native, id }
}

describe("a third party's native protocol", () => {
  it('is sent messages in order, again after a passing failure, and never after a lasting one', async () => {
    const sent = []
    const { node } = await nodeWith({
      async send({ url, secret }, { body }) {
        if (sent.push(`${url} ${secret} ${body}`) === 1) throw new Error('busy')
        if (body === 'bad') throw new MaepError('ERR_INVALID_PARAMS', 'No.')
        return body
      },
    })
    const bodies = ['stored', 'bad', 'sent', 'delivered']
    const receipts = await Promise.all(bodies.map(async (body) => node.wait((await node.send('one', body)).msg_id)))
    assert.deepEqual(
      receipts.map(({ state }) => state),
      ['stored', 'failed', 'sent', 'delivered'],
    )
    assert.deepEqual(
      sent,
      ['stored', ...bodies].map((body) => `pager:one pin ${body}`),
    )
  })

  it('delivers once for each id, with the security that it states', async () => {
    const { node, native, id } = await nodeWith()
    const message = { from: id, topic: 'beep', body: { at: 0.5 }, security: 'none', id: 'first' }
    await Promise.all([native.deliver(message), native.deliver(message)])
    const seen = (await inboxOf(node)).map((each) => [each.from, each.from_name, each.via, each.security, each.body])
    assert.deepEqual(seen, [[id, 'one', 'pager', 'none', { at: 0.5 }]])
  })

  it("cannot speak for a MAEP contact, another adapter's contact or a revoked one, nor claim the ratchet", async () => {
    const { node, native, id } = await nodeWith()
    const bob = await startNode({ listen: [] })
    await exchangeCards(node, bob)
    const other = await node.addContact('ueps://127.0.0.1:9', { name: 'other', secret: 'its own' })
    await node.handle('open', () => assert.fail('ran'), { allow: 'contacts' })
    await refusal(native.deliver({ from: id, body: 1, security: 'ratchet' }), 'ERR_INVALID_PARAMS')
    await node.request('contacts.revoke', { peer: 'one' })
    for (const from of [bob.peerId, other.peer_id, id]) {
      await refusal(native.deliver({ from, body: 1, security: 'none' }), 'ERR_UNAUTHORIZED')
      await refusal(native.invoke({ from, method: 'open' }, new AbortController().signal), 'ERR_METHOD_NOT_ALLOWED')
    }
    assert.deepEqual([await inboxOf(node), await native.peers()], [[], []])
  })

  it('makes and takes calls, and is timed out when it hangs', async () => {
    const { node, native, id } = await nodeWith({
      call: (_, { method, params }) => (method === 'hang' ? new Promise(() => {}) : Promise.resolve([method, params])),
    })
    assert.deepEqual(await node.call('one', 'echo', 7), ['echo', 7])
    await refusal(node.call('one', 'hang', 7, { timeoutMs: 20 }), 'ERR_TIMEOUT')
    assert.equal(native.serves(id, 'who'), false)
    await node.handle('who', ({ from_name: name }) => name, { allow: ['one'] })
    assert.equal(await native.invoke({ from: id, method: 'who' }, new AbortController().signal), 'one')
  })

  it('is taken to have only sent a message if it names no outcome', async () => {
    const { node } = await nodeWith({ send: async () => {} })
    assert.equal((await node.wait((await node.send('one', 1)).msg_id)).state, 'sent')
  })

  it('says so if it has no calls', async () => {
    await refusal((await nodeWith()).node.call('one', 'echo'), 'ERR_UNSUPPORTED_PROTOCOL', /no calls/)
  })
})
