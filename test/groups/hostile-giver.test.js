import assert from 'node:assert/strict'
import { signDeed } from '../../dist/groups/deeds.js'
import { ownIntroduction } from '../../dist/groups/introductions.js'
import { PROVISIONAL_MS } from '../../dist/groups/tenure.js'
import { MINUTE } from '../../dist/wire/limits.js'
import { circleOf, TEAM } from './circle.js'
import { charterOf, decree, eavesdrop, engineOf, inject, proclaim } from './hostile.js'

/** The member tells the owner, again and again, that it follows that charter. */
async function dissent(circle, member, owner, { group, term, epoch, id, deeds }, heir) {
  const peers = ownIntroduction(heir.core)
  for (let round = 0; round < 10; round++) {
    inject(member, owner, { type: 'dissent', group, line: { term, epoch, id }, deeds, peers })
    await circle.rest(MINUTE)
  }
}

describe('an earlier owner that wants the group back', () => {
  /** Alice hands over to Bob, and signs a second deed, to a node of her own. */
  async function plot() {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, id } = circle
    const restoreBob = circle.backUp(circle.bob)
    const puppet = await circle.add('puppet', [alice])
    const before = charterOf(alice, id)
    await circle.run(alice.node.groups.transfer(TEAM, 'bob'))
    await circle.rest()
    const rival = decree(alice, before, { added: [{ peer: puppet.peerId }], heir: puppet.peerId })
    const assertKept = async () => {
      const { owner, members } = await circle.show(circle.carol)
      assert.deepEqual([owner, members.some((each) => each.peer_id === puppet.peerId)], [circle.bob.peerId, false])
    }
    return { circle, before, rival, assertKept, restoreBob }
  }

  it('can have it while it is a member and the hand-over is provisional', async () => {
    const { circle, rival } = await plot()
    await dissent(circle, circle.alice, circle.bob, rival, circle.puppet)
    assert.equal((await circle.show(circle.carol)).owner, circle.puppet.peerId)
  })

  it('cannot once the hand-over is final, nor after the next one', async () => {
    const { circle, rival, assertKept } = await plot()
    const { alice, bob, carol, puppet } = circle
    await circle.rest(PROVISIONAL_MS)
    await dissent(circle, alice, bob, rival, puppet)
    await assertKept()
    await circle.run(bob.node.groups.transfer(TEAM, carol.peerId))
    await circle.rest()
    await dissent(circle, alice, carol, rival, puppet)
    assert.equal((await circle.assertTogether(alice, bob, carol)).owner, carol.peerId)
  })

  it('cannot once it has been removed, even with a member on its side', async () => {
    const { circle, rival, assertKept } = await plot()
    await circle.run(circle.bob.node.groups.remove(TEAM, 'alice'))
    await dissent(circle, circle.carol, circle.bob, rival, circle.puppet)
    await assertKept()
  })

  it('cannot once it has left, and the heir has removed it all the same', async () => {
    const { circle, rival, assertKept } = await plot()
    await circle.run(circle.alice.node.groups.leave(TEAM))
    await circle.rest()
    await circle.run(circle.bob.node.groups.remove(TEAM, 'alice'))
    await dissent(circle, circle.carol, circle.bob, rival, circle.puppet)
    await assertKept()
  })

  it('cannot because the heir has been restored since', async () => {
    const { circle, rival, assertKept, restoreBob } = await plot()
    await circle.rest(PROVISIONAL_MS)
    await restoreBob()
    await circle.rest(MINUTE)
    await dissent(circle, circle.alice, circle.bob, rival, circle.puppet)
    await assertKept()
  })

  it('cannot once a later giver has been removed', async () => {
    const { circle, rival } = await plot()
    const { alice, bob, carol, puppet } = circle
    await circle.run(bob.node.groups.transfer(TEAM, carol.peerId))
    await circle.rest()
    await circle.run(carol.node.groups.remove(TEAM, bob.peerId))
    await dissent(circle, alice, carol, rival, puppet)
    assert.equal((await circle.assertTogether(alice, carol)).owner, carol.peerId)
  })

  it('cannot with the deed by which it once got the group, when its giver next hands over', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'mallory'])
    const { alice, bob, carol, mallory, id } = circle
    const transfer = (from, to) => circle.run(from.node.groups.transfer(TEAM, to.peerId)).then(() => circle.rest())
    await transfer(alice, mallory)
    const owned = charterOf(mallory, id)
    // It hands the group back with a charter that leaves that deed out.
    engineOf(mallory).register.update(id, () => ({ charter: { ...owned, deeds: [] } }))
    await transfer(mallory, alice)
    await circle.rest(PROVISIONAL_MS)
    await transfer(alice, bob)
    await dissent(circle, mallory, bob, decree(mallory, { ...owned, term: 9 }, { heir: mallory.peerId }), mallory)
    assert.equal((await circle.assertTogether(alice, bob, carol, mallory)).owner, bob.peerId)
  })

  it('cannot after it has left, by its own word or by showing members its deed', async () => {
    const { circle, rival, assertKept } = await plot()
    const { alice, bob, carol, puppet } = circle
    await circle.run(alice.node.groups.leave(TEAM))
    await circle.rest()
    eavesdrop(alice)
    for (let round = 0; round < 10; round++) {
      for (const member of [bob, carol]) proclaim(alice, member, rival)
      await circle.rest(MINUTE)
    }
    await dissent(circle, alice, bob, rival, puppet)
    await assertKept()
  })

  it('cannot bring its own members in by giving way, or by a commit dated before the hand-over', async () => {
    const { circle, before, assertKept } = await plot()
    const { alice, bob, carol, puppet } = circle
    await circle.run(alice.node.groups.leave(TEAM))
    await circle.rest()
    eavesdrop(alice)
    const { epoch } = await circle.show(bob)
    const backdated = decree(alice, before, { added: [{ peer: puppet.peerId }] })
    for (const charter of [backdated, decree(alice, backdated, { heir: bob.peerId })])
      for (const member of [bob, carol]) proclaim(alice, member, charter)
    await circle.rest(MINUTE)
    await assertKept()
    assert.equal((await circle.show(bob)).epoch, epoch)
  })

  it('cannot use up the numbers of terms and epochs', async () => {
    const { circle, before } = await plot()
    const { alice, bob, carol, puppet } = circle
    const far = { ...before, term: 2 ** 48 - 1, epoch: 2 ** 48 - 1 }
    proclaim(alice, bob, decree(alice, far, { heir: bob.peerId }))
    await dissent(circle, alice, bob, decree(alice, far, { heir: puppet.peerId }), puppet)
    assert.ok(engineOf(bob).register.get(circle.id).charter.term < 9)
    await circle.assertTogether(alice, bob, carol)
  })

  it('cannot stop the group with a deed, a seat or a departure that is dated far ahead, or before any term', async () => {
    const { circle, before, rival } = await plot()
    const { alice, bob, carol, puppet, id } = circle
    const deedFor = (terms) => signDeed(id, { id: before.id, to: alice.peerId, ...terms }, alice.core.identity)
    const epoch = 2 ** 40
    const { epoch_id: held } = await circle.show(bob)
    for (const spoilt of [
      { term: 1, deeds: [deedFor({ term: 1, epoch })] },
      { departed: [{ peer: puppet.peerId, epoch, last: 0 }] },
      { members: [...before.members, { peer: puppet.peerId, since: { epoch, id: before.id } }] },
    ])
      proclaim(alice, bob, decree(alice, { ...before, ...spoilt }, { heir: bob.peerId }))
    await dissent(circle, alice, bob, { ...rival, deeds: [deedFor({ term: 0, epoch: 0 }), ...rival.deeds] }, puppet)
    assert.equal((await circle.assertTogether(alice, bob, carol)).epoch_id, held)
  })

  it('cannot keep the others talking by misleading one of them', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
    const { alice, bob, carol, dave, id } = circle
    const before = charterOf(alice, id)
    const restore = circle.backUp(alice)
    dave.kill()
    await circle.run(alice.node.groups.transfer(TEAM, 'bob'))
    await circle.rest()
    await circle.run(bob.node.groups.remove(TEAM, 'alice'))
    await circle.rest()
    for (const machine of [bob, carol]) machine.kill()
    await restore()
    eavesdrop(alice)
    await circle.start(dave)
    proclaim(alice, dave, decree(alice, before, { heir: alice.peerId }))
    await circle.rest()
    alice.kill()
    for (const machine of [bob, carol]) await circle.start(machine)
    await circle.rest(30 * MINUTE)
    let frames = 0
    circle.world.network.onFrame = () => frames++
    await circle.rest(10 * MINUTE)
    assert.ok(frames < 120, `${frames} frames in ten minutes`)
  })
})
