import assert from 'node:assert/strict'
import { COMMITS_KEPT, EARLIER_EPOCHS, HELD_PER_SENDER } from '../../dist/groups/limits.js'
import { DAY, MINUTE } from '../../dist/wire/limits.js'
import { refusal } from '../support/waiting.js'
import { circleOf, TEAM } from './circle.js'

async function rotate(circle, times) {
  for (let done = 0; done < times; done++) await circle.run(circle.alice.node.groups.rotate(TEAM))
  await circle.rest()
}

describe('a group in trouble', () => {
  it('reads a message from a few epochs back, and has an older one sent again', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { bob, carol } = circle
    const encryptionsFor = async (epochs) => {
      carol.kill()
      const msgId = await circle.send(bob, `${epochs} back`)
      await rotate(circle, epochs)
      bob.kill()
      await circle.start(carol)
      await circle.rest()
      await circle.start(bob)
      const { state, members } = await circle.run(bob.node.wait(msgId))
      assert.equal(state, 'delivered')
      return members.find((member) => member.peer_id === carol.peerId).tries
    }
    assert.deepEqual([await encryptionsFor(EARLIER_EPOCHS), await encryptionsFor(EARLIER_EPOCHS + 1)], [1, 2])
    assert.deepEqual(await circle.bodiesOf(carol), ['8 back', '9 back'])
  })

  it('admits a member again whose commits are gone, and reports what expired meanwhile', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    carol.kill()
    const brief = await circle.send(bob, 'brief')
    await circle.send(bob, 'lasting', { ttlSec: (30 * DAY) / 1000 })
    await rotate(circle, COMMITS_KEPT + 1)
    for (const machine of [alice, bob]) machine.kill()
    await circle.rest(8 * DAY)
    for (const machine of [alice, bob, carol]) await circle.start(machine)
    await circle.rest(MINUTE)
    await circle.assertTogether(alice, bob, carol)
    assert.deepEqual(await circle.bodiesOf(carol), ['lasting'])
    assert.deepEqual(await circle.statesOf(bob, brief), { alice: 'delivered', carol: 'expired' })
  })

  it('holds only so many messages from a later epoch, and loses none of the rest', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    const restore = circle.backUp(carol)
    await circle.run(carol.node.groups.rotate(TEAM))
    await circle.rest()
    alice.kill()
    await restore()
    const bodies = Array.from({ length: HELD_PER_SENDER.count + 4 }, (_, index) => index)
    await circle.run(Promise.all(bodies.map((body) => bob.node.groups.send(TEAM, body))))
    await circle.rest()
    assert.equal((await circle.show(carol)).state, 'joining')
    const held = carol.drive.keys.filter((key) => key.startsWith('s/group-parcel/'))
    assert.equal(held.length, HELD_PER_SENDER.count)
    await circle.send(carol, 'written without keys')
    await circle.start(alice)
    await circle.rest(MINUTE)
    assert.deepEqual(
      (await circle.bodiesOf(carol)).sort((a, b) => a - b),
      bodies,
    )
    assert.deepEqual(await circle.bodiesOf(bob), ['written without keys'])
  })

  it('brings back a member that was restored: within an epoch, across epochs, and from before it joined', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const carol = await circle.add('carol', [alice])
    const beforeJoining = circle.backUp(carol)
    await circle.run(alice.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    const afterJoining = circle.backUp(carol)
    await circle.say(carol, 'first')
    for (const [round, restore] of [afterJoining, afterJoining, beforeJoining].entries()) {
      await restore()
      await circle.send(bob, `to ${round}`)
      if (restore === beforeJoining) await circle.rest()
      await circle.say(carol, `from ${round}`)
      await circle.rest(MINUTE)
      await circle.assertTogether(alice, bob, carol)
      assert.deepEqual(await circle.bodiesOf(carol), [`to ${round}`])
    }
    assert.deepEqual(await circle.bodiesOf(bob), ['first', 'from 0', 'from 1', 'from 2'])
  })

  it('does not fork when the owner is restored and commits again, and keeps the changes of both lines', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
    const { alice, bob, carol, dave } = circle
    const [erin, frank] = [await circle.add('erin', [bob]), await circle.add('frank', [alice])]
    const restore = circle.backUp(alice)
    carol.kill()
    await circle.run(bob.node.groups.add(TEAM, 'erin'))
    await circle.run(alice.node.groups.remove(TEAM, 'dave'))
    await circle.rest()
    for (const machine of [bob, dave, erin]) machine.kill()
    await restore()
    await circle.start(carol)
    await circle.run(alice.node.groups.add(TEAM, 'frank'))
    await rotate(circle, 3)
    for (const machine of [bob, dave, erin]) await circle.start(machine)
    await circle.rest(MINUTE)
    await circle.assertTogether(alice, bob, carol, erin, frank)
    assert.equal((await circle.show(dave)).state, 'removed')
    await circle.say(erin, 'one group')
  })

  it('is mended by a restored owner that hears of the rest only from a former member, which then falls silent', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const carol = await circle.add('carol', [bob])
    const restore = circle.backUp(alice)
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    await circle.run(alice.node.groups.remove(TEAM, 'bob'))
    await circle.rest()
    await restore()
    await circle.rest(10 * MINUTE)
    await circle.assertTogether(alice, carol)
    let frames = 0
    circle.world.network.onFrame = () => frames++
    await circle.rest(10 * MINUTE)
    assert.equal(frames, 0)
  })

  it('is mended when the forgotten epochs are known only to a member that the restored owner turns away', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const carol = await circle.add('carol', [bob])
    const restores = [circle.backUp(alice), circle.backUp(bob)]
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    for (const machine of [alice, bob, carol]) machine.kill()
    for (const restore of restores) await restore()
    await rotate(circle, 1)
    await circle.start(carol)
    await circle.rest(10 * MINUTE)
    await circle.assertTogether(alice, bob, carol)
  })

  it('tells a restored member of its removal, though its first dial failed and nobody writes to it', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, world } = circle
    const restore = circle.backUp(bob)
    await circle.run(alice.node.groups.remove(TEAM, 'bob'))
    await circle.rest()
    world.network.partition(alice.peerId, bob.peerId)
    await restore()
    await circle.rest(MINUTE)
    world.network.mend(alice.peerId, bob.peerId)
    await circle.rest(10 * MINUTE)
    assert.equal((await circle.show(bob)).state, 'removed')
  })

  it('stays with the new owner when the old one is restored to before it handed over', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    const restore = circle.backUp(alice)
    await circle.run(alice.node.groups.transfer(TEAM, 'bob'))
    await circle.rest()
    await restore()
    await circle.run(alice.node.groups.remove(TEAM, 'carol'))
    await circle.rest(MINUTE)
    assert.equal((await circle.assertTogether(alice, bob, carol)).owner, bob.peerId)
  })

  it('delivers what a member wrote before it went, and refuses what it writes after', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    carol.kill()
    await circle.send(bob, 'before')
    await circle.rest()
    bob.kill()
    await circle.run(alice.node.groups.remove(TEAM, 'bob'))
    await circle.start(carol)
    await circle.rest()
    alice.kill()
    await circle.start(bob)
    const after = await circle.send(bob, 'after')
    await circle.rest(MINUTE)
    assert.deepEqual(await circle.bodiesOf(carol), ['before'])
    assert.equal((await circle.statesOf(bob, after)).carol, 'failed')
    assert.equal((await circle.show(bob)).state, 'removed')
  })

  it('changes nothing while the disk is full, and goes on afterwards', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    alice.drive.full = bob.drive.full = true
    await refusal(circle.run(alice.node.groups.remove(TEAM, 'bob')), 'ERR_STORAGE')
    await refusal(circle.send(bob, 'unsure', { idempotencyKey: 'k' }), 'ERR_STORAGE')
    const waiting = await circle.send(carol, 'waits')
    await circle.rest()
    assert.equal((await circle.show(carol)).epoch, 1)
    alice.drive.full = bob.drive.full = false
    assert.equal((await circle.run(carol.node.wait(waiting))).state, 'delivered')
    await circle.rest(MINUTE)
    assert.equal((await circle.show(carol)).epoch_id, (await circle.show(alice)).epoch_id)
  })

  it('makes a sender wait for a full inbox, and lets it cancel', async () => {
    const circle = await circleOf(['alice', 'bob'], { options: { bob: { config: { inbox_max_messages: 1 } } } })
    const { alice, bob } = circle
    const { msg_id: first } = await circle.say(alice, 1)
    const [second, third] = [await circle.send(alice, 2), await circle.send(alice, 3)]
    await circle.rest(MINUTE)
    assert.deepEqual(await circle.bodiesOf(bob), [1])
    const cancelled = await circle.run(alice.node.request('message.cancel', { msg_id: third }))
    assert.equal(cancelled.members[0].error.message, 'ERR_CANCELLED')
    await circle.run(bob.node.request('inbox.ack', { msg_ids: [first] }))
    assert.equal((await circle.run(alice.node.wait(second))).state, 'delivered')
  })
})
