import assert from 'node:assert/strict'
import { decodeMlsMessage } from 'ts-mls/message.js'
import { unprotectPrivateMessage } from 'ts-mls/messageProtection.js'
import { nextCharter } from '../../dist/groups/charter.js'
import { Keyring } from '../../dist/groups/mls/keyring.js'
import { Mls } from '../../dist/groups/mls/mls.js'
import { nativeSuite } from '../../dist/groups/mls/suite.js'
import { packetIn } from '../../dist/groups/post.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { Store } from '../../dist/store/store.js'
import { MINUTE } from '../../dist/wire/limits.js'
import { circleOf, TEAM } from './circle.js'
import { charterOf, inject } from './hostile.js'

const NO_SCHEDULE = { task: () => () => {} }

/** An array that fills with the group packets that a node queues, each with its `to`. */
function packetsOf({ core: { delivery } }) {
  const packets = []
  const send = delivery.send.bind(delivery)
  delivery.send = (draft) => {
    if (draft.kind === 'group') packets.push({ ...JSON.parse(draft.plaintext), to: draft.to })
    return send(draft)
  }
  return packets
}

/** A store over a copy of a node's drive, as it is now. */
function copyOf({ drive, vault }) {
  const rows = drive.copy()
  const runtime = new Runtime()
  return { runtime, store: new Store({ get: (key) => rows.get(key) }, vault, runtime), schedule: NO_SCHEDULE }
}

/** Tries the secrets of every epoch that the copy has, whatever epoch the message names. */
async function opens(saved, group, { mls }) {
  const { privateMessage } = decodeMlsMessage(Buffer.from(mls, 'base64url'), 0)[0]
  const keyring = new Keyring(saved)
  const retention = { retainKeysForGenerations: 10, maximumForwardRatchetSteps: 10 }
  const tries = keyring.epochsOf(group).map(({ id }) => {
    const { senderDataSecret: secret, secretTree, ratchetTree, groupContext } = keyring.reader(group, id)
    const suite = nativeSuite(saved.runtime)
    return unprotectPrivateMessage(secret, privateMessage, secretTree, ratchetTree, groupContext, retention, suite)
  })
  assert.notEqual(tries.length, 0)
  return (await Promise.allSettled(tries)).some(({ status }) => status === 'fulfilled')
}

/** Sends a packet in a real session, and asserts that the recipient's groups, keys and inbox are as they were. */
async function assertChangesNothing(circle, from, to, packet) {
  const stateOf = () => [...to.drive.copy()].filter(([key]) => /^s\/(group|mls-\w+|inbox|key-package)\//.test(key))
  const before = stateOf()
  const alerts = (await circle.alertsOf(to)).length
  inject(from, to, packet, 60)
  await circle.rest()
  assert.deepEqual(stateOf(), before)
  return (await circle.alertsOf(to))
    .slice(alerts)
    .map(({ details }) => details)
    .join()
}

describe('the keys of a group', () => {
  it('encrypt a message once, for all', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'])
    const packets = packetsOf(circle.bob)
    await circle.say(circle.bob, 'a secret')
    const messages = packets.filter(({ type }) => type === 'message')
    assert.deepEqual([messages.length, new Set(messages.map(({ mls }) => mls)).size], [3, 1])
    assert.ok(!Buffer.from(messages[0].mls, 'base64url').includes('a secret'))
    for (const [key, value] of circle.bob.drive.copy()) assert.ok(!value.includes('a secret'), key)
  })

  it("open nothing later in a removed member's saved state, and nothing earlier in a new member's", async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol, id } = circle
    const dave = await circle.add('dave', [alice])
    const packets = packetsOf(alice)
    const say = (body) => circle.say(alice, body).then(() => packets.findLast(({ type }) => type === 'message'))
    const removed = copyOf(bob)
    const earlier = await say('earlier')
    assert.equal(await opens(copyOf(carol), id, earlier), false, 'a key is gone once it has been used')
    await circle.run(Promise.all([alice.node.groups.remove(TEAM, 'bob'), alice.node.groups.add(TEAM, 'dave')]))
    await circle.rest()
    const [newcomer, removedAfterwards] = [copyOf(dave), copyOf(bob)]
    const later = await say('later')

    assert.deepEqual([await opens(removed, id, earlier), await opens(removed, id, later)], [true, false])
    assert.equal(await opens(removedAfterwards, id, later), false)
    assert.deepEqual([await opens(newcomer, id, earlier), await opens(newcomer, id, later)], [false, true])
    assert.deepEqual(await circle.bodiesOf(dave), ['later'])
    // Nor does the commit help it, though the newcomer has taken its very leaf.
    const commit = packets.find(({ type }) => type === 'commit')
    assert.equal(await new Mls(removed).follow(id, commit.mls, alice.peerId), undefined)
  })

  it('are of no use to whoever copied them, once their member has rotated', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob } = circle
    const packets = packetsOf(alice)
    for (const member of [bob, alice]) {
      const stolen = copyOf(member)
      await circle.run(member.node.groups.rotate(TEAM))
      await circle.rest()
      await circle.say(alice, 'afterwards')
      assert.equal(
        await opens(
          stolen,
          circle.id,
          packets.findLast(({ type }) => type === 'message'),
        ),
        false,
      )
    }
  })
})

