import assert from 'node:assert/strict'
import { introductionOf } from '../../dist/groups/introductions.js'
import { MAX_ADDS_PER_COMMIT, MAX_MEMBERS, MAX_PROPOSALS } from '../../dist/groups/limits.js'
import { makeKeyPackage } from '../../dist/groups/mls/key-package.js'
import { MAX_DEEDS, MAX_DEPARTED } from '../../dist/groups/packets.js'
import { packetIn } from '../../dist/groups/post.js'
import { warrantFor } from '../../dist/groups/warrant.js'
import { MINUTE } from '../../dist/wire/limits.js'
import { circleOf, TEAM } from './circle.js'
import { charterOf, eavesdrop, engineOf, inject, newIdentity } from './hostile.js'

/** An add of a peer that runs no node, with a real key package and as many addresses as an introduction takes. */
async function addBy(circle, { core }, { hasKeys = true } = {}) {
  const identity = newIdentity()
  const { peerId } = identity
  const routes = Array(4).fill(`x://${'a'.repeat(370)}`)
  const peer = introductionOf({ ...core.contacts.get(circle.alice.peerId).card, peerId, addresses: [], routes })
  const { encoded } = hasKeys ? await circle.run(makeKeyPackage(identity, core.runtime)) : {}
  const warrant = warrantFor(peerId, charterOf({ core }, circle.id), core.identity)
  const proposal = { action: 'add', id: core.runtime.newId(), epoch: 0, peer, warrant }
  return { by: core.identity.peerId, proposal: { ...proposal, key_package: encoded } }
}

/** Past the owner's checks, because nobody has signed those peers' prekeys. */
function putBefore(owner, id, proposals) {
  engineOf(owner).register.update(id, ({ pending }) => ({ pending: [...pending, ...proposals] }))
}

describe('the largest group', () => {
  it('takes its last members in one commit that is too large to go whole, and then no more', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, id } = circle
    const [carol, dave] = [await circle.add('carol', [bob]), await circle.add('dave', [bob])]
    const adds = (length, options) => Promise.all(Array.from({ length }, () => addBy(circle, bob, options)))
    const commit = async (proposals) => {
      putBefore(alice, id, proposals)
      await circle.run(alice.node.groups.rotate(TEAM))
      await circle.rest()
    }
    for (let count = 0; count < MAX_DEEDS / 2; count++) {
      for (const [giver, heir] of [
        [alice, bob],
        [bob, alice],
      ]) {
        await circle.run(giver.node.groups.transfer(TEAM, heir.name))
        await circle.rest()
      }
    }
    await commit(await adds(MAX_DEPARTED, { hasKeys: false }))
    const removalsFrom = (index) =>
      charterOf(alice, id)
        .members.slice(index)
        .map(({ peer, since }) => ({
          by: bob.peerId,
          proposal: { action: 'remove', id: peer.slice(8), peer, since: since.id },
        }))
    await commit(removalsFrom(2))
    await commit(await adds(MAX_MEMBERS - MAX_ADDS_PER_COMMIT - 1))

    const commits = []
    const { post } = engineOf(alice)
    const sendToAll = post.sendToAll.bind(post)
    post.sendToAll = (peerIds, packet) => {
      if (packet.type === 'commit' && peerIds.includes(bob.peerId)) commits.push(packet)
      sendToAll(peerIds, packet)
    }
    // A removal gives the commit a path, which is encrypted to every leaf.
    putBefore(alice, id, [...removalsFrom(-1), ...(await adds(MAX_ADDS_PER_COMMIT - 1))])
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.rest(MINUTE)
    const { state, members, epoch_id: epochId } = await circle.show(carol)
    assert.deepEqual([state, members.length, epochId], ['member', MAX_MEMBERS, (await circle.show(alice)).epoch_id])
    assert.ok(
      commits.some(({ welcome, peers }) => welcome && peers.length === 0),
      'the introductions had to go',
    )
    await assert.rejects(circle.run(bob.node.groups.add(TEAM, dave.name)), /at most 256 members/)
  }).timeout(300_000)

  it('keeps only so many proposals from one member', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol, id } = circle
    const charter = charterOf(bob, id)
    const answers = eavesdrop(bob)
    // The owner then has no commit to spare for others.
    while (engineOf(alice).committer.rateForOthers.take(id));
    putBefore(
      alice,
      id,
      await Promise.all(Array.from({ length: MAX_PROPOSALS }, () => addBy(circle, bob, { hasKeys: false }))),
    )
    const { since } = charter.members.find(({ peer }) => peer === carol.peerId)
    const proposal = { action: 'remove', id: 'one-more', peer: carol.peerId, since: since.id }
    inject(bob, alice, packetIn(charter, { type: 'proposal', proposal }))
    await circle.rest(1000)
    assert.match(answers.find((packet) => packet.id === 'one-more').details, /Too many proposals/)
  })
})
