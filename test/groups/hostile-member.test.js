import assert from 'node:assert/strict'
import { decodeKeyPackage, encodeKeyPackage, generateKeyPackageWithKey } from 'ts-mls/keyPackage.js'
import { introductionOf } from '../../dist/groups/introductions.js'
import { COMMITS_FOR_OTHERS, MAX_PARTING_MESSAGES, QUEUED_PER_PEER } from '../../dist/groups/limits.js'
import { packetIn } from '../../dist/groups/post.js'
import { MINUTE, SECOND } from '../../dist/wire/limits.js'
import { circleOf, TEAM } from './circle.js'
import { charterOf, decree, eavesdrop, engineOf, inject, messageBy, rowsOf, stopAcknowledging } from './hostile.js'

const queuedFor = (machine, { peerId }) => machine.core.outbox.queues.span(`${peerId}/group`)

/** A key package that the member has properly signed, with a leaf of its choice. */
async function keyPackageBy(circle, member, { leafKey, capabilities }) {
  const { mls } = engineOf(member)
  const own = await circle.run(mls.keyPackage())
  const [{ leafNode: leaf }] = decodeKeyPackage(Buffer.from(own.encoded, 'base64url'), 0)
  const keys = { signKey: Buffer.from(own.signatureSecret, 'base64url'), publicKey: leaf.signaturePublicKey }
  let made = 0
  const generateKeyPair = async () => ({
    ...(await mls.suite.hpke.generateKeyPair()),
    ...(++made === 2 && leafKey && { publicKey: leafKey }),
  })
  const suite = { ...mls.suite, hpke: { ...mls.suite.hpke, generateKeyPair } }
  const { publicPackage } = await circle.run(
    generateKeyPackageWithKey(
      leaf.credential,
      { ...leaf.capabilities, ...capabilities },
      leaf.lifetime,
      [],
      keys,
      suite,
    ),
  )
  return Buffer.from(encodeKeyPackage(publicPackage)).toString('base64url')
}

function propose(circle, member, proposal) {
  const packet = packetIn(charterOf(member, circle.id), { type: 'proposal', proposal: { id: 'p', ...proposal } })
  inject(member, circle.alice, packet)
}

