import assert from 'node:assert/strict'
import { inboxOf } from '../../support/nodes.js'
import { auditOf, contactOf, eventsOf, stateOf } from '../../support/observing.js'
import { eventually, refusal } from '../../support/waiting.js'
import { HELLO, Link, readAll, RPC, UNSIGNED } from '../../support/wire-peer.js'
import { HELLO_V1, nodeAndAgent, RPC_V1 } from './v1-peer.js'

const protocolOf = async (node) => (await contactOf(node, 'morph')).protocol
const v2Card = (agent) => agent.card({ addresses: [agent.address] })

/** Has the agent answer v2 as well. Gives a function that waits for the stream that the node opens. */
async function listenOnV2(agent) {
  let link
  await agent.network.handle(HELLO, async (stream) => {
    const hello = { type: 'hello', protocol_min: 1, protocol_max: 2, capabilities: [UNSIGNED] }
    if (await readAll(stream)) stream.send(Buffer.from(JSON.stringify(hello)))
    await stream.close()
  })
  await agent.network.handle(RPC, (stream) => void (link = new Link(agent, stream)))
  return () => eventually(() => link)
}

/** Takes the node's next events in v2, and asserts that they are these messages and end up delivered. */
async function receiveInV2(node, link, sent) {
  for (const { msg_id: msgId } of sent) {
    const envelope = await link.next(({ kind }) => kind === 'event')
    assert.equal(envelope.msg_id, msgId)
    link.send(link.peer.seal('ack', { msg_ids: [msgId] }))
    const { state, attempts } = await node.wait(msgId)
    assert.deepEqual([state, attempts.at(-1).via], ['delivered', 'libp2p'])
  }
}

async function assertRefusedOnV1(node, agent) {
  const { protocol_min: min, error } = await agent.sayHello({ protocol_max: 1 })
  assert.deepEqual([min, error.code], [2, -32007])
  await eventually(() => agent.connection.status !== 'open')
  assert.equal((await agent.push()).error.code, -32007)
  const [alert] = await eventually(async () => {
    const alerts = await auditOf(node, 'protocol.downgrade')
    return alerts.length > 0 && alerts
  })
  assert.deepEqual([alert.peer_id, alert.alert], [agent.peerId, true])
  assert.ok((await inboxOf(node)).every(({ security }) => security === 'ratchet'))
}

