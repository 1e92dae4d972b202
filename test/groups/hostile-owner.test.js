import assert from 'node:assert/strict'
import { createCommit } from 'ts-mls/createCommit.js'
import { decodeKeyPackage } from 'ts-mls/keyPackage.js'
import { encodeMlsMessage } from 'ts-mls/message.js'
import { firstCharter, nextCharter } from '../../dist/groups/charter.js'
import { MAX_MEMBERS } from '../../dist/groups/limits.js'
import { packetIn } from '../../dist/groups/post.js'
import { HOUR, MINUTE } from '../../dist/wire/limits.js'
import { circleOf, TEAM } from './circle.js'
import { charterOf, decree, eavesdrop, engineOf, inject, madeUpSeats, proclaim, rowsOf, signedBy } from './hostile.js'

const detailsOf = async (circle, machine) => (await circle.alertsOf(machine)).map(({ details }) => details).join()

describe('a hostile owner cannot', () => {
  it("catch what is sent to a group's name, by the id or a new name of its own group", async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const mallory = await circle.add('mallory', [bob])
    const alone = firstCharter(TEAM, 'other', 'e'.repeat(16), mallory.core.identity)
    const charter = decree(mallory, alone, { added: [{ peer: bob.peerId }] })
    inject(mallory, bob, packetIn(charter, { type: 'welcome', charter, peers: [] }))
    const { group_id: other } = await circle.run(mallory.node.groups.create('other'))
    await circle.run(mallory.node.groups.add(other, 'bob'))
    await circle.rest()
    proclaim(mallory, bob, decree(mallory, { ...charterOf(mallory, other), name: TEAM }))
    await circle.rest()
    await circle.run(bob.node.groups.send(TEAM, 'for the team'))
    await circle.rest()
    assert.deepEqual(await circle.bodiesOf(alice), ['for the team'])
  })

  it('make a member go round a ring of commits for ever', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, id } = circle
    const { mls } = engineOf(alice)
    const held = charterOf(alice, id)
    const charter = signedBy(alice, { ...held, past: [{ epoch: 0, id: held.id }] })
    const { commit } = await circle.run(mls.commit(id, { add: [], remove: mls.leaves(id).slice(1) }))
    const ring = packetIn(charter, { type: 'commit', charter, mls: commit, peers: [] })
    inject(alice, bob, ring)
    await circle.rest()
    assert.match(await detailsOf(circle, bob), /A commit was refused/)

    // A longer ring shows in no single charter.
    const { commits } = engineOf(bob)
    commits.add(ring)
    const [first, second] = commits.after(id, held.id)
    assert.deepEqual([first.mls, second], [commit, undefined])
  })

  it('have a member build the keys of a tree that is wider than any group', async () => {
    const circle = await circleOf(['alice'])
    const { alice, id } = circle
    const bob = await circle.add('bob', [alice])
    const { mls, keyPackages } = engineOf(alice)
    const state = mls.state(id)
    // Blank nodes cost a byte each, and every one of them gets ratchets.
    const ratchetTree = [...Array(4 * MAX_MEMBERS - 2), state.ratchetTree[0]]
    const privatePath = { leafIndex: 2 * MAX_MEMBERS - 1, privateKeys: {} }
    const [keyPackage] = decodeKeyPackage(Buffer.from(keyPackages.take(bob.peerId), 'base64url'), 0)
    const extraProposals = [{ proposalType: 'add', add: { keyPackage } }]
    const context = { state: { ...state, ratchetTree, privatePath }, cipherSuite: mls.suite }
    const options = { extraProposals, ratchetTreeExtension: true, wireAsPublicMessage: true }
    const { welcome, newState } = await circle.run(createCommit(context, options))
    const added = [{ peer: bob.peerId }]
    const charter = nextCharter(charterOf(alice, id), mls.epoch(id, newState).id, { added }, alice.core.identity)
    const encoded = Buffer.from(encodeMlsMessage({ version: 'mls10', wireformat: 'mls_welcome', welcome }))
    inject(alice, bob, packetIn(charter, { type: 'welcome', charter, mls: encoded.toString('base64url'), peers: [] }))
    await circle.rest()
    assert.match(await detailsOf(circle, bob), /tree is larger/)
    assert.deepEqual(rowsOf(bob, 'mls-ratchets'), [])
  })

  it('make a member remember ever more former members', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, id, world } = circle
    eavesdrop(alice)
    let charter = charterOf(alice, id)
    for (let round = 0; round < 4; round++) {
      const removed = new Map(charter.members.slice(2).map(({ peer }) => [peer, 0]))
      proclaim(alice, bob, (charter = decree(alice, charter, { removed, added: madeUpSeats(world, 150) })))
    }
    await circle.rest(1000)
    assert.equal((await circle.show(bob)).epoch, charter.epoch)
    assert.equal(rowsOf(bob, 'group-peer').length, 1 + 150 + MAX_MEMBERS)
    assert.ok(bob.core.delivery.routes.size <= 1 + 150 + MAX_MEMBERS)
  })

  it("push the operator's own acts out of the audit log", async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob, id } = circle
    eavesdrop(alice)
    let charter = charterOf(alice, id)
    const { members } = charter
    for (let round = 0; round < 200; round++)
      proclaim(
        alice,
        bob,
        (charter = decree(alice, { ...charter, past: [], members: members.slice(0, 1 + (round % 2)) })),
      )
    await circle.rest(1000)
    assert.equal((await circle.show(bob)).epoch, charter.epoch)
    assert.ok(rowsOf(bob, 'audit').length < 150)
  })

  it('make a member that waits for keys pile up key packages, or keep any past its leave', async () => {
    const circle = await circleOf(['alice', 'bob'])
    const { alice, bob } = circle
    const before = rowsOf(bob, 'key-package').length
    eavesdrop(alice)
    await circle.run(bob.node.groups.rotate(TEAM))
    await circle.rest(2 * HOUR)
    assert.equal(rowsOf(bob, 'key-package').length, before + 4)
    await circle.run(bob.node.groups.leave(TEAM))
    assert.equal(rowsOf(bob, 'key-package').length, before)
  })

  it('let its members in at a node that has declined', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'], {
      options: { carol: { config: { group_approval: true } } },
    })
    const { alice, bob, carol, id } = circle
    const heard = eavesdrop(bob)
    inject(bob, alice, packetIn(charterOf(bob, id), { type: 'ask', strangers: [bob.peerId] }))
    await circle.rest()
    eavesdrop(alice)
    await circle.run(carol.node.groups.leave(TEAM))
    inject(
      alice,
      carol,
      heard.find(({ type }) => type === 'peers'),
    )
    await circle.rest()
    assert.equal(carol.core.contacts.reachable(bob.peerId), undefined)
  })

  it('leave its heir a tree in which no commit can be made', async () => {
    const circle = await circleOf(['alice', 'bob', 'carol'])
    const { alice, bob, carol } = circle
    const { hpke } = engineOf(alice).mls.suite
    const { deriveKeyPair } = hpke
    // The key of its own leaf, to which the heir has to encrypt.
    hpke.deriveKeyPair = async (seed) => {
      hpke.deriveKeyPair = deriveKeyPair
      return { ...(await deriveKeyPair(seed)), publicKey: Buffer.alloc(32) }
    }
    const { committer, register } = engineOf(alice)
    await circle.run(committer.handOver(register.get(circle.id), { heir: bob.peerId }))
    await circle.rest()
    await circle.run(bob.node.groups.rotate(TEAM))
    await circle.rest(MINUTE)
    await circle.assertTogether(alice, bob, carol)
    assert.match(await detailsOf(circle, bob), /could not go on/)
  })
})
