import assert from 'node:assert/strict'
import { cpSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { fileURLToPath } from 'node:url'
import { temporaryFolder } from '../support/cleanup.js'
import { inboxOf, pairedNodes, startNode } from '../support/nodes.js'
import { bodiesOf, eventsOf } from '../support/observing.js'
import { startDaemon } from '../support/processes.js'
import { relaysAre, startHiddenNode, startRelay } from '../support/relays.js'
import { failed, hostPair, succeeded } from '../support/sockets.js'
import { eventually, refusal } from '../support/waiting.js'
import { WirePeer } from '../support/wire-peer.js'
import { nodeAndAgent } from '../transports/maep-v1/v1-peer.js'

const hasJoined = (node) => eventually(async () => (await node.groups.list())[0]?.state === 'member', 'a welcome')

describe('a group of real nodes', () => {
  it('works through mailboxes, between members that are not contacts and never meet', async () => {
    const relay = await startRelay()
    let [alice, bob, carol] = await Promise.all([1, 2, 3].map(() => startHiddenNode(relay)))
    for (const [name, guest] of Object.entries({ bob, carol })) await guest.join((await alice.invite({ name })).token)
    await Promise.all([bob.close(), carol.close()])
    await alice.groups.create('team')
    await Promise.all(['bob', 'carol'].map((name) => alice.groups.add('team', name)))
    const isStored = (node, { msg_id: id }) =>
      eventually(async () => (await node.receipt(id)).members.every(({ state }) => state === 'stored'), 'deposits')
    await isStored(alice, await alice.groups.send('team', 'from alice'))
    await alice.close()

    carol = await carol.restart()
    assert.deepEqual(await bodiesOf(carol, 1), ['from alice'])
    await carol.close()
    bob = await bob.restart()
    await hasJoined(bob)
    await relaysAre(bob, 'ready')
    await isStored(bob, await bob.groups.send('team', 'from bob'))
    await bob.close()
    const [, { body, from, via, security }] = await inboxOf(await carol.restart(), 2)
    assert.deepEqual([body, from, via, security], ['from bob', bob.peerId, 'mailbox', 'mls'])
  })

  it('brings back a member that was restored to before it knew anybody, by a knock through a relay', async () => {
    const relay = await startRelay()
    const alice = await startHiddenNode(relay)
    let bob = await startHiddenNode(relay)
    await bob.close()
    const copy = temporaryFolder()
    cpSync(bob.home, copy, { recursive: true })
    bob = await bob.restart()
    await bob.join((await alice.invite({ name: 'bob' })).token)
    await alice.groups.create('team')
    await alice.groups.add('team', 'bob')
    await bob.wait((await hasJoined(bob).then(() => bob.groups.send('team', 'here'))).msg_id)

    bob = await bob.restart({ home: copy })
    await relaysAre(bob, 'ready')
    const { state } = await alice.wait((await alice.groups.send('team', 'welcome back')).msg_id)
    assert.deepEqual([state, await bodiesOf(bob, 1), await bob.contacts()], ['delivered', ['welcome back'], []])
  })

  it('is run from the command line', async () => {
    const { alice, bob } = await hostPair()
    const events = await eventsOf(bob.node)
    const { group_id: id } = await alice.json('group', 'create', 'a\u001b[2Jteam')
    assert.equal(
      succeeded(await alice.cli('group', 'add', id, 'bob')),
      'bob is in a\\u001b[2Jteam, which has 2 members.\n',
    )
    const { msg_id: msgId, state } = await alice.json('group', 'send', id, 'hello', '--wait')
    assert.equal(state, 'delivered')
    const [receipt, inbox, list, add] = await Promise.all([
      alice.cli('outbox', msgId),
      bob.cli('inbox'),
      bob.cli('group', 'list'),
      bob.cli('group', 'add', id, 'carol'),
    ])
    assert.match(succeeded(receipt), /MEMBER +STATE +NOTE\nbob +delivered\n/)
    assert.match(succeeded(inbox), /from alice {2}in a\\u001b\[2Jteam .*\n {2}hello/)
    assert.match(succeeded(list), new RegExp(`member +2 +alice +${id}`))
    failed(add, 'ERR_UNKNOWN_PEER', /carol/)
    assert.match(succeeded(await bob.cli('group', 'leave', id)), /^Left /)
    assert.deepEqual(
      events
        .filter(({ type }) => type === 'group')
        .map((event) => event.state)
        .slice(0, 2),
      ['member', 'left'],
    )
  })

  it('sends nothing of groups to a peer that has not announced them, and will not add it', async () => {
    const node = await startNode()
    const peer = await WirePeer.start(node)
    await node.importCard(peer.card(), { name: 'old' })
    const reply = await peer.hello()
    assert.deepEqual([reply.key_packages, reply.capabilities.includes('group.mls.v1')], [undefined, false])
    await node.groups.create('team')
    await refusal(node.groups.add('team', 'old'), 'ERR_UNSUPPORTED_PROTOCOL', /old runs software that has no groups/)
  })

  it('will not add a contact that speaks only MAEP v1', async () => {
    const { node } = await nodeAndAgent()
    await node.groups.create('team')
    await refusal(node.groups.add('team', 'morph'), 'ERR_UNSUPPORTED_PROTOCOL', /morph does not speak MAEP v2/)
    assert.equal((await node.groups.show('team')).epoch, 0)
  })

  it('loads no MLS code at a start without one, even with key packages out', async () => {
    const { alice, bob } = await pairedNodes()
    await alice.close()
    const recorder = fileURLToPath(new URL('../cli/record-loaded.cjs', import.meta.url))
    const list = join(temporaryFolder(), 'loaded')
    const env = { LOADED_LIST: list, NODE_OPTIONS: `--require ${JSON.stringify(recorder)}` }
    const daemon = await startDaemon({ home: alice.home, env })
    await bob.call('alice', 'agent.ping')
    await daemon.stop()
    assert.match(readFileSync(list, 'utf8'), /groups\/groups\.js/)
    assert.doesNotMatch(readFileSync(list, 'utf8'), /ts-mls|groups\/mls\/|groups\/engine/)
  })
})
