import assert from 'node:assert/strict'
import { PROVISIONAL_MS } from '../../dist/groups/tenure.js'
import { MINUTE } from '../../dist/wire/limits.js'
import { circleOf, TEAM } from './circle.js'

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

  it('keeps a member of whose add nobody else knows', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const restore = circle.backUp(alice)
    bob.kill()
    const carol = await circle.add('carol', [alice])
    await circle.run(alice.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    carol.kill()
    await restore()
    await circle.start(bob)
    await circle.run(alice.node.groups.transfer(TEAM, 'bob'))
    await circle.start(carol)
    await circle.rest(SETTLING_MS)
    await circle.assertTogether(alice, bob, carol)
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
    assert.ok(frames < 150, `${frames} frames in ten minutes`)
    await circle.run(carol.node.groups.transfer(TEAM, bob.peerId))
    await circle.rest(MINUTE)
    assert.equal((await circle.assertTogether(bob, carol, dave)).owner, bob.peerId)
  })
})
