import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { crc32 } from 'node:zlib'
import { engine, readShards, readTargets, RpcError, RpcProxy } from 'maepd/vkrpc'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { defer, temporaryFolder } from '../../support/cleanup.js'
import { firstJsonLine, spawnMaepd } from '../../support/processes.js'
import { eventually } from '../../support/waiting.js'
import { bytes, clientOf, failureOf, KEY, OTHER_KEY, PING, startHoldingServer, startServer, TCP, UDP } from './peers.js'

const actorId = 42
const version = engine.version()

/** A server that answers with its name, and keeps the requests that it has `seen`. */
async function named(name, options) {
  const seen = []
  const handler = (request) => (seen.push(request), Buffer.from(name))
  return Object.assign(await startServer({ version: name, handler, ...options }), { seen })
}

async function gone(options) {
  const server = await startServer(options)
  await server.close()
  return server
}

async function startProxy(shards, { firstField, ...options } = {}) {
  const clusters = [{ actorId, firstField, shards: shards.map((replicas) => replicas.map(({ url }) => url)) }]
  const proxy = new RpcProxy({ clusters, keys: [KEY], upstream: { key: KEY }, version: 'proxy', ...options })
  defer(() => proxy.close())
  const { url } = await proxy.listen(TCP)
  const client = clientOf({ url })
  const who = async (extra, body = PING) => String((await client.call(body, { actorId, extra })).body)
  return Object.assign(proxy, { url, client, who })
}