describe('a hostile member cannot', () => {
  it("spoil the tree for every newcomer with another member's key, or swell it", async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol, id } = circle
    const dave = await circle.add('dave', [alice])
    const { mls } = engineOf(bob)
    const { index } = mls.leaves(id).find(({ peer }) => peer === carol.peerId)
    const leafKey = mls.keyring.state(id).ratchetTree[2 * index].leaf.hpkePublicKey
    for (const leaf of [{ leafKey }, { capabilities: { proposals: Array(150).fill(0x1a1a) } }]) {
      propose(circle, bob, { action: 'renew', key_package: await keyPackageBy(circle, bob, leaf) })
      await circle.rest()
      assert.equal((await circle.show(alice)).epoch, 1)
    }
    await circle.run(alice.node.groups.add(TEAM, 'dave'))
    await circle.rest()
    await circle.assertTogether(alice, bob, carol, dave)
  })

  for (const [which, claimed, numbers, accepted] of [
    ['that it has used', 3, [1, 2, 2, 4], [2]],
    ['that it has skipped, but for the last of them', 5000, [2, 5000 - MAX_PARTING_MESSAGES, 4999], [4999]],
  ]) {
    it(`go on writing after its removal, under numbers ${which}`, async () => {
      const circle = await circleOf(['alice', 'bob', 'carol'])
      const { alice, bob, carol } = circle
      await circle.say(bob, 'first')
      eavesdrop(bob)
      inject(bob, alice, await messageBy(circle, bob, claimed, 'only for the owner'))
      await circle.rest()
      await circle.run(alice.node.groups.remove(TEAM, 'bob'))
      await circle.rest()
      for (const n of numbers) inject(bob, carol, await messageBy(circle, bob, n, n))
      await circle.rest()
      assert.deepEqual(await circle.bodiesOf(carol), ['first', ...accepted])
    })
  }

  it('learn after its removal who has joined since', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol, id } = circle
    await circle.add('dave', [alice])
    const answers = eavesdrop(bob)
    await circle.run(alice.node.groups.remove(TEAM, 'bob'))
    await circle.run(alice.node.groups.add(TEAM, 'dave'))
    await circle.rest()
    answers.length = 0
    inject(bob, carol, packetIn(charterOf(bob, id), { type: 'ask', strangers: [] }))
    await circle.rest()
    assert.deepEqual(
      answers.flatMap(({ charter }) => charter?.members.map(({ peer }) => circle.nameOf(peer)) ?? []),
      ['alice', 'carol'],
    )
  })

  it("fill another's disk with answers that it never takes", async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { bob, carol, id } = circle
    stopAcknowledging(bob)
    const status = packetIn(charterOf(bob, id), { type: 'status' })
    for (let each = 0; each < QUEUED_PER_PEER.count + 8; each++) inject(bob, carol, { ...status, group: `g_${each}` })
    await circle.rest()
    assert.equal(queuedFor(carol, bob).count, QUEUED_PER_PEER.count)
    await circle.run(carol.node.groups.leave(TEAM))
    carol.core.contacts.releaseMember(bob.peerId, id)
    await circle.rest()
    assert.deepEqual(rowsOf(carol, 'group-queued'), [])
  })

  it("fill another's disk with copies of one message, by asking for it again", async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, id } = circle
    stopAcknowledging(bob)
    const msgId = await circle.send(alice, 'once')
    for (let round = 0; round < 4; round++) {
      inject(bob, alice, { type: 'receipt', group: id, outcome: 'again', ids: [msgId] })
      await circle.rest()
    }
    assert.equal(rowsOf(alice, 'outbox').filter((key) => key.includes(msgId)).length, 1)
  })

  it('have an inbox quota for each identity that it brings', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol', 'dave'], {
      options: { dave: { config: { inbox_max_messages: 1 } } },
    })
    const { alice, bob, carol, dave } = circle
    const { msg_id: first } = await circle.say(bob, 'from bob')
    const waiting = await circle.send(carol, 'from carol')
    await circle.say(alice, 'from a contact')
    await circle.rest()
    assert.deepEqual(await circle.bodiesOf(dave), ['from bob', 'from a contact'])
    await circle.run(dave.node.request('inbox.ack', { msg_ids: [first] }))
    assert.equal((await circle.run(carol.node.wait(waiting))).state, 'delivered')
  })

  it('take up the room for held packets beyond their time', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, id } = circle
    const at = { term: 0, epoch: 9, id: 'e'.repeat(16) }
    inject(bob, alice, { type: 'message', group: id, at, id: 'm', n: 1, mls: 'AAAA' }, 30)
    await circle.rest()
    assert.equal(rowsOf(alice, 'group-parcel').length, 1)
    await circle.rest(MINUTE)
    assert.deepEqual(rowsOf(alice, 'group-parcel'), [])
  })

  it('make the owner commit as fast as it can ask', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    eavesdrop(bob)
    for (let round = 0; round < 24; round++) {
      propose(circle, bob, { action: 'renew', key_package: await keyPackageBy(circle, bob, {}) })
      await circle.rest(SECOND / 20)
    }
    assert.equal((await circle.show(alice)).epoch, 1 + COMMITS_FOR_OTHERS.burst)
    await circle.rest()
    assert.deepEqual((await circle.show(alice)).proposals, [])
  })

  it('remove a contact of its own, and put a group of its own in the place of that one', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { bob, id } = circle
    const carol = await circle.add('carol', [bob])
    await circle.run(bob.node.groups.add(TEAM, 'carol'))
    await circle.rest()
    await circle.run(bob.node.groups.remove(TEAM, 'carol'))
    await circle.rest()
    eavesdrop(bob)
    const added = [{ peer: carol.peerId }]
    const charter = decree(bob, { ...charterOf(bob, id), owner: bob.peerId }, { added })
    inject(bob, carol, packetIn(charter, { type: 'welcome', charter, peers: [] }))
    await circle.rest()
    assert.equal((await circle.show(carol)).state, 'removed')
  })

  it('bring in a peer that the owner has revoked', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    await circle.add('mallory', [alice, bob])
    await circle.run(alice.node.request('contacts.revoke', { peer: 'mallory' }))
    await circle.run(bob.node.groups.add(TEAM, 'mallory'))
    await circle.rest()
    await circle.assertTogether(alice, bob)
  })

  it('have a held message delivered after it was revoked', async () => {
    const circle = await circleOf(['alice', 'bob'], { options: { bob: { config: { group_approval: true } } } })
    const { alice, bob } = circle
    await circle.send(alice, 'held')
    await circle.rest()
    await circle.run(bob.node.request('contacts.revoke', { peer: 'alice' }))
    await circle.run(bob.node.groups.accept(TEAM))
    await circle.rest()
    assert.deepEqual(await circle.bodiesOf(bob), [])
  })

  it('make its introduction larger than a packet has room for, with characters that JSON escapes', () => {
    const routes = Array(16).fill(`x:${'"'.repeat(500)}`)
    const { routes: kept } = introductionOf({ addresses: [], routes, prekeyBundle: {}, issuedAt: 1 })
    assert.ok(JSON.stringify(kept).length <= 1536)
  })
})