describe('a MAEP v1 contact that moves up', () => {
  it('by a new card gets its queued mail in v2, even the one in flight, and cannot go back', async () => {
    const { node, agent } = await nodeAndAgent()
    const linkOf = await listenOnV2(agent)
    agent.intercept = () => new Promise(() => {})
    const sent = [await node.send('morph', { n: 1 }), await node.send('morph', { n: 2 })]
    await eventually(() => agent.requests.length === 1)
    assert.equal(await protocolOf(node), 'maep-v1')
    assert.equal((await node.importCard(v2Card(agent))).protocol, 'maep')
    const link = await linkOf()
    await receiveInV2(node, link, sent)
    assert.deepEqual([link.received[0].payload, agent.requests.length], [{ body: { n: 1 } }, 1])

    const restarted = await node.restart()
    await assertRefusedOnV1(restarted, agent)
    const later = agent.v1Card({ issued_at: '2026-02-01T00:00:00Z' })
    await refusal(restarted.importCard(later), 'ERR_UNSUPPORTED_PROTOCOL', /has offered MAEP v2/)
    assert.match((await auditOf(restarted, 'protocol.downgrade')).at(-1).details, /a new one offers only v1/)
    assert.equal((await restarted.importCard(agent.v1Card())).protocol, 'maep', 'an older card is passed over')
  })

  it('by a v2 hello keeps its mail until it begins a session, and cannot go back', async () => {
    const { node, agent } = await nodeAndAgent()
    agent.knowsNode = false
    // The node may dial it before its own link is open, and must not find v2 missing.
    await agent.network.handle(HELLO, (stream, connection) => connection.abort(new Error('busy')))
    const sent = await node.send('morph', 'waiting')
    await eventually(async () => (await node.receipt(sent.msg_id)).attempts.length > 0)
    await agent.hello()
    const link = await agent.openLink()
    await eventually(async () => /moved up/.test((await node.receipt(sent.msg_id)).attempts.at(-1).details))
    assert.deepEqual([await stateOf(node, sent), await protocolOf(node)], ['queued', 'maep'])
    await link.accepted(agent.seal('key_update', { card: agent.v1Card() }))
    await receiveInV2(node, link, [sent])
    await assertRefusedOnV1(node, agent)
  })

  for (const [how, upgrade] of [
    ['by its answer to our v1 hello', (agent) => (agent.protocolMax = 2)],
    ['by serving only v2', (agent) => agent.network.unhandle([HELLO_V1, RPC_V1])],
  ]) {
    it(`${how} is sent nothing in v1, and gets a call that was under way`, async () => {
      const { node, agent } = await nodeAndAgent()
      const linkOf = await listenOnV2(agent)
      await upgrade(agent)
      const call = node.call('morph', 'agent.ping')
      const sent = await node.send('morph', 'a')
      const link = await linkOf()
      await link.accepted(agent.seal('key_update', { card: v2Card(agent) }))
      await receiveInV2(node, link, [sent])
      const { payload } = await link.next(({ kind }) => kind === 'rpc_request')
      link.send(agent.seal('rpc_response', { jsonrpc: '2.0', id: payload.id, result: 'in v2' }))
      assert.deepEqual([await call, agent.requests, await auditOf(node, 'protocol.downgrade')], ['in v2', [], []])
    })
  }

  it('by a v1 hello that offers v2 is told to use that', async () => {
    const { node, agent } = await nodeAndAgent()
    assert.equal((await agent.sayHello({ protocol_max: 2 })).protocol_min, 2)
    assert.deepEqual([await protocolOf(node), await auditOf(node, 'protocol.downgrade')], ['maep', []])
  })
})

describe('a contact that has offered MAEP v2', () => {
  it('is not tried on v1 when that is all it serves, and raises a few alerts, not a flood', async () => {
    const { node, agent } = await nodeAndAgent({ card: () => ({ max_supported_protocol: 2 }) })
    const events = await eventsOf(node)
    const { state, error } = await node.wait((await node.send('morph', 'secret')).msg_id)
    assert.deepEqual([state, error.message, agent.hellos], ['failed', 'ERR_UNSUPPORTED_PROTOCOL', []])
    await eventually(() => events.some(({ type, action }) => type === 'alert' && action === 'protocol.downgrade'))
    await assertRefusedOnV1(node, agent)
    assert.equal((await auditOf(node, 'protocol.downgrade')).length, 2)
  })
})

describe('a node with maep_v1 off', () => {
  it('serves no v1, refuses to send or call, and reports what was queued', async () => {
    const { node: before, agent } = await nodeAndAgent()
    agent.knowsNode = false
    const queued = await before.send('morph', 'a')
    const node = await before.restart({ config: { maep_v1: false } })
    agent.knowsNode = true
    assert.match((await node.wait(queued.msg_id)).reason, /ERR_UNSUPPORTED_PROTOCOL.*turned off/)
    await refusal(node.send('morph', 'b'), 'ERR_UNSUPPORTED_PROTOCOL', /config set maep_v1 true/)
    await refusal(node.call('morph', 'agent.ping'), 'ERR_UNSUPPORTED_PROTOCOL', /turned off/)
    await assert.rejects(agent.sayHello(), { name: 'UnsupportedProtocolError' })
    await assert.rejects(agent.push(), { name: 'UnsupportedProtocolError' })
    assert.deepEqual([agent.hellos, (await node.status()).adapters], [[], []])
  })
})
