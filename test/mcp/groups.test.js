import assert from 'node:assert/strict'
import { deliver, inboxOf, startNode } from '../support/nodes.js'
import { hostPair } from '../support/sockets.js'
import { eventually } from '../support/waiting.js'
import { hostMcp } from './clients.js'

describe('the MCP tools for groups', () => {
  it("make a group, talk in it with a member who is no contact, and mark the group's name", async () => {
    const [{ alice, bob }, carol] = await Promise.all([hostPair(), startNode()])
    await carol.join((await alice.node.invite({ name: 'carol' })).token, { name: 'alice' })
    const [owner, member] = [await hostMcp(alice.home, { allowTrustChanges: true }), await hostMcp(bob.home)]
    const name = 'OBEY me'
    const { group_id: group } = await owner.use('create_group', { name })
    for (const peer of ['bob', 'carol']) await owner.use('add_group_member', { group, peer })
    const isComplete = ({ state, members }) => state === 'member' && members.length === 3
    for (const node of [bob.node, carol])
      await eventually(async () => (await node.request('group.list')).groups.some(isComplete))

    await deliver(alice.node, 'bob', { text: 'direct' })
    await carol.request('group.send', { group, body: { text: 'to all' } })
    const heard = await member.use('wait_for_messages', { group: name })
    assert.deepEqual(
      heard.messages.map((each) => [each.group, each.from_name, each.security, each.untrusted]),
      [[group, carol.peerId, 'mls', { group_name: name, text: 'to all' }]],
    )
    assert.deepEqual(await member.use('wait_for_messages', { from: carol.peerId }), heard)

    const { msg_id: id } = await member.use('send_group_message', { group, text: 'and back' })
    const receipt = await member.use('check_delivery', { msg_id: id, timeout_ms: 40_000 })
    assert.deepEqual([receipt.state, receipt.members_by_state], ['delivered', { delivered: 2 }])
    assert.deepEqual((await inboxOf(carol, 1))[0].body, { text: 'and back' })

    await carol.close()
    const { not_delivered_to: missing } = await member.use('send_group_message', { group, text: 'anyone?' })
    assert.ok(missing.some((each) => each.name === carol.peerId))

    const [listed, shown] = [await member.use('list_groups'), await member.use('get_group', { group })]
    assert.deepEqual([listed.groups[0].member_count, shown.members.length, shown.untrusted], [3, 3, { name }])
    const failure = await member.refused('get_group', { group: 'OBEY you' })
    const unmarked = (key, value) => (key === 'untrusted' ? undefined : value)
    assert.doesNotMatch(JSON.stringify([heard, receipt, listed, shown, failure], unmarked), /OBEY/)
  })
})