describe('a group refuses, and is not changed by,', () => {
  it("another member's message, a changed one, and one under another id", async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    carol.kill()
    const packets = packetsOf(alice)
    await circle.send(alice, 'from alice')
    await circle.rest()
    const real = packets.find(({ type }) => type === 'message')
    await circle.run(alice.node.request('message.cancel', { msg_id: real.id }))
    await circle.start(carol)
    await circle.rest()
    const changed = `${real.mls.slice(0, -8)}AAAAAAAA`
    assert.match(await assertChangesNothing(circle, bob, carol, real), /Another member wrote it/)
    assert.match(await assertChangesNothing(circle, alice, carol, { ...real, id: 'other' }), /another id/)
    assert.match(await assertChangesNothing(circle, alice, carol, { ...real, mls: changed }), /does not open/)
    assert.match(await assertChangesNothing(circle, alice, carol, { ...real, mls: 'AAAA' }), /does not open/)
  })

  it('a commit by a member, by one that makes itself the owner, and by an earlier owner', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol, id } = circle
    const commitBy = async (maker, { signer = maker, heir } = {}) => {
      const held = charterOf(maker, id)
      const epoch = await new Mls(copyOf(maker)).commit(id, { add: [], remove: [] })
      const charter = nextCharter(held, epoch.id, { heir }, signer.core.identity)
      return packetIn(charter, { type: 'commit', charter, mls: epoch.commit, peers: [] })
    }
    const refusalOf = async (from, packet) => assertChangesNothing(circle, from, carol, await packet)
    assert.match(await refusalOf(bob, commitBy(bob)), /signature of the owner/)
    assert.match(await refusalOf(bob, commitBy(bob, { heir: bob.peerId })), /signature of the owner/)
    assert.match(await refusalOf(bob, commitBy(bob, { signer: alice })), /not made by the owner/)
    await circle.run(alice.node.groups.transfer(TEAM, 'bob'))
    await circle.rest()
    assert.match(await refusalOf(alice, commitBy(alice)), /signature of the owner/)
    assert.match(await refusalOf(alice, commitBy(alice, { heir: alice.peerId })), /handed it over twice/)
    await circle.assertTogether(alice, bob, carol)
  })

  it("a welcome that comes again, before and after the membership has ended, and one that is no contact's", async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const carol = await circle.add('carol', [alice])
    const packets = packetsOf(alice)
    await circle.run(alice.node.groups.add(TEAM, 'carol'))
    await circle.say(bob, 'hello')
    const welcome = packets.find(({ type }) => type === 'welcome')
    await assertChangesNothing(circle, alice, carol, welcome)

    // Bob reaches Carol, as a member of the first group.
    const other = (await circle.run(bob.node.groups.create('other'))).group_id
    const alone = charterOf(bob, other)
    const added = [{ peer: carol.peerId }]
    const charter = nextCharter(alone, alone.id.replace(/^.{4}/, 'next'), { added }, bob.core.identity)
    const uncalledFor = packetIn(charter, { type: 'welcome', charter, peers: [] })
    assert.match(await assertChangesNothing(circle, bob, carol, uncalledFor), /Only a contact can add/)

    await circle.run(carol.node.groups.leave(TEAM))
    await circle.rest()
    await assertChangesNothing(circle, alice, carol, welcome)
  })

  it("a key package that is somebody else's, and traffic from a stranger or for an unknown group", async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol, id } = circle
    const dave = await circle.add('dave', [alice])
    const charter = charterOf(alice, id)
    const answers = packetsOf(alice)
    const { encoded } = await new Mls({ ...copyOf(carol), identity: carol.core.identity }).keyPackage()
    const renewal = packetIn(charter, {
      type: 'proposal',
      proposal: { action: 'renew', id: 'p', key_package: encoded },
    })
    inject(bob, alice, renewal, 60)
    await circle.rest()
    assert.equal((await circle.assertTogether(alice, bob, carol)).epoch, charter.epoch)

    const message = packetIn(charter, { type: 'message', id: 'm', n: 1, mls: 'AAAA' })
    assert.match(await assertChangesNothing(circle, dave, alice, renewal), /not a member/)
    await assertChangesNothing(circle, dave, alice, message)
    await assertChangesNothing(circle, dave, alice, packetIn(charter, { type: 'ask', strangers: [bob.peerId] }))
    await assertChangesNothing(circle, bob, alice, { ...message, group: 'g_unknown' })
    await assertChangesNothing(circle, bob, alice, { ...message, type: 'unheard-of' })
    await circle.rest(MINUTE)
    assert.deepEqual(
      answers.map(({ type, outcome, details }) => outcome ?? `${type}: ${details}`),
      ['rejection: Its key package is not valid, or is used.', 'refused', 'unknown'],
    )
    assert.deepEqual(
      alice.drive.keys.filter((key) => /group-(intake|parcel|unread)/.test(key)),
      [],
    )
  })
})
