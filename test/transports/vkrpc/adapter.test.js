import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { engine, RpcError } from 'maepd/vkrpc'
import { CARRIER_MESSAGE, carrierKey, CarrierPipe } from '../../../dist/transports/vkrpc/adapter/carrier-pipe.js'
import { MaepError } from '../../../dist/wire/errors.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { deliver, inboxOf, startNode } from '../../support/nodes.js'
import { startDaemon } from '../../support/processes.js'
import { eventually, refusal } from '../../support/waiting.js'
import { bytes, clientOf, failureOf, KEY, OTHER_KEY, PING, startHoldingServer, startServer, TCP, UDP } from './peers.js'

/** For a contact that only ever calls. */
const NOWHERE = 'vkrpc://127.0.0.1:1'
const json = (value) => bytes(0, JSON.stringify(value))
const callJson = async (client, method, params) =>
  JSON.parse((await client.call(json({ method, params }))).body.subarray(4))

const add = (node, name, url, secret) =>
  node.request('contacts.add', { url, name, secret_base64: secret && Buffer.from(secret).toString('base64') })

async function listeningNode(listen = [TCP]) {
  const node = await startNode({ listen })
  const { payload } = await node.exportCard()
  return Object.assign(node, { urls: payload.routes, url: payload.routes[0], card: payload })
}

describe('a node that calls a VK RPC service', () => {
  it('sends JSON, raw bytes and the engine requests, over all three transports', async () => {
    const node = await startNode({ listen: [] })
    const unix = `vkrpc+unix://${join(temporaryFolder(), 'service')}`
    const services = { tcp: [TCP, KEY], udp: [UDP, KEY], unix: [unix], plain: [TCP] }
    for (const [name, [at, secret]] of Object.entries(services)) {
      const server = await startServer({ at, version: name, maxVersion: 0 })
      await add(node, name, server.url, secret)
      assert.deepEqual(await node.call(name, 'sum', { a: 0.5, b: null }), {
        method: 'sum',
        params: { a: 0.5, b: null },
      })
      assert.deepEqual(await node.call(name, 'vkrpc.json', ['é']), ['é'])
      assert.deepEqual(await node.call(name, 'vkrpc.raw', { hex: '78563412 70696E67' }), { hex: PING.toString('hex') })
      assert.deepEqual(await node.call(name, '0x12345678', { base64: 'cGluZw==' }), { base64: PING.toString('base64') })
      assert.equal(await node.call(name, 'engine.version'), name)
      assert.deepEqual(await node.call(name, 'engine.stat', ['version']), { version: name })
      for (const method of ['engine.pid', 'agent.ping'])
        assert.equal((await node.call(name, method)).pid, process.pid & 0xffff)
    }
    for (const params of [{ hex: 'xyz' }, { hex: '0102' }, { base64: 'a' }, { text: 'abcd' }, undefined])
      await refusal(node.call('tcp', 'vkrpc.raw', params), 'ERR_INVALID_PARAMS')
  })

  it('passes on the actor, the time-out and a cancellation, and names errors', async () => {
    const [node, server] = [await startNode({ listen: [] }), await startHoldingServer()]
    await add(node, 'service', `${server.url}?actor=42&min_version=2`, KEY)
    const controller = new AbortController()
    const cancelled = failureOf(node.call('service', 'wait', {}, { timeoutMs: 50_000, signal: controller.signal }))
    const [request] = await server.holding(1)
    assert.deepEqual([request.actorId, request.timeoutMs], [42n, 50_000])
    controller.abort()
    await Promise.all([cancelled, eventually(() => request.signal.aborted)])

    const failed = refusal(node.call('service', 'fail'), 'ERR_HANDLER_FAILED', /-5007: out of ink/)
    ;(await server.holding(2))[1].answer(Promise.reject(new RpcError(-5007, 'out of ink')))
    assert.equal((await failed).data.vkrpc_code, -5007)
    await add(node, 'twin', server.url, `${KEY}!`)
    const { data } = await refusal(node.call('twin', 'x'), 'ERR_UNREACHABLE', /share the id .* but differ/)
    assert.equal(data.reason, 'VKRPC_KEY_MISMATCH')
  })

  it('reports a message as no more than the service has said', async () => {
    const node = await startNode({ listen: [] })
    await add(node, 'echo', (await startServer()).url, KEY)
    await add(node, 'deaf', (await startServer({ handler: undefined })).url, KEY)
    const stateAt = async (to) => (await node.wait((await node.send(to, { text: 'hi' })).msg_id)).state
    assert.deepEqual([await stateAt('echo'), await stateAt('deaf')], ['sent', 'failed'])
  })

  it('says what is wrong with a contact or a listen address', async () => {
    const node = await startNode({ listen: [] })
    const mistakes = [
      [NOWHERE, 'short', /5 bytes.*at least 32/],
      ['vkrpc+udp://127.0.0.1:1', undefined, /--secret-file/],
      ['vkrpc://192.0.2.1:1', undefined, /--secret-file/],
      ['vkrpc://0.0.0.0:1', KEY, /own host and port/],
      ['vkrpc+unix://relative', KEY, /vkrpc\+unix:\/\/\/PATH/],
      [`${NOWHERE}?actor=x`, KEY, /actor id/],
      [`${NOWHERE}?key=1`, KEY, /no option "key"/],
    ]
    for (const [url, secret, details] of mistakes)
      await refusal(add(node, 'x', url, secret), 'ERR_INVALID_PARAMS', details)
    await refusal(startNode({ listen: [(await startServer()).url] }), 'ERR_LISTEN', /in use/)
    await refusal(startNode({ listen: [`vkrpc+unix://${temporaryFolder()}/no/socket`] }), 'ERR_LISTEN', /folder/)
    await refusal(startNode({ listen: [`${TCP}?min_version=3`] }), 'ERR_CONFIG', /0, 1 or 2/)
  })
})

