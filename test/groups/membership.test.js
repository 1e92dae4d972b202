import assert from 'node:assert/strict'
import { DAY, HOUR, MINUTE } from '../../dist/wire/limits.js'
import { refusal } from '../support/waiting.js'
import { circleOf, TEAM } from './circle.js'

describe('a group', () => {
  it('carries a message to every member, of which only the owner is a contact, and reports each', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
    const { alice, bob, carol, dave } = circle
    assert.equal((await circle.assertTogether(alice, bob, carol, dave)).epoch, 1, 'adds made together share a commit')
    dave.kill()
    const body = { text: 'hello', odd: [null, 0.5] }
    const msgId = await circle.send(bob, body, { topic: 'greeting' })
    await circle.rest()
    assert.deepEqual(await circle.statesOf(bob, msgId), { alice: 'delivered', carol: 'delivered', dave: 'queued' })
    const [{ seq, received_at: receivedAt, ...message }] = await circle.inboxOf(carol)
    assert.ok(seq && receivedAt)
    assert.deepEqual(message, {
      msg_id: msgId,
      from: bob.peerId,
      from_name: bob.peerId,
      topic: 'greeting',
      body,
      via: 'simulated',
      security: 'mls',
      group: circle.id,
      group_name: TEAM,
    })
    await circle.start(dave)
    assert.equal((await circle.run(bob.node.wait(msgId))).state, 'delivered')
    assert.deepEqual(await circle.bodiesOf(bob), [])
    const { messages } = await circle.run(bob.node.request('outbox.list'))
    assert.deepEqual(
      messages.map(({ msg_id: id, to_name: name }) => [id, name]),
      [[msgId, TEAM]],
    )
  })

  it('takes adds, removals, rotations and leaves from any member, in the order that the owner gives them', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
    const { alice, bob, carol, dave } = circle
    const erin = await circle.add('erin', [bob])
    const [proposed] = await circle.run(
      Promise.all([
        bob.node.groups.add(TEAM, 'erin'),
        carol.node.groups.rotate(TEAM),
        carol.node.groups.remove(TEAM, `maep:${dave.peerId}`),
        alice.node.groups.rotate(TEAM),
      ]),
    )
    assert.deepEqual(proposed.proposals, [{ action: 'add', peer_id: erin.peerId, name: 'erin' }])
    await circle.rest()
    await circle.assertTogether(alice, bob, carol, erin)
    assert.deepEqual(await circle.run(dave.node.groups.list()), [])
    await refusal(circle.send(dave, 'still here?'), 'ERR_UNAUTHORIZED', /was removed/)
    await refusal(circle.run(bob.node.groups.remove(TEAM, 'alice')), 'ERR_UNAUTHORIZED', /owner cannot be removed/)

    await circle.run(bob.node.groups.leave(TEAM))
    await circle.run(alice.node.groups.add(TEAM, 'dave'))
    await circle.rest()
    await circle.assertTogether(alice, carol, dave, erin)
    await circle.say(erin, 'hello')
    assert.deepEqual(
      await Promise.all([bob, dave].map((each) => each.core.inbox.count()).map((count) => circle.run(count))),
      [0, 1],
    )
  })

  it('uses no key package that was made before the keys were revoked', async () => {
    const circle = await circleOf(['alice'])
    const { alice } = circle
    const bob = await circle.add('bob', [alice])
    await circle.run(bob.node.request('keys.revoke'))
    bob.kill()
    await circle.run(alice.node.groups.add(TEAM, 'bob'))
    await circle.start(bob)
    await circle.rest()
    assert.equal((await circle.assertTogether(alice, bob)).epoch, 2)
  })

  it('counts no member that is not a contact among the connected contacts', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    await circle.say(circle.bob, 'hello')
    const { contacts, connected } = await circle.run(circle.bob.node.status())
    assert.deepEqual([contacts, connected], [1, 1])
  })

  it('adds a contact that is away, once for each of its key packages, and else when it is back', async () => {
    const circle = await circleOf(['alice'])
    const { alice } = circle
    const bob = await circle.add('bob', [alice])
    bob.kill()
    const add = async (name) => {
      await circle.run(alice.node.groups.create(name))
      await circle.run(alice.node.groups.add(name, 'bob'))
      await circle.run(alice.node.groups.send(name, `to ${name}`))
    }
    for (const name of ['one', 'two', 'three']) await add(name)
    await circle.start(bob)
    await circle.rest()
    const epochs = async () => (await circle.run(bob.node.groups.list())).map(({ state, epoch }) => `${state} ${epoch}`)
    assert.deepEqual(await epochs(), ['member 1', 'member 1', 'member 2'])
    assert.deepEqual(await circle.bodiesOf(bob), ['to one', 'to two', 'to three'])
    // They have been refilled, with no new hello.
    bob.kill()
    await add('four')
    await circle.start(bob)
    await circle.rest()
    assert.equal((await epochs()).at(-1), 'member 1')
  })

  it('waits for approval if told to, and keeps what was sent meanwhile', async () => {
    const wary = { config: { group_approval: true } }
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'], { options: { carol: wary, dave: wary } })
    const { alice, bob, carol, dave } = circle
    const [first, second] = [await circle.send(alice, 'from a contact'), await circle.send(bob, 'from a stranger')]
    await circle.run(alice.node.groups.rotate(TEAM))
    await circle.rest(MINUTE)
    assert.equal((await circle.show(carol)).state, 'invited')
    assert.deepEqual(await circle.bodiesOf(carol), [])
    assert.equal(carol.core.contacts.reachable(bob.peerId), undefined)
    await refusal(circle.send(carol, 'hello'), 'ERR_UNAUTHORIZED', /group accept/)

    await circle.run(carol.node.groups.accept(TEAM))
    await circle.run(dave.node.groups.leave(TEAM))
    await circle.rest(10 * MINUTE)
    await circle.assertTogether(alice, bob, carol)
    assert.deepEqual(await circle.bodiesOf(carol), ['from a contact', 'from a stranger'])
    assert.deepEqual(await circle.statesOf(alice, first), { bob: 'delivered', carol: 'delivered', dave: 'failed' })
    assert.equal((await circle.statesOf(bob, second)).carol, 'delivered')
  })

  it('goes on under a new owner, also when the old one leaves, or the heir just has', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
    const { alice, bob, carol, dave } = circle
    await refusal(circle.run(bob.node.groups.transfer(TEAM, carol.peerId)), 'ERR_UNAUTHORIZED', /Only the owner/)
    await circle.run(alice.node.groups.transfer(TEAM, 'dave'))
    await circle.rest()
    alice.kill()
    const erin = await circle.add('erin', [bob])
    await circle.run(bob.node.groups.add(TEAM, 'erin'))
    await circle.rest()
    await circle.start(alice)
    await circle.rest()
    assert.equal((await circle.assertTogether(alice, bob, carol, dave, erin)).owner, dave.peerId)

    await circle.run(Promise.all([dave.node.groups.transfer(TEAM, carol.peerId), carol.node.groups.leave(TEAM)]))
    await circle.rest(MINUTE)
    const { owner } = await circle.assertTogether(alice, bob, dave, erin)
    const [leaver, ...rest] = [alice, bob, dave, erin].sort((a, b) => (b.peerId === owner) - (a.peerId === owner))
    await circle.run(leaver.node.groups.leave(TEAM))
    await circle.rest(MINUTE)
    await circle.assertTogether(...rest)
    await circle.say(rest[0], 'hello')
  })

  it('lets members talk while the owner is away, even one that the owner left without its last commit', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    carol.kill()
    await circle.run(alice.node.groups.rotate(TEAM))
    await circle.rest()
    alice.kill()
    await circle.start(carol)
    const sent = [await circle.send(bob, 'from the later epoch'), await circle.send(carol, 'from the earlier one')]
    await circle.run(carol.node.groups.rotate(TEAM))
    await circle.rest()
    assert.equal((await circle.statesOf(bob, sent[0])).carol, 'delivered')
    assert.equal((await circle.statesOf(carol, sent[1])).bob, 'delivered')
    await circle.start(alice)
    await circle.rest()
    assert.equal((await circle.assertTogether(alice, bob, carol)).epoch, 3)
    assert.equal((await circle.bodiesOf(alice)).length, 2)
  })

  it('gives a member nothing but group traffic, until it is made a contact', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    await circle.say(bob, 'hello')
    assert.deepEqual(
      (await circle.run(bob.node.contacts())).map(({ name }) => name),
      ['alice'],
    )
    await refusal(circle.run(bob.node.send(carol.peerId, 'psst')), 'ERR_UNKNOWN_PEER')
    await circle.run(carol.node.handle('secret', () => 'leaked', { allow: 'contacts' }))
    await circle.run(bob.importCardOf(carol))
    for (const method of ['secret', 'agent.ping'])
      await refusal(circle.run(bob.node.call('carol', method)), 'ERR_UNAUTHORIZED')
    const direct = () => circle.run(bob.node.send('carol', 'psst').then(({ msg_id: id }) => bob.node.wait(id)))
    assert.equal((await direct()).error.message, 'ERR_UNAUTHORIZED')
    await circle.say(bob, 'the group still works')

    await circle.run(carol.importCardOf(bob))
    assert.equal((await direct()).state, 'delivered')
    await circle.run(carol.node.request('contacts.remove', { peer: 'bob' }))
    assert.equal((await direct()).state, 'failed')
    await circle.say(carol, 'a removed contact is still a member')
    await circle.say(bob, 'both ways')

    await circle.run(alice.node.request('contacts.revoke', { peer: 'bob' }))
    const receipt = await circle.run(alice.node.wait(await circle.send(alice, 'not for the revoked')))
    assert.match(receipt.reason, /^ERR_CONTACT_REVOKED: Members without a confirmed delivery: 1 of 2. bob/)
  })

  it('leaves no row behind, and no member known, some time after it has ended', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    await circle.say(bob, 'hello')
    await circle.run(bob.node.groups.leave(TEAM))
    await circle.rest(MINUTE)
    await circle.assertTogether(alice, carol)
    for (const machine of [alice, bob, carol]) machine.kill()
    await circle.rest(9 * DAY)
    for (const machine of [alice, bob, carol]) await circle.start(machine)
    await circle.rest(HOUR)
    assert.equal(bob.core.contacts.reachable(carol.peerId), undefined)
    assert.equal(carol.core.contacts.reachable(bob.peerId), undefined)
    assert.equal(carol.core.sessions.activeId(bob.peerId), undefined)
    assert.deepEqual(
      bob.drive.keys.filter((key) => /^.\/(group|mls)/.test(key)),
      ['p/group-index/', `p/group-tombstone/${circle.id}`, 'p/group-tombstones/', 'p/groups-used/'],
    )
  })

  it('refuses what cannot be done, in words', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { groups } = circle.alice.node
    const refused = (request, ...expected) => refusal(circle.run(request), ...expected)
    await refused(groups.send('nobody', 1), 'ERR_NOT_FOUND', /no group called "nobody"/)
    await refused(groups.create(' '), 'ERR_INVALID_PARAMS', /name/)
    await refused(groups.add(TEAM, 'carol'), 'ERR_UNKNOWN_PEER')
    await refused(groups.remove(TEAM, 'carol'), 'ERR_UNKNOWN_PEER', /not a member/)
    await refused(groups.remove(TEAM, circle.alice.peerId), 'ERR_INVALID_PARAMS', /group leave/)
    await refused(groups.send(TEAM, 'x'.repeat(128 * 1024)), 'ERR_PAYLOAD_TOO_LARGE', /131072/)
    await circle.say(circle.alice, 'x'.repeat(128 * 1024 - 11))

    const once = () => circle.send(circle.alice, 'once', { idempotencyKey: 'k' })
    assert.equal(await once(), await once())
    await refused(groups.send(TEAM, 'twice', { idempotencyKey: 'k' }), 'ERR_IDEMPOTENCY_CONFLICT')
    await circle.run(groups.create(TEAM))
    await refused(groups.send(TEAM, 1), 'ERR_INVALID_PARAMS', /2 groups have that name/)
  })
})