describe('the VK RPC proxy', () => {
  it('routes by actor id, through another proxy too, and answers for itself with none', async () => {
    const { client, url } = await startProxy([[await startProxy([[await named('far', { at: UDP })]])]])
    assert.equal(await client.ask(version, { actorId }), 'far')
    assert.equal(await client.ask(version), 'proxy')
    await assert.rejects(client.call(PING, { actorId: 43 }), { code: -2002, message: /no actor 43/ })
    await assert.rejects(clientOf({ url }, { key: undefined }).call(PING, { actorId }), { code: 'VKRPC_REFUSED' })
  })

  it('passes on extras, the TL2 marker, the time-out and errors', async () => {
    const handler = (request) => {
      request.resultExtra.binlogPos = BigInt(request.timeoutMs)
      if (!request.tl2) throw new RpcError(-5003, 'no')
      return request.body
    }
    const { client } = await startProxy([[await startServer({ handler })]])
    const [options, extra] = [{ actorId, timeoutMs: 50_000, extra: { returnBinlogPos: true } }, { binlogPos: 50_000n }]
    assert.deepEqual(await client.call(PING, { ...options, tl2: true }), { body: PING, extra, tl2: true })
    await assert.rejects(client.call(PING, options), { code: -5003, message: 'no', extra })
  })

  it('picks a shard by the forward key, and takes it off a list', async () => {
    const servers = await Promise.all(['0', '1', '2'].map((name) => named(name)))
    const shards = servers.map((server) => [server])
    const { who } = await startProxy(shards)
    assert.equal(await who({ intForwardKeys: [7n, 5n] }), '1')
    assert.deepEqual(servers[1].seen[0].extra.intForwardKeys, [5n])
    assert.equal(await who({ intForward: -2n }), '2')
    assert.equal(servers[2].seen[0].extra.intForward, -2n)
    for (const extra of [{ stringForward: 'user' }, { stringForwardKeys: ['user', 'x'] }])
      assert.equal(await who(extra), String(crc32('user') % 3))
    await assert.rejects(who({}), { code: -2001 })
    const byField = await startProxy(shards, { firstField: 'int' })
    assert.equal(await byField.who({}, bytes(0x1234, 5)), '2')
    await assert.rejects(byField.who({}, bytes(0x1234)), { code: -1000 })
  })

  it('spreads over the replicas, passes dead ones by, and never repeats a request that may have run', async () => {
    const { who } = await startProxy([[await named('a'), await gone(), await gone({ at: UDP }), await named('b')]])
    const names = new Set()
    for (let count = 0; count < 8; count++) names.add(await who())
    assert.deepEqual([...names].sort(), ['a', 'b'])

    const replicas = [await startHoldingServer(), await startHoldingServer()]
    const second = await startProxy([replicas])
    const failure = failureOf(second.who())
    await (await eventually(() => replicas.find(({ held }) => held.length > 0))).close()
    assert.deepEqual([(await failure).code, replicas.flatMap(({ held }) => held).length], [-3002, 1])
    await Promise.all(replicas.map((replica) => replica.close()))
    await assert.rejects(second.who(), { code: -3002 })
  })

  it('does not repeat a request whose UDP server ran it and died before it had said a word', async () => {
    let runs = 0
    const handler = () => {
      runs++
      for (const connection of doomed.connections) void connection.close(new Error('killed'))
      void doomed.close()
      return PING
    }
    const impair = (pass, direction) => (direction === 'in' || runs === 0) && pass()
    const doomed = await startServer({ at: UDP, handler, udp: { impair } })
    const spare = await named('spare')
    const { who } = await startProxy([[spare, doomed]])
    await assert.rejects(who(), { code: -3002, message: /may have run/ })
    assert.deepEqual([runs, spare.seen.length], [1, 0])
  })

  it('passes on a cancellation and a disconnect, but lets a request with no result run', async () => {
    const server = await startHoldingServer()
    const { client, server: front } = await startProxy([[server]])
    const controller = new AbortController()
    await client.call(PING, { actorId, extra: { noResult: true } })
    for (const options of [{ signal: controller.signal }, {}, { diagonal: 'shards' }])
      void failureOf(client.call(PING, { actorId, ...options }))
    const [unanswered, cancelled, ...cut] = await server.holding(4)
    controller.abort()
    await eventually(() => cancelled.signal.aborted)
    assert.ok(cut.every(({ signal }) => !signal.aborted))
    await client.close()
    await eventually(() => cut.every(({ signal }) => signal.aborted))
    assert.deepEqual([unanswered.signal.aborted, unanswered.extra.noResult], [false, undefined])
    unanswered.answer(PING)
    await eventually(() => front.memory.used === 0)
  })

  it('fans out both diagonal requests, with a gap for each server that fails', async () => {
    const [a, b, c, dead] = [await named('a'), await named('b'), await named('c'), await gone()]
    const { client } = await startProxy([[a], [dead], [dead, b], [a, b, c]])
    const fanOut = (diagonal, options) => client.call(version.body, { actorId, diagonal, ...options })
    const { body, extra } = await fanOut('shards', { extra: { returnFailedSubqueries: true } })
    assert.deepEqual([readShards(body, version.read), extra], [['a', undefined, 'b', 'b'], { failedSubqueries: 1 }])
    const targets = await fanOut({ offset: 2, limit: 9 })
    assert.deepEqual(readTargets(targets.body, version.read), [
      [undefined, 'b'],
      ['a', 'b', 'c'],
    ])
    const first = await fanOut({ offset: 0, limit: 1 })
    assert.deepEqual(first.body, bytes(0x1cb5c415, 1, 1, 0x3f9c8ef8, 0xb5286e24, '\x01a\0\0'))
    await assert.rejects(fanOut({ offset: -1, limit: 1 }), { code: -2004 })
    await assert.rejects(fanOut('shards', { tl2: true }), { code: -2008 })
  })

  it('does not let a slow shard cost the others their results', async () => {
    const clock = new AdjustableClock()
    const [slow, quick] = [await startHoldingServer(), await named('fine')]
    const patient = { readTimeoutMs: 10_000_000, maxTimeoutMs: 800_000 }
    const proxy = await startProxy([[slow], [quick]], { clock, ...patient, upstream: { key: KEY, ...patient } })
    const call = proxy.client.call(PING, { actorId, diagonal: 'shards' })
    await slow.holding(1)
    await proxy.who({ intForward: 1n })
    clock.skip(700_000)
    assert.deepEqual(
      readShards((await call).body, (reader) => String(reader.raw(4))),
      [undefined, 'fine'],
    )
  })

  it('keeps the results of a fan-out within its budget', async () => {
    const server = await startServer({ handler: () => Buffer.alloc(100_000) })
    const proxy = await startProxy(Array(8).fill([server]), { memoryBytes: 500_000 })
    await assert.rejects(proxy.client.call(PING, { actorId, diagonal: 'shards' }), { code: -3009 })
    await eventually(() => proxy.server.memory.used === 0)
    assert.ok(proxy.server.memory.peak <= 500_000)
  })

  it("ends the servers' long polls when it shuts down", async () => {
    const server = await startHoldingServer({ prepare: (request) => request.longPoll(() => Buffer.from('none')) })
    const proxy = await startProxy([[server]])
    const poll = proxy.who()
    await server.holding(1)
    await proxy.shutdown()
    assert.equal(await poll, 'none')
  })

  it("ends the long polls of a client that shuts down, and neither its quick calls nor others' polls", async () => {
    const clock = new AdjustableClock()
    const server = await startHoldingServer()
    const proxy = await startProxy([[server]], { clock })
    const leaver = clientOf(proxy)
    void failureOf(proxy.who())
    await server.holding(1)
    const [poll, quick] = [failureOf(leaver.call(PING, { actorId })), leaver.call(PING, { actorId })]
    const [others, polling, working] = await server.holding(3)
    const ended = leaver.shutdown()
    working.answer(PING)
    assert.deepEqual((await quick).body, PING)
    await clock.skipUntil(() => polling.signal.aborted, 1000)
    assert.deepEqual([(await poll).code, others.signal.aborted], [-3000, false])
    await ended
  })

  it('refuses to listen for UDP with no key, which could serve nobody', async () => {
    const proxy = await startProxy([[await named('a')]], { keys: undefined })
    await assert.rejects(proxy.listen(UDP), { code: 'VKRPC_ENCRYPTION_REQUIRED', message: /needs a key/ })
  })

  it('runs from the command line, and ends on SIGTERM', async () => {
    const home = temporaryFolder()
    writeFileSync(join(home, 'front'), `${OTHER_KEY}\r\n`)
    writeFileSync(join(home, 'back'), KEY)
    const shards = [await named('a'), await named('b')].flatMap(({ url }) => ['--shard', `42=${url}`])
    const keys = ['--secret-file', join(home, 'front'), '--upstream-secret-file', join(home, 'back')]
    const child = spawnMaepd(['vkrpc', 'proxy', 'run', '--json', '--home', home, '--listen', TCP, ...shards, ...keys])
    const client = clientOf({ url: (await firstJsonLine(child)).addresses[0] }, { key: OTHER_KEY })
    const { body } = await client.call(version.body, { actorId, diagonal: 'shards' })
    assert.deepEqual(readShards(body, version.read), ['a', 'b'])
    child.kill('SIGTERM')
    assert.equal((await child.ended).code, 0)
  })
})
