import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { inboxOf, LOOPBACK, startNode } from '../support/nodes.js'
import { b64, inviteSecretOf, Party, verifies } from '../support/reference-maep.js'
import { eventually } from '../support/waiting.js'
import { contactOf, HELLO, readAll, UNSIGNED, WirePeer } from '../support/wire-peer.js'

async function turnedAway(peer, hello, symbol, code) {
  const reply = await peer.hello(hello)
  assert.deepEqual([reply.error?.message, reply.error?.code], [symbol, code], JSON.stringify(reply))
  assert.deepEqual(
    [reply.card, reply.negotiated_protocol, reply.held_card_issued_at],
    [undefined, undefined, undefined],
  )
  await eventually(() => peer.connection.status !== 'open')
}

async function assertNotServed(node, peer) {
  // The reset can come before the stream has been negotiated, or after.
  const link = await peer.openLink().catch(() => undefined)
  if (link && !link.ended) link.send(peer.event('too early'))
  await eventually(() => !link || link.ended)
  assert.deepEqual([link?.received ?? [], await inboxOf(node)], [[], []])
}

describe('hello on the wire', () => {
  it('answers a half-closed hello with the lower maximum, and ignores what it does not know', async () => {
    const peer = await contactOf(await startNode())
    for (const [min, max] of [
      [2, 2],
      [1, 2],
      [1, 9],
    ]) {
      const { time, ...reply } = await peer.hello({ protocol_min: min, protocol_max: max, future: { x: 1 } })
      assert.match(time, /^\d{4}-.*Z$/)
      assert.deepEqual(reply, {
        type: 'hello',
        protocol_min: 2,
        protocol_max: 2,
        capabilities: ['rpc.data.push.v1', UNSIGNED],
        negotiated_protocol: 2,
        held_card_issued_at: '2026-01-01T00:00:00.000Z',
      })
    }
  })

  it('closes the connection when there is no common version, and raises a downgrade alert', async () => {
    const node = await startNode()
    const peer = await contactOf(node)
    await turnedAway(peer, { protocol_min: 3, protocol_max: 4 }, 'ERR_UNSUPPORTED_PROTOCOL', -32007)
    await turnedAway(peer, { protocol_min: 1, protocol_max: 1 }, 'ERR_UNSUPPORTED_PROTOCOL', -32007)
    await eventually(async () => (await node.request('audit.list')).entries.at(-1).action === 'protocol.downgrade')
  })

  it('names what is wrong with a bad hello, and takes a good one afterwards', async () => {
    const peer = await contactOf(await startNode())
    await turnedAway(peer, '{"type":', 'ERR_INVALID_JSON_PROFILE', -32008)
    await turnedAway(peer, { capabilities: null }, 'ERR_INVALID_JSON_PROFILE', -32008)
    await turnedAway(peer, { type: 'goodbye' }, 'ERR_INVALID_PARAMS', -32602)
    await turnedAway(peer, { padding: 'x'.repeat(32 * 1024) }, 'ERR_PAYLOAD_TOO_LARGE', -32005)
    assert.equal((await peer.hello()).negotiated_protocol, 2)
  })

  it('serves nothing on a connection before its own hello has ended', async () => {
    const node = await startNode()
    const peer = await contactOf(node)
    await peer.hello()
    const unfinished = await (await peer.dial()).newStream(HELLO)
    unfinished.send(Buffer.from('{"type":"hello","protocol_min":2,"protocol_max":2}'))
    await assertNotServed(node, peer)
  })

  it('lets a stranger do nothing but redeem an invite, once', async () => {
    const node = await startNode()
    const [guest, latecomer] = [await WirePeer.start(node), await WirePeer.start(node)]
    const secret = inviteSecretOf((await node.invite({ name: 'guest' })).token)
    await guest.dial()
    await assertNotServed(node, guest)
    await turnedAway(guest, {}, 'ERR_UNAUTHORIZED', -32001)
    await turnedAway(guest, { card: guest.card() }, 'ERR_UNAUTHORIZED', -32001)
    await turnedAway(guest, { invite_secret: b64(randomBytes(16)), card: guest.card() }, 'ERR_INVITE_INVALID', -32040)
    await turnedAway(guest, { invite_secret: secret }, 'ERR_INVALID_CONTACT_CARD', -32009)
    await turnedAway(guest, { invite_secret: secret, card: new Party().card() }, 'ERR_PEER_ID_MISMATCH', -32002)
    assert.deepEqual(await node.contacts(), [])

    const { card } = await guest.hello({ invite_secret: secret, card: guest.card() })
    assert.ok(verifies(guest.nodeKey, 'maep-contact-card-v1', card.payload, card.sig))
    guest.beginSession(card.payload.prekey_bundle)
    await (await guest.openLink()).accepted(guest.event('thanks'))
    assert.equal((await inboxOf(node, 1))[0].from_name, 'guest')
    await turnedAway(latecomer, { invite_secret: secret, card: latecomer.card() }, 'ERR_INVITE_INVALID', -32040)
  })

  it('as the dialer half-closes, and gives up with an alert if the listener negotiated something else', async () => {
    const node = await startNode()
    const peer = await WirePeer.start(node, { listen: [LOOPBACK] })
    let hello
    await peer.network.handle(HELLO, async (stream) => {
      hello = JSON.parse(await readAll(stream))
      stream.send(Buffer.from('{"type":"hello","protocol_min":1,"protocol_max":2,"negotiated_protocol":1}'))
      await stream.close()
    })
    await node.importCard(peer.card({ addresses: peer.network.getMultiaddrs().map(String) }), { name: 'peer' })
    const receipt = await node.wait((await node.send('peer', 'hi')).msg_id)
    assert.deepEqual([receipt.state, receipt.error.message], ['failed', 'ERR_UNSUPPORTED_PROTOCOL'])
    assert.deepEqual([hello.type, hello.protocol_min, hello.protocol_max], ['hello', 2, 2])
    assert.ok((await node.request('audit.list')).entries.some(({ action }) => action === 'protocol.mismatch'))
  })
})
