import assert from 'node:assert/strict'
import { inboxOf } from '../support/nodes.js'
import { b64, Party, verifies, without } from '../support/reference-maep.js'
import { eventually } from '../support/waiting.js'
import { linkedPeer } from '../support/wire-peer.js'

const SESSION_ERRORS = {
  ERR_SESSION_NOT_FOUND: -32010,
  ERR_RATCHET_STATE_INVALID: -32011,
  ERR_REPLAY_DETECTED: -32012,
  ERR_PREKEY_EXHAUSTED: -32013,
  ERR_PREKEY_INVALID: -32014,
}
const bodies = async (node) => (await inboxOf(node)).map(({ body }) => body)
const publicBundle = (peer) => without(peer.nodeCard.prekey_bundle, 'one_time_prekey')

/** Each gives an envelope that earns its error, once a first message has been acknowledged. */
const CAUSES = {
  ERR_SESSION_NOT_FOUND: (peer) => ({ ...peer.event('lost'), session_id: 's_unknown' }),
  ERR_RATCHET_STATE_INVALID: (peer) => ({ ...peer.event('lost'), ttl_sec: 1 }),
  async ERR_REPLAY_DETECTED(peer, link) {
    const before = { ...peer.session.ratchet }
    const { session } = peer
    const envelope = peer.event('before the rollback')
    Object.assign(session.ratchet, before)
    link.send(envelope)
    return peer.event('lost')
  },
  ERR_PREKEY_EXHAUSTED: (peer) => peer.beginSession() && peer.event('lost'),
  ERR_PREKEY_INVALID: (peer) => peer.beginSession(new Party().bundle()) && peer.event('lost'),
}

describe('sessions on the wire', () => {
  for (const [symbol, code] of Object.entries(SESSION_ERRORS)) {
    it(`refuses with ${symbol} and a bundle from which a new session works`, async () => {
      const { node, peer, link } = await linkedPeer()
      await link.accepted(peer.event('first'))
      const envelope = await CAUSES[symbol](peer, link)
      const { prekey_bundle: bundle, ...refusal } = await link.refused(envelope, symbol, code)
      assert.deepEqual([refusal.msg_ids, refusal.duplicate], [[envelope.msg_id], undefined])
      const { sig, ...signed } = bundle.signed_prekey
      assert.ok(verifies(peer.nodeKey, 'maep-signed-prekey-v2', signed, sig))
      peer.beginSession(bundle)
      await link.accepted(peer.event('again', { msg_id: envelope.msg_id }))
      assert.equal((await bodies(node)).at(-1), 'again')
    })
  }

  it('seals a message again in a new session on each of the five errors', async () => {
    const { node, peer, link } = await linkedPeer()
    const { msg_id: msgId } = await node.send('peer', { ratio: 0.5 })
    const sessions = new Set()
    for (const [symbol, code] of Object.entries(SESSION_ERRORS)) {
      const envelope = await link.next((each) => each.msg_id === msgId && !sessions.has(each.session_id))
      assert.deepEqual(envelope.payload, { body: { $json: '{"ratio":0.5}' } })
      sessions.add(envelope.session_id)
      link.send(peer.refusalOf(envelope, code, symbol, { prekey_bundle: peer.bundle() }))
    }
    await link.next((each) => each.msg_id === msgId && !sessions.has(each.session_id))
    link.send(peer.seal('ack', { msg_ids: [msgId] }))
    assert.equal((await node.wait(msgId)).state, 'delivered')
  })

  it('takes a duplicate refusal for an ack, and fails a message on an error that retrying cannot mend', async () => {
    const { node, peer, link } = await linkedPeer()
    for (const [state, ...refusal] of [
      ['delivered', -32012, 'ERR_REPLAY_DETECTED', { duplicate: true }],
      ['failed', -32602, 'ERR_INVALID_PARAMS'],
    ]) {
      const { msg_id: msgId } = await node.send('peer', 'hi')
      link.send(peer.refusalOf(await link.next((each) => each.msg_id === msgId), ...refusal))
      assert.equal((await node.wait(msgId)).state, state)
    }
  })

  it('stores a message once, whether it is replayed or sealed again, and makes no second session', async () => {
    const { node, peer, link } = await linkedPeer()
    peer.beginSession(publicBundle(peer))
    const first = peer.event('once')
    await link.accepted(first)
    const refusal = await link.refused(first, 'ERR_REPLAY_DETECTED', -32012)
    assert.deepEqual([refusal.duplicate, refusal.prekey_bundle], [true, undefined])
    await link.accepted(peer.event('once', { msg_id: first.msg_id }))
    assert.equal((await node.request('keys.status')).sessions, 1)
    assert.deepEqual(await bodies(node), ['once'])
  })

  it('spends no prekey on a bad first message, and opens the second before the first', async () => {
    const { node, peer, link } = await linkedPeer()
    const [first, second] = [peer.event(1), peer.event(2)]
    const lowOrder = { ...first.prekey, ek: b64(Buffer.alloc(32)) }
    await link.refused({ ...first, prekey: lowOrder }, 'ERR_PREKEY_INVALID', -32014)
    await link.refused({ ...first, session_id: 's_chosen' }, 'ERR_PREKEY_INVALID', -32014)
    await link.refused({ ...first, ttl_sec: 1 }, 'ERR_RATCHET_STATE_INVALID', -32011)
    assert.equal((await node.request('keys.status')).sessions, 0)
    await link.accepted(second)
    await link.accepted(first)
    assert.deepEqual(await bodies(node), [2, 1])
  })

  it('offers a new one-time prekey once one is spent, and takes only a newer card of the sender itself', async () => {
    const { node, peer, link } = await linkedPeer()
    await link.accepted(peer.event('first'))
    const { card } = (await link.next((each) => each.kind === 'key_update')).payload
    assert.notEqual(card.payload.prekey_bundle.one_time_prekey.id, peer.nodeCard.prekey_bundle.one_time_prekey.id)
    for (const month of ['03', '02']) {
      await link.accepted(peer.seal('key_update', { card: peer.card({ issued_at: `2026-${month}-01T00:00:00Z` }) }))
    }
    await link.refused(peer.seal('key_update', { card: new Party().card() }), 'ERR_PEER_ID_MISMATCH', -32002)
    assert.deepEqual(
      (await node.contacts()).map((each) => each.card_issued_at),
      ['2026-03-01T00:00:00.000Z'],
    )
  })

  it('goes on when a peer ends its session and leaves only a prekey of low order', async () => {
    const { node, peer, link } = await linkedPeer()
    peer.beginSession(publicBundle(peer))
    const ack = await link.accepted(peer.event('first'))
    const bundle = peer.bundle({ pub: b64(Buffer.alloc(32)) })
    link.send(peer.refusalOf(ack, -32010, 'ERR_SESSION_NOT_FOUND', { prekey_bundle: bundle }), peer.event('second'))
    await eventually(async () => (await bodies(node)).includes('second'))
    peer.beginSession(publicBundle(peer))
    await link.accepted(peer.event('third'))
  })
})
