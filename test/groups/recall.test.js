import assert from 'node:assert/strict'
import { firstCharter, seatOf } from '../../dist/groups/charter.js'
import { introductionOf, ownIntroduction } from '../../dist/groups/introductions.js'
import { encodePacket, packetIn } from '../../dist/groups/post.js'
import { ROLL_CALL_MS } from '../../dist/groups/roll-call.js'
import { MAX_TOMBSTONES } from '../../dist/groups/tombstones.js'
import { ownersIn, warrantFor } from '../../dist/groups/warrant.js'
import { DAY, MAX_PLAINTEXT_BYTES, MINUTE } from '../../dist/wire/limits.js'
import { circleOf, TEAM } from './circle.js'
import { charterOf, decree, eavesdrop, engineOf, inject, proclaim, rowsOf } from './hostile.js'

const TWO_ROLL_CALLS = 2 * ROLL_CALL_MS + MINUTE

/** Bob adds Carol, who knows nobody else, and leaves. Gives what restores her to before the add. */
async function orphan(circle, options) {
  const carol = await circle.add('carol', [circle.bob], options)
  const restore = circle.backUp(carol)
  await circle.run(circle.bob.node.groups.add(TEAM, 'carol'))
  await circle.rest()
  if (options?.config.group_approval) await circle.run(carol.node.groups.accept(TEAM))
  await circle.run(circle.bob.node.groups.leave(TEAM))
  await circle.rest()
  circle.bob.kill()
  return restore
}

/** A recall that the node could make now, to be used later. */
function recallBy(machine, { peerId }, charter) {
  const parts = engineOf(machine)
  const warrant = parts.warrants.bestFor(charter, seatOf(charter, peerId))
  return packetIn(charter, { type: 'recall', charter, warrant, peers: ownIntroduction(parts) })
}

/** Knocks whatever the node's own groups would say. Gives the answer. */
async function knock(circle, from, to, recall, frame = encodePacket(recall)) {
  if (!from.core.contacts.get(to.peerId)) await circle.run(from.importCardOf(to))
  const { group, warrant, charter } = recall
  const answer = await circle.run(
    from.core.delivery.knock(to.peerId, { group, warrant, owners: ownersIn(charter) }, frame),
  )
  await circle.rest()
  return answer && JSON.parse(answer)
}

const groupsOf = (circle, { node }) => circle.run(node.groups.list())

