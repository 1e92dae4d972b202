import assert from 'node:assert/strict'
import { secretsOf } from '../support/homes.js'
import { deliver } from '../support/nodes.js'
import { holdsCurrentCard } from '../support/observing.js'
import { tappedPair } from '../support/tapped-network.js'
import { openedWith } from '../support/thief.js'

/** Gives the keys in a node's home, and the node running again. */
async function rob(node) {
  await node.close()
  return [await secretsOf(node.home), await node.restart()]
}

async function identityKeyOf(node) {
  return Buffer.from((await node.exportCard({ public: true })).payload.identity_pub_ed25519, 'base64url')
}

describe("a copy of a node's keys", () => {
  for (const victim of ['alice', 'bob']) {
    for (const traffic of ['one-way', 'two-way']) {
      it(`opens neither earlier ${traffic} traffic nor any after a ratchet round, when it is ${victim}'s`, async () => {
        const nodes = await tappedPair()
        const talk = async (text) => {
          await deliver(nodes.alice, 'bob', text)
          if (traffic === 'two-way') await deliver(nodes.bob, 'alice', text)
        }
        for (const text of ['before', 'before']) await talk(text)
        const peer = victim === 'alice' ? 'bob' : 'alice'
        await holdsCurrentCard(nodes[peer], victim, nodes[victim])
        const [secrets, restarted] = await rob(nodes[victim])
        nodes[victim] = restarted
        for (const text of ['during', 'after', 'after']) await talk(text)

        const opened = openedWith(secrets, nodes.network.frames, await identityKeyOf(nodes[peer]))
        // Whoever spoke last, if only to acknowledge, holds a ratchet key that the peer has yet to answer.
        const spokeLast = traffic === 'one-way' ? 'bob' : 'alice'
        assert.deepEqual(
          opened.filter((text) => text !== 'during'),
          [],
        )
        if (victim === spokeLast) assert.ok(opened.includes('during'), 'the copy must open what is sealed to it')
      })
    }
  }

  it('opens a first message that used no one-time prekey, until the signed prekey is destroyed', async () => {
    const { network, alice, bob } = await tappedPair()
    await alice.importCard(await bob.exportCard({ public: true }))
    for (const text of ['first', 'second']) await deliver(alice, 'bob', text)
    const aliceKey = await identityKeyOf(alice)
    const [secrets, restarted] = await rob(bob)
    assert.deepEqual(openedWith(secrets, network.frames, aliceKey), ['first'])

    const recorded = [...network.frames]
    await restarted.request('keys.revoke')
    await deliver(alice, 'bob', 'third')
    await restarted.close()
    assert.deepEqual(openedWith(await secretsOf(bob.home), recorded, aliceKey), [])
  })
})
