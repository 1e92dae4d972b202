import assert from 'node:assert/strict'
import { ownIntroduction } from '../../dist/groups/introductions.js'
import { PROVISIONAL_MS } from '../../dist/groups/tenure.js'
import { MINUTE } from '../../dist/wire/limits.js'
import { circleOf, TEAM } from './circle.js'
import { charterOf, decree, eavesdrop, engineOf, inject, proclaim } from './hostile.js'

const SETTLING_MS = 15 * MINUTE

/**
 * Alice hands over to the first of `near` while `far` are down, is restored, and hands over to the first of `far` while
 * `near` are down. Each side runs its own `then` afterwards, and at the end everybody is up.
 */
async function handOverTwice(circle, near, far, { first, second, restore = circle.backUp(circle.alice) } = {}) {
  const { alice } = circle
  for (const [up, down, then] of [
    [near, far, first],
    [far, near, second],
  ]) {
    for (const machine of down) machine.kill()
    if (up === far) await restore()
    for (const machine of up.filter(({ node }) => !node)) await circle.start(machine)
    await circle.run(alice.node.groups.transfer(TEAM, up[0].peerId))
    await circle.rest()
    await then?.()
    await circle.rest()
  }
  for (const machine of near) await circle.start(machine)
}

async function actionsOf(circle, machine) {
  return [...new Set((await circle.alertsOf(machine)).map(({ action }) => action))].sort()
}

/** The member tells the owner, again and again, that it follows that charter. */
async function dissent(circle, member, owner, { group, term, epoch, id, deeds }, heir) {
  const peers = ownIntroduction(heir.core)
  for (let round = 0; round < 10; round++) {
    inject(member, owner, { type: 'dissent', group, line: { term, epoch, id }, deeds, peers })
    await circle.rest(MINUTE)
  }
}

describe('an owner that was restored, and hands the group over', () => {
  it('before it has learnt what it forgot, brings back no removed member and drops no later one', async () => {
    for (const heirKnows of [true, false]) {
      const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
      const { alice, bob, carol, dave } = circle
      const erin = await circle.add('erin', [carol])
      const restore = circle.backUp(alice)
      if (!heirKnows) bob.kill()
      await circle.run(alice.node.groups.remove(TEAM, 'dave'))
      await circle.run(carol.node.groups.add(TEAM, 'erin'))
      await circle.rest()
      for (const machine of [bob, carol, dave, erin]) machine.kill()
      await restore()
      await circle.run(alice.node.groups.transfer(TEAM, 'bob'))
      for (const machine of [bob, carol, erin]) await circle.start(machine).then(() => circle.rest())
      await circle.start(dave)
      await circle.rest(MINUTE)
      assert.equal((await circle.assertTogether(alice, bob, carol, erin)).owner, bob.peerId)
      assert.equal((await circle.show(dave)).state, 'removed')
    }
  })

  it('a second time, leaves one owner, with the changes and the messages of both lines', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave', 'erin'])
    const { alice, bob, carol, dave, erin } = circle
    const frank = await circle.add('frank', [carol])
    const sent = []
    await handOverTwice(circle, [bob, dave], [carol, erin, frank], {
      async first() {
        await circle.run(bob.node.groups.remove(TEAM, erin.peerId))
        sent.push([dave, await circle.send(dave, 'first line')])
      },
      async second() {
        await circle.run(carol.node.groups.add(TEAM, 'frank'))
        await circle.rest()
        sent.push([frank, await circle.send(frank, 'second line')])
      },
    })
    await circle.rest(SETTLING_MS)
    const { owner } = await circle.assertTogether(alice, bob, carol, dave, frank)
    const other = owner === bob.peerId ? carol : bob
    assert.ok((await actionsOf(circle, other)).includes('group.ceded'))
    assert.equal((await circle.show(erin)).state, 'removed')
    for (const machine of [bob, carol])
      assert.deepEqual((await circle.bodiesOf(machine)).sort(), ['first line', 'second line'])
    for (const [{ node }, msgId] of sent) assert.equal((await circle.run(node.receipt(msgId))).final, true)
  })

  it('a second time, leaves the group with the heir whose hand-over is final', async () => {
    for (const seed of [1, 2]) {
      const circle = await circleOf(['alice', 'bob', 'carol', 'dave'], { seed })
      const { alice, bob, carol, dave } = circle
      await handOverTwice(circle, [bob, dave], [carol], { first: () => circle.rest(PROVISIONAL_MS) })
      await circle.rest(SETTLING_MS)
      assert.equal((await circle.assertTogether(alice, bob, carol, dave)).owner, bob.peerId)
    }
  })

  it('a second time, to an heir that the first has never heard of, and that has never heard of it', async () => {
    const circle = await circleOf(['alice'])
    const { alice } = circle
    const [bob, carol] = [await circle.add('bob', [alice]), await circle.add('carol', [alice])]
    const restore = circle.backUp(alice)
    for (const heir of [bob, carol]) {
      await circle.run(alice.node.groups.add(TEAM, heir.name))
      await circle.run(alice.node.groups.transfer(TEAM, heir.name))
      await circle.rest(heir === bob ? PROVISIONAL_MS + MINUTE : MINUTE)
      if (heir === carol) break
      bob.kill()
      await restore()
    }
    await circle.start(bob)
    await circle.rest(SETTLING_MS)
    assert.equal((await circle.assertTogether(alice, bob)).owner, bob.peerId)
    assert.equal((await circle.show(carol)).state, 'removed')
  })

  it('a second time, leaves one owner even if both heirs give way at once', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
    const { alice, bob, carol, dave } = circle
    await handOverTwice(circle, [bob, dave], [carol])
    await circle.run(
      Promise.all([bob.node.groups.transfer(TEAM, carol.peerId), carol.node.groups.transfer(TEAM, bob.peerId)]),
    )
    await circle.rest(SETTLING_MS)
    await circle.assertTogether(alice, bob, carol, dave)
  })

  it('a second time, makes two owners if both hand-overs become final, until either gives way', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
    const { alice, bob, carol, dave } = circle
    const expelBy = ({ node }) => circle.run(node.groups.remove(TEAM, alice.peerId))
    await handOverTwice(circle, [bob, dave], [carol], { first: () => expelBy(bob), second: () => expelBy(carol) })
    await circle.rest(SETTLING_MS)
    for (const owner of [bob, carol]) {
      assert.equal((await circle.show(owner)).owner, owner.peerId)
      assert.match((await circle.alertsOf(owner))[0].details, /two owners.*group transfer/)
    }
    let frames = 0
    circle.world.network.onFrame = () => frames++
    await circle.rest(10 * MINUTE)
    assert.ok(frames < 500, `${frames} frames in ten minutes`)
    await circle.run(carol.node.groups.transfer(TEAM, bob.peerId))
    await circle.rest(MINUTE)
    assert.equal((await circle.assertTogether(bob, carol, dave)).owner, bob.peerId)
  })
})

describe('an earlier owner that wants the group back', () => {
  /** Alice hands over to Bob, and signs a second deed, to a node of her own. */
  async function plot() {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, id } = circle
    const puppet = await circle.add('puppet', [alice])
    const before = charterOf(alice, id)
    await circle.run(alice.node.groups.transfer(TEAM, 'bob'))
    await circle.rest()
    const rival = decree(alice, before, { added: [{ peer: puppet.peerId }], heir: puppet.peerId })
    const assertKept = async () => {
      const { owner, members } = await circle.show(circle.carol)
      assert.deepEqual([owner, members.some((each) => each.peer_id === puppet.peerId)], [circle.bob.peerId, false])
    }
    return { circle, before, rival, assertKept }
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
})