describe('a member that was restored comes back by itself', () => {
  it('when the contact that added it has gone, and gets what was sent meanwhile', async () => {
    const circle = await circleOf(['alice', 'bob', 'dave'])
    const restore = await orphan(circle)
    const { alice, carol, dave } = circle
    await restore()
    await circle.say(dave, 'for carol too')
    await circle.rest()
    await circle.assertTogether(alice, carol, dave)
    await circle.say(carol, 'back')
    assert.deepEqual(await circle.bodiesOf(carol), ['for carol too'])
    assert.equal((await circle.run(carol.node.contacts())).length, 1)
  })

  it('when nobody has anything to say to it, and with no second approval', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const restore = await orphan(circle, { config: { group_approval: true } })
    await restore()
    await circle.rest(ROLL_CALL_MS + MINUTE)
    await circle.assertTogether(circle.alice, circle.carol)
  })

  it('from before it had any contact, on the word of a member that joined after it', async () => {
    const circle = await circleOf(['alice'])
    const { alice } = circle
    const bob = await circle.add('bob', [])
    const restore = circle.backUp(bob)
    await circle.run(Promise.all([alice.importCardOf(bob), bob.importCardOf(alice)]))
    const carol = await circle.add('carol', [alice])
    await circle.run(alice.node.groups.add(TEAM, 'bob'))
    await circle.rest()
    bob.kill()
    await circle.run(alice.node.groups.add(TEAM, 'carol'))
    await circle.run(alice.node.groups.transfer(TEAM, 'carol'))
    await circle.run(alice.node.groups.leave(TEAM))
    await circle.rest()
    alice.kill()
    await restore()
    await circle.rest(TWO_ROLL_CALLS)
    await circle.assertTogether(bob, carol)
  })

  it('as the owner, from before it joined or before it made the group', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const restoreHeir = await orphan(circle)
    const { alice, carol } = circle
    const restoreFounder = circle.backUp(alice)
    await circle.run(alice.node.groups.transfer(TEAM, carol.peerId))
    await circle.rest()
    await restoreHeir()
    await circle.rest(TWO_ROLL_CALLS)
    assert.equal((await circle.assertTogether(alice, carol)).owner, carol.peerId)

    const dave = await circle.add('dave', [alice])
    circle.id = (await circle.run(alice.node.groups.create('second'))).group_id
    await circle.run(alice.node.groups.add('second', 'dave'))
    await circle.rest()
    await restoreFounder()
    await circle.rest(TWO_ROLL_CALLS)
    assert.equal((await circle.assertTogether(alice, dave)).owner, alice.peerId)
  })

  it('when everybody that it knew in the group has gone', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const restore = circle.backUp(bob)
    const carol = await circle.add('carol', [alice])
    await circle.run(alice.node.groups.add(TEAM, 'carol'))
    await circle.run(alice.node.groups.transfer(TEAM, 'carol'))
    await circle.run(alice.node.groups.leave(TEAM))
    await circle.rest()
    alice.kill()
    await restore()
    await circle.send(bob, 'written in an epoch long gone')
    await circle.rest(TWO_ROLL_CALLS)
    await circle.assertTogether(bob, carol)
  })
})

describe("a contact's add", () => {
  it('is completed by any member if the contact goes away first, and still waits for approval', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const carol = await circle.add('carol', [bob], { config: { group_approval: true } })
    carol.kill()
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    bob.kill()
    await circle.start(carol)
    await circle.rest(TWO_ROLL_CALLS)
    const { state, invited_by: inviter } = await circle.show(carol)
    assert.deepEqual([state, inviter], ['invited', bob.peerId])
    await circle.run(carol.node.groups.accept(TEAM))
    await circle.start(bob)
    await circle.rest(MINUTE)
    await circle.assertTogether(alice, bob, carol)
  })
})

describe('a node that was removed', () => {
  it('is told so after a long absence, when nobody remembers it', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const carol = await circle.add('carol', [bob])
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    for (const machine of [bob, carol]) machine.kill()
    for (const { peerId } of [bob, carol]) await circle.run(alice.node.groups.remove(TEAM, peerId))
    alice.kill()
    await circle.rest(8 * DAY)
    await circle.start(alice)
    await circle.rest()
    for (const machine of [bob, carol]) await circle.start(machine)
    await circle.rest(MINUTE)
    for (const machine of [bob, carol]) assert.equal((await circle.show(machine)).state, 'removed')
  })
})

describe('an owner that is restored long after it handed over and left', () => {
  it('is shown its own deed, and ends the group for those that it has added since', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const carol = await circle.add('carol', [alice])
    const restore = circle.backUp(alice)
    await circle.run(alice.node.groups.leave(TEAM))
    await circle.rest()
    for (const machine of [alice, bob, carol]) machine.kill()
    await circle.rest(8 * DAY)
    await circle.start(carol)
    await restore()
    await circle.run(alice.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    await circle.start(bob)
    await circle.rest(TWO_ROLL_CALLS)
    for (const machine of [alice, carol]) assert.equal((await circle.show(machine)).state, 'removed')
    await circle.assertTogether(bob)
  })
})

