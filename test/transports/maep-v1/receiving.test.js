import assert from 'node:assert/strict'
import { inboxOf } from '../../support/nodes.js'
import { bodiesOf } from '../../support/observing.js'
import { eventually } from '../../support/waiting.js'
import { HELLO_V1, NOTE, nodeAndAgent, pushOf, RPC_V1, SESSION, V1Peer } from './v1-peer.js'

const DAY = 24 * 60 * 60_000
const hungUpOn = (peer) => eventually(() => peer.connection.status !== 'open')

async function greeted(options) {
  const pair = await nodeAndAgent(options)
  assert.ok(await pair.agent.sayHello())
  return pair
}

describe('a MAEP v1 agent that dials in', () => {
  it('is served after a hello, with the three methods and no other', async () => {
    const { node, agent } = await nodeAndAgent()
    await node.handle('sum', () => assert.fail('ran'), { allow: 'contacts' })
    assert.equal((await agent.push()).error.code, -32007)
    assert.deepEqual(await agent.sayHello({ type: undefined, future: 1 }), {
      type: 'hello',
      protocol_min: 1,
      protocol_max: 2,
      capabilities: ['rpc.data.push.v1'],
    })
    const { result, ...rest } = await agent.exchange(RPC_V1, { jsonrpc: '2.0', id: 7, method: 'agent.ping' })
    assert.deepEqual([rest, result.ok], [{ jsonrpc: '2.0', id: 7 }, true])
    assert.match(result.ts, /^\d{4}-.*Z$/)
    assert.deepEqual((await agent.ask('agent.capabilities.get')).result, {
      protocol_min: 1,
      protocol_max: 2,
      capabilities: ['rpc.data.push.v1'],
      allowed_methods: ['agent.ping', 'agent.capabilities.get', 'agent.data.push'],
    })
    const { error } = await agent.ask('sum')
    assert.deepEqual([error.code, error.message], [-32004, 'ERR_METHOD_NOT_ALLOWED'])
    assert.deepEqual(await inboxOf(node), [])
  })

  it('has each push in the inbox once for its topic and key, through a restart, for 7 days', async () => {
    const { node, agent, clock } = await greeted()
    const dedupes = async (changes) => (await agent.push({ idempotency_key: 'k', ...changes })).result.deduped
    assert.deepEqual((await Promise.all([dedupes(), dedupes()])).sort(), [false, true])
    const [{ from, from_name: name, topic, body, via, security }] = await inboxOf(node)
    assert.deepEqual(
      [from, name, topic, body, via, security],
      [agent.peerId, 'morph', 'notes', NOTE, 'maep-v1', 'transport'],
    )
    assert.equal(await dedupes({ topic: 'other' }), false)

    const restarted = await node.restart()
    await hungUpOn(agent)
    assert.equal(await dedupes({ topic: ' notes ', idempotency_key: 'k\n' }), true)
    assert.equal((await inboxOf(restarted)).length, 2)
    clock.skip(6.9 * DAY)
    assert.equal(await dedupes(), true)
    clock.skip(0.2 * DAY)
    await eventually(async () => !(await dedupes()))
  })

  it('gets no answer to a notification, good or bad, and may hang up right after one', async () => {
    const { node, agent } = await greeted()
    const notify = (params) => agent.exchange(RPC_V1, { jsonrpc: '2.0', method: 'agent.data.push', params })
    assert.deepEqual([await notify({}), await notify(null), await notify(pushOf())], [undefined, undefined, undefined])
    const stream = await agent.connection.newStream(RPC_V1)
    stream.send(Buffer.from(JSON.stringify({ jsonrpc: '2.0', method: 'agent.data.push', params: pushOf() })))
    await stream.close()
    await agent.connection.close()
    assert.deepEqual(await bodiesOf(node, 2), [NOTE, NOTE])
    assert.ok(node.logs.some(({ level, message }) => level === 'warn' && message === 'v1 request refused'))
  })

  it('has a bad request answered if its id can be made out, and keeps its connection', async () => {
    const { node, agent } = await greeted()
    const { connection } = agent
    const ping = '"jsonrpc":"2.0","method":"agent.ping"'
    const cases = [
      [`{${ping},"id":1,"params":null}`, 1, -32008],
      [`{${ping},"params":{"a":1.0},"id":"1.5"}`, '1.5', -32008],
      [`{${ping},"id":1,"a":1,"a":2}`, 1, -32008],
      [`{${ping},"id":"}"} {}`, '}', -32008],
      ['{"jsonrpc":"1.0","method":"agent.ping","id":1}', 1, -32602],
      ['{"jsonrpc":"2.0","id":1}', 1, -32602],
      [`{${ping},"id":1,"params":"${'x'.repeat(600_000)}"}`, undefined, -32005],
      ...[`{${ping},"id":1.0}`, `{${ping},"id":" "}`, `{${ping},"id":null}`, `{${ping},"id":1`, '[]'].map((text) => [
        text,
      ]),
    ]
    for (const [text, id, code] of cases) {
      const answer = await agent.exchange(RPC_V1, text)
      assert.deepEqual([answer?.id, answer?.error.code], [id, code], text.slice(0, 80))
    }
    const pushes = [
      [{ topic: ' ' }, NOTE, -32602],
      [{ idempotency_key: undefined }, NOTE, -32602],
      [{ content_type: 'text/plain' }, NOTE, -32602],
      [{ payload_base64: 'e30=' }, NOTE, -32602],
      [{ topic: 'Chat.Message' }, NOTE, -32602],
      [{}, { ...NOTE, text: ' ' }, -32602],
      [{}, { ...NOTE, sent_at: 'today' }, -32602],
      [{}, { ...NOTE, reply_to: 7 }, -32602],
      [{}, { ...NOTE, more: null }, -32602],
      [{}, { ...NOTE, session_id: SESSION.replace('-7', '-4') }, -32602],
      [{}, { ...NOTE, text: 'x'.repeat(128 * 1024) }, -32005],
    ]
    for (const [changes, payload, code] of pushes)
      assert.equal((await agent.push(changes, payload)).error?.code, code, JSON.stringify(changes))
    const lax = {
      ...NOTE,
      text: ' hi ',
      session_id: '',
      reply_to: '',
      more: JSON.parse('['.repeat(63) + ']'.repeat(63)),
    }
    await agent.push({ content_type: 'Application/JSON; charset=utf-8', idempotency_key: 'k'.repeat(300) }, lax)
    assert.deepEqual([await bodiesOf(node), agent.connection], [[lax], connection])
  })

  it('is held to 120 pushes a minute, and to the room in the inbox', async () => {
    const { node, agent, clock } = await greeted({ config: { inbox_max_messages: 121 } })
    for (let round = 0; round < 6; round++) await Promise.all(Array.from({ length: 20 }, () => agent.push()))
    assert.match((await agent.push()).error.data.details, /120 pushes a minute/)
    assert.equal((await agent.ask('agent.ping')).result.ok, true)
    clock.skip(60_000)
    assert.equal((await agent.push()).result.accepted, true)
    const { error } = await agent.push({ idempotency_key: 'waits' })
    assert.deepEqual([error.code, /inbox is full/.test(error.data.details)], [-32006, true])
    await node.request('inbox.ack', { msg_ids: [(await inboxOf(node, 121))[0].msg_id] })
    assert.deepEqual((await agent.push({ idempotency_key: 'waits' })).result, { accepted: true, deduped: false })
  })

  it('keeps its connection past the time that a stranger gets, and may use ours with no hello of its own', async () => {
    const { node, agent, clock } = await greeted()
    const { connection } = agent
    clock.skip(11_000)
    await node.status()
    assert.deepEqual([(await agent.push()).result.accepted, agent.connection], [true, connection])

    const other = await new V1Peer().start()
    await other.importCardOf(node)
    await node.importCard(other.v1Card({ node_uuid: SESSION }), { name: 'other' })
    await node.call('other', 'agent.ping')
    assert.deepEqual([(await other.push()).result.accepted, other.connection.direction], [true, 'inbound'])
  })

  it('is hung up on after a bad hello, as a stranger, and once revoked', async () => {
    const { node, agent } = await nodeAndAgent()
    const stranger = await new V1Peer().start()
    await stranger.importCardOf(node)
    for (const [peer, hello] of [
      [agent, '{"type":"hello","protocol_min":1.0,"protocol_max":1}'],
      [agent, { type: 'hello', protocol_min: 2, protocol_max: 1 }],
      [stranger, { type: 'hello', protocol_min: 1, protocol_max: 1 }],
    ]) {
      assert.equal(await peer.exchange(HELLO_V1, hello), undefined)
      await hungUpOn(peer)
    }
    await agent.sayHello()
    await node.request('contacts.revoke', { peer: 'morph' })
    await hungUpOn(agent)
    for (const peer of [stranger, agent]) {
      assert.equal((await peer.push()).error.code, -32001)
      await hungUpOn(peer)
    }
    assert.deepEqual(await inboxOf(node), [])
  })
})
