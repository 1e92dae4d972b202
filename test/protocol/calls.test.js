import assert from 'node:assert/strict'
import { inboxOf } from '../support/nodes.js'
import { b64 } from '../support/reference-maep.js'
import { eventually } from '../support/waiting.js'
import { linkedPeer, UNSIGNED } from '../support/wire-peer.js'

const NOTE = { message_id: 'm1', text: 'hi', sent_at: '2026-01-01T00:00:00.123456789Z' }
const UUID_V7 = '019b76da-a800-7000-8000-000000000001'
const push = (changes, note = NOTE) => ({
  topic: 'notes',
  content_type: 'application/json; charset=utf-8',
  payload_base64: b64(JSON.stringify(note)),
  idempotency_key: 'k',
  ...changes,
})

describe('calls on the wire', () => {
  it('answers agent.ping and agent.capabilities.get, which lists only what the caller may call', async () => {
    const { node, link } = await linkedPeer()
    await node.handle('open', () => 1, { allow: ['peer'] })
    await node.handle('shut', () => 1, { allow: [] })
    const { result } = await link.call('agent.ping', {}, 7)
    assert.deepEqual(result, { ok: true, ts: new Date(result.ts).toISOString() })
    assert.deepEqual((await link.call('agent.capabilities.get', {})).result, {
      protocol_min: 2,
      protocol_max: 2,
      capabilities: ['rpc.data.push.v1', UNSIGNED],
      allowed_methods: ['agent.ping', 'agent.capabilities.get', 'agent.data.push', 'open'],
    })
    for (const method of ['shut', 'absent']) assert.equal((await link.call(method)).error.code, -32004)
  })

  it('puts a push in the inbox once for each topic and idempotency key', async () => {
    const { node, link } = await linkedPeer()
    const chat = { ...NOTE, session_id: UUID_V7 }
    for (const [params, deduped] of [
      [push(), false],
      [push(), true],
      [push({ topic: 'chat.message' }, chat), false],
    ]) {
      assert.deepEqual((await link.call('agent.data.push', params)).result, { accepted: true, deduped })
    }
    assert.deepEqual(
      (await inboxOf(node)).map(({ topic, body }) => [topic, body]),
      [
        ['notes', NOTE],
        ['chat.message', chat],
      ],
    )
  })

  it('holds a push to the rules of v1', async () => {
    const { node, link } = await linkedPeer()
    const cases = [
      [undefined, -32602],
      [push({ topic: ' ' }), -32602],
      [push({ idempotency_key: undefined }), -32602],
      [push({ content_type: 'text/plain' }), -32602],
      [push({ payload_base64: 'e30=' }), -32602],
      [push({}, []), -32602],
      [push({}, { ...NOTE, text: '' }), -32602],
      [push({}, { ...NOTE, message_id: undefined }), -32602],
      [push({}, { ...NOTE, sent_at: 'yesterday' }), -32602],
      [push({}, { ...NOTE, session_id: UUID_V7.replace('-7', '-4') }), -32602],
      ...['chat.message', 'dm.checkin.v1', 'dm.reply.v1', 'share.proactive.v1'].map((topic) => [
        push({ topic }),
        -32602,
      ]),
      [push({}, { ...NOTE, reply_to: null }), -32008],
      [push({}, { ...NOTE, text: 'x'.repeat(128 * 1024) }), -32005],
    ]
    const responses = await Promise.all(cases.map(([params]) => link.call('agent.data.push', params)))
    assert.deepEqual(
      responses.map(({ error }) => error?.code),
      cases.map(([, code]) => code),
    )
    assert.deepEqual(await inboxOf(node), [])
  })

  it('takes a burst of 120 pushes, and limits the rate beyond it', async () => {
    const { link } = await linkedPeer()
    const responses = await Promise.all(Array.from({ length: 250 }, () => link.call('agent.data.push', push())))
    assert.ok(responses.slice(0, 120).every(({ result }) => result.accepted))
    assert.ok(responses.some(({ error }) => error?.code === -32006))
  })

  it('runs a handler once for each id, tells 1 from "1", and never responds to a notification', async () => {
    const { node, peer, link } = await linkedPeer()
    let runs = 0
    await node.handle('count', () => ++runs, { allow: 'contacts' })
    await link.accepted(peer.seal('rpc_request', { jsonrpc: '2.0', method: 'agent.ping' }))
    assert.deepEqual(
      link.received.filter(({ kind }) => kind === 'rpc_response'),
      [],
    )
    for (const [id, result] of [
      [1, 1],
      [1, 1],
      ['1', 2],
    ])
      assert.equal((await link.call('count', {}, id)).result, result)
  })

  it('aborts a handler on rpc.cancel', async () => {
    const { node, peer, link } = await linkedPeer()
    let signal
    await node.handle('wait', (call) => new Promise(() => (signal = call.signal)), { allow: 'contacts' })
    const response = link.call('wait', {}, 'slow')
    await eventually(() => signal)
    link.send(peer.seal('rpc_request', { jsonrpc: '2.0', method: 'rpc.cancel', params: { id: 'slow' } }))
    assert.deepEqual([(await response).error.message, signal.aborted], ['ERR_CANCELLED', true])
  })

  it('takes a response for the ack of its request', async () => {
    const { node, peer, link } = await linkedPeer()
    const result = node.call('peer', 'half', [1])
    const { msg_id: msgId, payload } = await link.next(({ kind }) => kind === 'rpc_request')
    assert.deepEqual(payload, { jsonrpc: '2.0', id: msgId, method: 'half', params: [1] })
    link.send(peer.seal('rpc_response', { jsonrpc: '2.0', id: payload.id, result: { $json: '0.5' } }))
    assert.equal(await result, 0.5)
    await eventually(async () => (await node.status()).outbox === 0)
  })
})