describe('a recall does not bring in', () => {
  it('a node that has left, however long ago', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol, id } = circle
    await circle.say(carol, 'hello')
    const charter = charterOf(bob, id)
    const own = recallBy(bob, carol, charter)
    const sponsors = { ...own, warrant: seatOf(charter, carol.peerId).warrant }
    assert.deepEqual([own.warrant.by, sponsors.warrant.by], [undefined, alice.peerId])
    await circle.run(carol.node.groups.leave(TEAM))
    await circle.rest()
    // Nor does an owner that seats it anew.
    const reseated = decree(alice, charterOf(alice, id), { added: [{ peer: carol.peerId }] })
    for (const absence of [0, 8 * DAY, 200 * DAY]) {
      for (const machine of [alice, bob, carol]) machine.kill()
      await circle.rest(absence)
      for (const machine of [bob, carol]) await circle.start(machine)
      await circle.rest()
      for (const recall of [own, sponsors]) {
        await knock(circle, bob, carol, recall)
        await knock(circle, bob, carol, { ...recall, charter: reseated })
      }
      assert.deepEqual(await groupsOf(circle, carol), [])
    }
  })

  it('a node that has forgotten more groups than it can keep track of', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const restore = await orphan(circle)
    const { carol } = circle
    await restore()
    const { tombstones } = (await carol.core.groups.engine()).register
    tombstones.kept.put('', MAX_TOMBSTONES - 1)
    tombstones.raise('g_last', { at: { term: 0, epoch: 1, id: 'e' }, since: 'e' })
    await circle.rest(TWO_ROLL_CALLS)
    assert.deepEqual(await groupsOf(circle, carol), [])
  })

  it('a node that no contact added, though a contact is a member', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const carol = await circle.add('carol', [alice])
    await circle.run(bob.importCardOf(carol))
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.send(alice, 'not for carol')
    await circle.rest(TWO_ROLL_CALLS)
    assert.equal((await circle.show(alice)).members.length, 3)
    assert.deepEqual([await groupsOf(circle, carol), carol.core.contacts.reachable(bob.peerId)], [[], undefined])
  })

  it('a node whose contact has been revoked since it added it', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const carol = await circle.add('carol', [circle.bob])
    await circle.run(carol.node.request('contacts.revoke', { peer: 'bob' }))
    await circle.run(circle.bob.node.groups.add(TEAM, 'carol'))
    await circle.rest(TWO_ROLL_CALLS)
    assert.deepEqual(await groupsOf(circle, carol), [])
  })

  it("a restored node, into a group of a member's own making under that id", async () => {
    const circle = await circleOf(['alice', 'bob', 'mallory'])
    const restore = await orphan(circle)
    const { alice, carol, mallory, id } = circle
    const genuine = recallBy(mallory, carol, charterOf(mallory, id))
    let forged = firstCharter(id, TEAM, 'e'.repeat(16), mallory.core.identity)
    forged = decree(mallory, { ...forged, epoch: 9 }, { added: [{ peer: carol.peerId }] })
    // With a hand-over to the real owner, so that the warrant fits one that the charter names.
    forged = decree(mallory, forged, { added: [{ peer: alice.peerId }], heir: alice.peerId })
    alice.kill()
    eavesdrop(mallory)
    await restore()
    await knock(circle, mallory, carol, { ...genuine, charter: forged })
    assert.deepEqual([await groupsOf(circle, carol), rowsOf(carol, 'group-peer')], [[], []])
    assert.match((await circle.alertsOf(carol))[0].details, /recall was refused.*signature of the owner/)
  })
})