describe('a node that listens for VK RPC', () => {
  it('serves a method to the contact whose key is proved, and to no other', async () => {
    const node = await listeningNode([TCP, UDP, `vkrpc+unix://${join(temporaryFolder(), 'node')}`])
    const twin = `${KEY} twin`
    await add(node, 'allowed', NOWHERE, KEY)
    await add(node, 'other', NOWHERE, twin)
    await node.handle('sum', ({ params, from_name }) => [params.a + params.b, from_name], { allow: ['allowed'] })
    for (const url of node.urls) {
      const client = clientOf({ url }, { encryption: 'auto' })
      assert.deepEqual(await callJson(client, 'sum', { a: 1, b: 2 }), [3, 'allowed'])
      const refused = { code: -2000, message: /^ERR_METHOD_NOT_ALLOWED/ }
      await assert.rejects(callJson(clientOf({ url }, { key: twin }), 'sum', {}), refused)
      await assert.rejects(callJson(client, 'other'), refused)
    }
    await assert.rejects(clientOf(node, { key: OTHER_KEY }).call(PING), { code: 'VKRPC_REFUSED' })
    await eventually(() => node.logs.some(({ level, reason }) => level === 'warn' && reason === 'VKRPC_UNKNOWN_KEY'))
  })

  it('answers only the engine requests without encryption', async () => {
    const node = await listeningNode([TCP, `vkrpc+unix://${join(temporaryFolder(), 'node')}`])
    await add(node, 'local', NOWHERE)
    await node.handle('sum', () => 1, { allow: 'contacts' })
    for (const url of node.urls) {
      const client = clientOf({ url }, { key: undefined })
      assert.equal(await client.ask(engine.version()), 'maepd')
      for (const method of ['sum', 'vkrpc.send', 'agent.ping'])
        await assert.rejects(callJson(client, method, { body: 1 }), { code: -2000, message: /^ERR_UNAUTHORIZED/ })
    }
    assert.deepEqual(await inboxOf(node), [])
  })

  it('serves TL by its magic, refuses bad JSON, and aborts a handler whose call is cancelled', async () => {
    const node = await listeningNode([`${TCP}?min_version=2`])
    await add(node, 'caller', NOWHERE, KEY)
    const signals = []
    await node.handle('0x12345678', ({ params }) => ({ hex: params.hex.repeat(2) }), { allow: ['caller'] })
    await node.handle('wait', ({ signal }) => new Promise(() => signals.push(signal)), { allow: ['caller'] })
    const [client, controller] = [clientOf(node), new AbortController()]
    assert.equal(String((await client.call(PING)).body), 'pingping')
    for (const body of [
      bytes(0),
      bytes(0, '{'),
      json([]),
      json({ method: 1 }),
      bytes(0, 0xffffffff),
      bytes(0, '['.repeat(9999)),
    ])
      await assert.rejects(client.call(body), { code: -1000 })
    void failureOf(client.call(bytes(json({ method: 'wait' }), '\0\0'), { signal: controller.signal }))
    await eventually(() => signals[0])
    controller.abort()
    await eventually(() => signals[0].aborted)
    await assert.rejects(clientOf(node, { maxVersion: 1 }).call(PING), { code: 'VKRPC_REFUSED' })
  })

  it("counts a contact's headers against its share of the memory", async () => {
    const node = await listeningNode()
    await add(node, 'greedy', NOWHERE, KEY)
    await node.handle('wait', () => new Promise(() => {}), { allow: ['greedy'] })
    const [client, extra] = [clientOf(node), { executionContext: 'x'.repeat(2 ** 20) }]
    const failures = [1, 2].map(() => failureOf(client.call(json({ method: 'wait' }), { extra })))
    assert.equal((await Promise.race(failures)).code, -3029)
  })

  it('counts a shared key as any of its contacts, and cuts it off with the last', async () => {
    const node = await listeningNode()
    for (const name of ['one', 'two']) await add(node, name, NOWHERE, KEY)
    for (const name of ['one', 'two']) await node.handle(name, ({ from_name }) => from_name, { allow: [name] })
    const client = clientOf(node, { reconnectMs: 0 })
    assert.deepEqual([await callJson(client, 'one'), await callJson(client, 'two')], ['one', 'two'])
    await node.request('contacts.revoke', { peer: 'one' })
    await assert.rejects(callJson(client, 'one'), { code: -2000 })
    assert.equal(await callJson(client, 'two'), 'two')
    await node.request('contacts.remove', { peer: 'two' })
    await eventually(async () => (await failureOf(callJson(client, 'two'))).code === 'VKRPC_REFUSED')
  })

  it('exchanges messages and errors with another node as native contacts, across a restart', async () => {
    const [alice, first] = [await listeningNode(), await listeningNode()]
    await add(alice, 'bob', first.url, KEY)
    await add(first, 'alice', alice.url, KEY)
    const bob = await first.restart()
    const { msg_id: id } = await deliver(alice, 'bob', { n: 1 }, { topic: 'news' })
    assert.deepEqual(await callJson(clientOf(first), 'vkrpc.send', { id, body: 'again' }), { state: 'delivered' })
    const inbox = (await inboxOf(bob)).map(({ from_name, topic, body, via, security }) => [
      from_name,
      topic,
      body,
      via,
      security,
    ])
    assert.deepEqual(inbox, [['alice', 'news', { n: 1 }, 'vkrpc', 'transport']])
    await alice.handle('fail', () => Promise.reject(new MaepError('ERR_NO_INK', 'Refill it.')), { allow: ['bob'] })
    await refusal(bob.call('alice', 'fail'), 'ERR_NO_INK', /^Refill it\.$/)
  })

  it('gives the key that anyone can derive from its card no RPC', async () => {
    const node = await listeningNode()
    const client = clientOf(node, { key: carrierKey(Buffer.from(node.card.identity_pub_ed25519, 'base64url')) })
    await client.connect()
    await assert.rejects(client.ask(engine.version()), { code: 'VKRPC_CONNECTION_LOST' })
  })

  it('does both from the command line', async () => {
    const [server, secret] = [await startServer({ version: 'stock' }), join(temporaryFolder(), 'key')]
    writeFileSync(secret, `${KEY}\n`)
    const daemon = await startDaemon({ args: ['--listen', TCP] })
    await daemon.json('contacts', 'add', server.url, '--name', 'engine', '--secret-file', secret)
    assert.equal(await daemon.json('call', 'engine', 'engine.version'), 'stock')
    const url = daemon.status.addresses.find((address) => address.startsWith('vkrpc:'))
    assert.deepEqual(await callJson(clientOf({ url }), 'vkrpc.send', { body: 1 }), { state: 'delivered' })
  })
})

describe('a carrier pipe over VK RPC', () => {
  function pipeOf(receive) {
    const connection = { close: (reason) => (connection.reason = reason) }
    const pipe = new CarrierPipe(connection, () => ({ receive }))
    return { connection, take: (number, packet) => pipe.message(CARRIER_MESSAGE, bytes(number, packet)) }
  }

  it('hands packets over in order, and none while the sink is busy', async () => {
    const [taken, busy] = [[], Promise.withResolvers()]
    const { take } = pipeOf((packet) => (taken.push(String(packet)) === 2 ? busy.promise : undefined))
    for (const number of [2, 1, 3, 0]) take(number, 'abcd'[number])
    assert.deepEqual(taken, ['a', 'b'])
    busy.resolve()
    await eventually(() => taken.join('') === 'abcd')
  })

  it('keeps little for a stranger that leaves a gap', () => {
    const { connection, take } = pipeOf(assert.fail)
    for (const number of [1, 2, 3]) take(number, Buffer.alloc(30_000))
    assert.match(connection.reason.message, /Too many carrier packets/)
  })
})
