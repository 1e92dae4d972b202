import assert from 'node:assert/strict'
import { inboxOf } from '../support/nodes.js'
import { Party, without } from '../support/reference-maep.js'
import { eventually } from '../support/waiting.js'
import { linkedPeer, UNSIGNED } from '../support/wire-peer.js'

/** These errors end the stream, so it gives a new one. */
async function hungUpOn(link, envelope, symbol, code, hello) {
  await link.refused(envelope, symbol, code)
  await eventually(() => link.ended)
  await link.peer.hello(hello)
  return link.peer.openLink()
}

describe('signatures on the wire', () => {
  it('leaves them off when both sides announce that, and still verifies one that is there', async () => {
    let { node, peer, link } = await linkedPeer()
    assert.equal((await link.accepted(peer.event('unsigned'))).sig, undefined)
    await link.accepted(peer.signed(peer.event('signed', { a_future_field: [1] })))
    const genuine = peer.event('genuine')
    link = await hungUpOn(link, new Party().signed(genuine), 'ERR_UNAUTHORIZED', -32001)
    link = await hungUpOn(link, { ...peer.signed(genuine), added: 1 }, 'ERR_UNAUTHORIZED', -32001)
    await link.accepted(peer.signed(genuine))
    assert.deepEqual(
      (await inboxOf(node, 3)).map(({ body }) => body),
      ['unsigned', 'signed', 'genuine'],
    )
  })

  for (const [when, options] of [
    ['the peer does not announce the capability', { hello: { capabilities: [] } }],
    ['always_sign is set', { config: { always_sign: true } }],
  ]) {
    it(`writes and demands them when ${when}`, async () => {
      const { peer, link, reply } = await linkedPeer(options)
      assert.equal(reply.capabilities.includes(UNSIGNED), !options.config)
      const envelope = peer.event('hi')
      const again = await hungUpOn(link, envelope, 'ERR_UNAUTHORIZED', -32001, options.hello)
      assert.equal((await again.accepted(peer.signed(envelope))).sig.length, 86)
    })
  }

  it('hangs up on an envelope that names another sender or recipient', async () => {
    let { node, peer, link } = await linkedPeer()
    for (const field of ['from_peer_id', 'to_peer_id']) {
      const envelope = peer.signed(peer.event('astray', { [field]: new Party().peerId }))
      link = await hungUpOn(link, envelope, 'ERR_PEER_ID_MISMATCH', -32002)
    }
    assert.deepEqual(await inboxOf(node), [])
  })

  it('does not believe an unsigned refusal', async () => {
    const { node, peer, link } = await linkedPeer()
    const { msg_id: msgId } = await node.send('peer', 'hi')
    const envelope = await link.next((each) => each.msg_id === msgId)
    link.send(without(peer.refusalOf(envelope, -32012, 'ERR_REPLAY_DETECTED', { duplicate: true }), 'sig'))
    await eventually(() => link.ended)
    assert.notEqual((await node.receipt(msgId)).state, 'delivered')
  })
})