describe('a node that has left is not brought back with the warrant of its first add', () => {
  /** Bob adds Carol, who knows nobody else, and she leaves. */
  async function leaver() {
    const circle = await circleOf(['alice', 'bob', 'mallory'])
    const { bob, mallory, id } = circle
    const carol = await circle.add('carol', [bob])
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    const { warrant } = seatOf(charterOf(mallory, id), carol.peerId)
    assert.equal(warrant.by, bob.peerId)
    const peer = introductionOf(mallory.core.contacts.reachable(carol.peerId).card)
    await circle.run(carol.node.groups.leave(TEAM))
    await circle.rest()
    return { circle, warrant, peer }
  }

  it('by a member', async () => {
    const { circle, warrant, peer } = await leaver()
    const { alice, bob, mallory, id } = circle
    const charter = charterOf(mallory, id)
    const proposal = { action: 'add', id: 'p', epoch: charter.epoch, peer, warrant }
    inject(mallory, alice, packetIn(charter, { type: 'proposal', proposal }))
    await circle.rest(MINUTE)
    await circle.assertTogether(alice, bob, mallory)
  })

  it('by the owner, though its contact passes the news on, and it gives that seat up', async () => {
    const { circle, warrant } = await leaver()
    const { alice, bob, carol, id } = circle
    const heard = eavesdrop(alice)
    proclaim(alice, bob, decree(alice, charterOf(alice, id), { added: [{ peer: carol.peerId, warrant }] }))
    await circle.rest(MINUTE)
    assert.equal((await circle.show(carol)).state, 'left')
    assert.ok(heard.some(({ proposal }) => proposal?.action === 'remove' && proposal.peer === carol.peerId))
  })

  it('unless an operator adds it to a seat that it has not heard of', async () => {
    const { circle } = await leaver()
    const { alice, bob, carol, id } = circle
    eavesdrop(alice)
    proclaim(alice, bob, decree(alice, charterOf(alice, id), { added: [{ peer: carol.peerId }] }))
    await circle.rest(1000)
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    assert.equal((await circle.show(carol)).state, 'joining')
  })

  it('and the owner gets no later one by having the add repeated', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, id } = circle
    await circle.add('carol', [bob])
    const heard = eavesdrop(alice)
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    proclaim(alice, bob, decree(alice, charterOf(alice, id), { heir: alice.peerId }))
    await circle.rest(5 * MINUTE)
    const epochs = heard.flatMap(({ proposal }) => proposal?.warrant?.epoch ?? [])
    assert.deepEqual([epochs.length > 1, new Set(epochs).size], [true, 1])
  })
})

describe('a knock', () => {
  it('by a stranger, or with a warrant that is wrong, gets no hearing and loads no groups', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, id } = circle
    const carol = await circle.add('carol', [])
    const charter = decree(alice, charterOf(alice, id), { added: [{ peer: carol.peerId }] })
    const byStranger = warrantFor(carol.peerId, charter, alice.core.identity)
    let frames = 0
    circle.world.network.onFrame = () => frames++
    for (const warrant of [undefined, byStranger, { ...byStranger, by: undefined }, { mac: 7 }])
      await knock(circle, alice, carol, packetIn(charter, { type: 'recall', charter, warrant, peers: [] }))
    assert.deepEqual([frames, carol.core.groups.loaded], [0, undefined])
  })

  it('by a former member changes nothing, whatever its frame is', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol, id } = circle
    const recall = recallBy(bob, carol, charterOf(bob, id))
    await circle.run(alice.node.groups.remove(TEAM, 'bob'))
    await circle.rest()
    carol.core.contacts.releaseMember(bob.peerId, id)
    await circle.run(bob.importCardOf(carol))
    await circle.rest()
    const before = [...carol.drive.copy()]
    const frames = [
      encodePacket(recall),
      encodePacket({ ...recall, group: 'g_other' }),
      encodePacket({ ...recall, type: 'welcome' }),
      Buffer.from('{"type":'),
      Buffer.from('[]'),
      Buffer.alloc(MAX_PLAINTEXT_BYTES + 1, ' '),
    ]
    for (const frame of frames) assert.equal(await knock(circle, bob, carol, recall, frame), undefined)
    assert.deepEqual([...carol.drive.copy()], before)
  })

  it('is heard only so often', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, id } = circle
    const knocks = Array.from({ length: 20 }, () => bob.core.greeter.onKnock(alice.peerId, { group: id, owners: [] }))
    assert.equal(knocks.filter(Boolean).length, 8)
  })
})
