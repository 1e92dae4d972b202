import assert from 'node:assert/strict'
import { startNode } from '../support/nodes.js'
import { Party, sha256 } from '../support/reference-maep.js'
import { refusal } from '../support/waiting.js'

const show = (node, peer) => node.request('contacts.show', { peer })
const audited = async (node) =>
  (await node.request('audit.list')).entries
    .map(({ action }) => action)
    .filter((action) => action.startsWith('contact.'))

async function nodeThatKnowsBob() {
  const [node, bob] = [await startNode({ listen: [] }), new Party()]
  assert.equal((await node.importCard(bob.card(), { name: 'bob' })).trust_state, 'tofu')
  return { node, bob }
}

describe('contacts', () => {
  it('go from tofu to verified to revoked, which only removal undoes, and the audit log has it all', async () => {
    const { node, bob } = await nodeThatKnowsBob()
    const verify = (fingerprint) => node.request('contacts.verify', { peer: 'bob', fingerprint })
    await refusal(verify('0'.repeat(64)), 'ERR_PEER_ID_MISMATCH')
    assert.equal((await verify(sha256(bob.publicKey).toString('hex').toUpperCase())).trust_state, 'verified')
    assert.equal((await node.importCard(bob.card())).trust_state, 'verified')
    await node.request('contacts.revoke', { peer: 'bob' })
    for (const action of [verify, () => node.importCard(bob.card()), () => node.send('bob', 1)]) {
      await refusal(action, 'ERR_CONTACT_REVOKED')
    }
    await node.request('contacts.remove', { peer: 'bob' })
    await refusal(show(node, 'bob'), 'ERR_UNKNOWN_PEER')
    assert.equal((await node.importCard(bob.card())).trust_state, 'tofu')
    assert.deepEqual(
      await audited(await node.restart()),
      ['added', 'verified', 'updated', 'revoked', 'removed', 'added'].map((action) => `contact.${action}`),
    )
  })

  for (const [what, contradiction] of Object.entries({
    'its node uuid with another key': (bob) => new Party().card({ node_uuid: bob.nodeUuid }),
    'its key with another node uuid': (bob) => bob.card({ node_uuid: 'another' }),
  })) {
    it(`are blocked by a card that pairs ${what}, until verified`, async () => {
      const { node, bob } = await nodeThatKnowsBob()
      await refusal(node.importCard(contradiction(bob)), 'ERR_CONTACT_CONFLICTED')
      const restarted = await node.restart()
      assert.deepEqual(
        (await restarted.contacts()).map((each) => [each.peer_id, each.node_uuid, each.trust_state]),
        [[bob.peerId, bob.nodeUuid, 'conflicted']],
      )
      await refusal(restarted.send('bob', 1), 'ERR_CONTACT_CONFLICTED')
      assert.deepEqual(await audited(restarted), ['contact.added', 'contact.conflict', 'contact.conflicted'])
      await restarted.request('contacts.verify', { peer: 'bob' })
      assert.equal((await restarted.send('bob', 1)).state, 'queued')
    })
  }

  it('never have a newer card replaced by an older', async () => {
    const { node, bob } = await nodeThatKnowsBob()
    const addressOf = (month) => `/ip4/127.0.0.1/udp/${month}/quic-v1/p2p/${bob.peerId}`
    for (const [month, kept] of [
      [3, 3],
      [2, 3],
      [5, 5],
      [4, 5],
    ]) {
      const card = bob.card({ issued_at: `2026-0${month}-01T00:00:00Z`, addresses: [addressOf(month)] })
      assert.deepEqual((await node.importCard(card)).addresses, [addressOf(kept)])
    }
  })

  it('are found by name, peer id or node id, and no name can stand for another', async () => {
    const { node, bob } = await nodeThatKnowsBob()
    for (const name of ['bob', 'contacts', bob.peerId, `maep:${bob.peerId}`, 'a\x1b[2J', '-a', 'a\u202eb']) {
      await refusal(node.importCard(new Party().card(), { name }), 'ERR_INVALID_PARAMS')
    }
    await refusal(node.importCard(await node.exportCard()), 'ERR_INVALID_CONTACT_CARD', /own card/)
    await node.request('contacts.rename', { peer: 'bob', name: 'Zoe\u0308' })
    for (const peer of ['Zoë', bob.peerId, `maep:${bob.peerId}`])
      assert.equal((await show(node, peer)).peer_id, bob.peerId)
    await refusal(show(node, 'bob'), 'ERR_UNKNOWN_PEER')
    assert.equal((await node.status()).contacts, 1)
  })
})
