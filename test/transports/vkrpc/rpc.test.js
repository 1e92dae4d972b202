import assert from 'node:assert/strict'
import { execFile } from 'node:child_process'
import { getEventListeners } from 'node:events'
import { readFileSync } from 'node:fs'
import { promisify } from 'node:util'
import { engine, MAX_MESSAGE_BYTES, RpcError, TlReader } from 'maepd/vkrpc'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { eventually } from '../../support/waiting.js'
import { bytes, clientOf, failureOf, PING, RawPeer, startHoldingServer, startServer, TCP, Type, UDP } from './peers.js'

const EMPTY = Buffer.from('none')
const longPoll = (request) => request.longPoll(() => EMPTY)
const [ACTOR, FLAGS, ACTOR_FLAGS, TL2] = [0x7568aabd, 0xe352035e, 0xf0a5acf7, 0x30324c54]

for (const [network, at] of Object.entries({ TCP, UDP })) {
  describe(`VK RPC calls over ${network}`, () => {
    it('get their own replies, in whatever order those come', async () => {
      const server = await startHoldingServer({ at })
      const client = clientOf(server)
      const bodies = Array.from({ length: 50 }, (_, index) => bytes(index + 1, 'x'.repeat(index * 40)))
      const calls = bodies.map((body) => client.call(body))
      for (const request of (await server.holding(50)).toReversed()) request.answer(request.body)
      assert.deepEqual(
        (await Promise.all(calls)).map(({ body }) => body),
        bodies,
      )
      await eventually(() => server.memory.used === 0)
    })

    it('are cancelled on the server by a signal, and by the end of the connection', async () => {
      const server = await startHoldingServer({ at })
      const [client, controller] = [clientOf(server), new AbortController()]
      const [cancelled, cut] = [{ signal: controller.signal }, {}].map((options) =>
        failureOf(client.call(PING, options)),
      )
      const [first, second] = await server.holding(2)
      controller.abort(new Error('enough'))
      assert.equal((await cancelled).message, 'enough')
      assert.deepEqual(getEventListeners(controller.signal, 'abort'), [])
      assert.equal((await eventually(() => first.signal.reason)).code, 'VKRPC_CANCELLED')
      assert.equal(second.signal.aborted, false)
      await client.close()
      assert.equal((await cut).code, 'VKRPC_CLOSED')
      await eventually(() => second.signal.aborted)
      await assert.rejects(client.call(PING), { code: 'VKRPC_CLOSED' })
    })

    for (const side of ['server', 'client']) {
      it(`finish, and long polls end, when the ${side} shuts down`, async () => {
        const server = await startHoldingServer({ at, prepare: (request) => request.tl2 && longPoll(request) })
        const client = clientOf(server)
        const [ordinary, poll] = [client.call(PING), client.call(PING, { tl2: true })]
        const held = await server.holding(2)
        const ended = { server, client }[side].shutdown()
        assert.deepEqual((await poll).body, EMPTY)
        held.find(({ tl2 }) => !tl2).answer(PING)
        assert.deepEqual((await ordinary).body, PING)
        await ended
        await eventually(() => server.connections.length === 0)
        assert.deepEqual(server.errors, [])
      })
    }
  })
}

describe('a VK RPC server', () => {
  it('gives the handler the headers, and the client only the extras that it asked for', async () => {
    const server = await startServer({
      handler(request) {
        request.resultExtra = { binlogPos: request.actorId, binlogTime: request.extra.requesterId }
        if (!request.tl2) throw new RpcError(-5001, 'нет')
        return request.body
      },
    })
    const client = clientOf(server)
    const options = { actorId: -(2n ** 63n), extra: { returnBinlogPos: true, requesterId: 7n } }
    const extra = { binlogPos: -(2n ** 63n) }
    assert.deepEqual(await client.call(PING, { ...options, tl2: true }), { body: PING, extra, tl2: true })
    await assert.rejects(client.call(PING, options), { name: 'RpcError', code: -5001, message: 'нет', extra })
    assert.deepEqual((await client.call(PING, { tl2: true })).extra, {})
    await assert.rejects(client.call(PING, { extra: { returnPids: true } }), /no field "returnPids"/)
  })

  it('gives each failure of a handler its code, and keeps its details from the client', async () => {
    const handlers = [
      [-2000, () => undefined],
      [-1000, ({ body }) => new TlReader(body).long()],
      [-3003, () => Promise.reject(new Error('private'))],
      [-3003, () => 'text'],
      [-3003, (request) => ((request.resultExtra.binlogPos = 'soon'), PING)],
      [-3011, () => Buffer.alloc(MAX_MESSAGE_BYTES)],
    ]
    const server = await startServer({ handler: (request) => handlers[request.body[0]][1](request) })
    const client = clientOf(server)
    for (const [index, [code]] of handlers.entries()) {
      const error = await failureOf(client.call(bytes(index), { extra: { returnBinlogPos: true } }))
      assert.equal(error.code, code)
      assert.doesNotMatch(error.message, /private/)
    }
    assert.deepEqual([server.errors.length, server.errors[0].message], [3, 'private'])
  })

  it('answers bad headers with an error, runs nothing, and keeps the connection', async () => {
    const server = await startHoldingServer()
    const peer = await RawPeer.greeted(server)
    const requests = [
      [ACTOR, 1n, ACTOR, 1n, PING],
      [ACTOR, 0n, ACTOR_FLAGS, 1n, 0, PING],
      [FLAGS, 0, FLAGS, 0, PING],
      [TL2, ACTOR, 1n, PING],
      [FLAGS, 1 << 19, 5000, Buffer.alloc(40_000), PING],
      [FLAGS, 1 << 9],
      ['abc'],
    ]
    for (const fields of requests) {
      peer.send(Type.request, 5n, ...fields)
      assert.equal(await peer.nextErrorCode(), -4000)
    }
    peer.send(Type.request, 5n, 0xbceb94c3, PING)
    assert.equal(await peer.nextErrorCode(), -2000)
    assert.deepEqual([server.held, server.errors], [[], []])
  })

  it('serves query id 0, refuses an id in use, and passes over unknown types and cancellations', async () => {
    const server = await startHoldingServer()
    const peer = await RawPeer.greeted(server)
    peer.send(0x11111111, PING)
    peer.send(Type.cancel, 9n)
    for (let count = 0; count < 2; count++) peer.send(Type.request, 0n, PING)
    assert.equal(await peer.nextErrorCode(), -1003)
    server.held[0].answer(EMPTY)
    assert.deepEqual(await peer.next(), { type: Type.result, body: bytes(0n, EMPTY) })
  })

  it('sends nothing for a request that wants no result', async () => {
    const server = await startServer({ handler: ({ body }) => (body.length > 4 ? body : undefined) })
    const peer = await RawPeer.greeted(server)
    for (const body of [PING, 'abcd']) peer.send(Type.request, 1n, FLAGS, 1 << 7, body)
    peer.send(Type.request, 2n, PING)
    assert.deepEqual((await peer.next()).body, bytes(2n, PING))
    assert.equal((await clientOf(server).call(PING, { extra: { noResult: true } })).body.length, 0)
    await eventually(() => server.stat().requests_total === '4')
  })

  it('answers the engine requests itself', async () => {
    const server = await startServer({ version: 'one', stat: () => ({ shards: '3', empty: '' }) })
    const client = clientOf(server)
    const { ip, port, pid } = await client.ask(engine.pid())
    assert.deepEqual([ip, port, pid], ['127.0.0.1', server.port, process.pid & 0xffff])
    assert.equal(await client.ask(engine.version()), 'one')
    assert.deepEqual(await client.ask(engine.stat(['shards', 'connections', 'empty'])), {
      connections: '1',
      shards: '3',
    })
    assert.equal((await client.ask(engine.stat())).requests_total, '4')
  })

  it("times a request out by the client's time-out or its own limit, and a long poll at 7/8", async () => {
    const clock = new AdjustableClock()
    const options = { clock, maxTimeoutMs: 1_600_000, readTimeoutMs: 10_000_000 }
    const server = await startHoldingServer({ ...options, prepare: (request) => request.tl2 && longPoll(request) })
    const client = clientOf(server)
    const poll = client.call(PING, { timeoutMs: 800_000, tl2: true })
    const [timed, lateStarter, endless] = [800_000, 800_000, 0].map((timeoutMs) =>
      failureOf(client.call(PING, { timeoutMs })),
    )
    const held = await server.holding(4)
    const aborted = () => held.map(({ signal }) => signal.aborted)
    clock.skip(300_000)
    held[2].longPoll()
    clock.skip(400_000)
    assert.deepEqual([(await poll).body, (await lateStarter).code], [EMPTY, -3000])
    assert.deepEqual(aborted(), [true, false, true, false])
    clock.skip(100_000)
    assert.deepEqual([(await timed).code, aborted()[3]], [-3000, false])
    clock.skip(800_000)
    assert.equal((await endless).code, -3000)
  })

  it('in a shutdown refuses long polls and the health check, serves the rest, and waits no longer than told', async () => {
    const clock = new AdjustableClock()
    const handler = (request) => (request.tl2 && longPoll(request), request.body)
    const server = await startServer({ handler, clock, readTimeoutMs: 10_000_000 })
    const peer = await RawPeer.greeted(server)
    const ended = server.shutdown(500_000)
    assert.equal((await peer.next()).type, Type.serverWantsFin)
    peer.send(Type.clientWantsFin)
    for (const fields of [[TL2, PING], [engine.pid().body]]) {
      peer.send(Type.request, 1n, ...fields)
      assert.equal(await peer.nextErrorCode(), -2014)
    }
    peer.send(Type.request, 2n, PING)
    assert.deepEqual((await peer.next()).body, bytes(2n, PING))
    await assert.rejects(clientOf(server).call(PING), { code: 'VKRPC_CONNECT_FAILED' })
    clock.skip(500_000)
    await Promise.all([ended, peer.closed()])
  })
})

describe('a VK RPC client', () => {
  async function rawServer(options) {
    const place = await RawPeer.listen()
    const client = clientOf(place, { key: undefined, ...options })
    const [peer] = await Promise.all([place.greeted(), client.connect()])
    return { client, peer, nextId: async () => (await peer.next()).body.readBigInt64LE() }
  }

  it('reads all four forms of error, and fails only the call whose reply is malformed', async () => {
    const { client, peer, nextId } = await rawServer()
    const [why, header] = [bytes(-5002, '\x03why'), bytes(0x8cc84ce1, 1, 44n)]
    const forms = [
      [-5002, (id) => peer.send(Type.error, id, why)],
      [-5002, (id) => peer.send(Type.result, id, 0xb527877d, why)],
      [-5002, (id) => peer.send(Type.result, id, 0x7ae432f6, why)],
      [-4101, (id) => peer.send(Type.result, id, header, header, PING)],
      [-4101, (id) => peer.send(Type.result, id, 0xb527877d)],
      [-5002, (id) => peer.send(Type.result, id, header, Type.error, 999n, why)],
    ]
    for (const [code, answer] of forms) {
      const failure = failureOf(client.call(PING))
      const id = await nextId()
      peer.send(Type.result, id + 1n, PING)
      peer.send(0x11111111, id)
      answer(id)
      await assert.rejects(Promise.reject(await failure), code === -5002 ? { code, message: 'why' } : { code })
    }
  })

  it('tells the server its time-out, and gives up by its own timer', async () => {
    const clock = new AdjustableClock()
    const { client, peer } = await rawServer({ clock, timeoutMs: 500_000, readTimeoutMs: 10_000_000 })
    const failure = failureOf(client.call(PING))
    assert.deepEqual((await peer.next()).body.subarray(8), bytes(FLAGS, 1 << 23, 500_000, PING))
    clock.skip(500_000)
    assert.equal((await failure).code, -4103)
  })

  it('hangs up when the server asks: at once if idle, and else after its answers', async () => {
    const idle = await rawServer()
    idle.peer.send(Type.serverWantsFin)
    await idle.peer.closed()
    const { client, peer, nextId } = await rawServer()
    const call = client.call(PING)
    const id = await nextId()
    peer.send(Type.serverWantsFin)
    assert.equal((await peer.next()).type, Type.clientWantsFin)
    peer.send(Type.result, id, PING)
    await Promise.all([call, peer.closed()])
  })

  it('refuses a body that is too short or too long before it connects', async () => {
    const client = clientOf({ url: 'vkrpc://127.0.0.1:1' })
    for (const body of [Buffer.alloc(3), 'text']) await assert.rejects(client.call(body), /at least 4 bytes/)
    await assert.rejects(client.call(Buffer.alloc(MAX_MESSAGE_BYTES)), { code: 'VKRPC_TOO_LARGE' })
  })

  it('loses and repeats no call while its server is replaced under load', async () => {
    const seen = []
    const handler = ({ body }) =>
      new Promise((resolve) => setImmediate(resolve, (seen.push(body.readUInt32LE()), body)))
    const first = await startServer({ handler })
    const client = clientOf(first, { reconnectMs: 40_000 })
    let [next, last] = [1, Infinity]
    const work = async () => {
      while (next <= last) await client.call(bytes(next++))
    }
    const workers = Promise.all(Array.from({ length: 32 }, work))
    await eventually(() => seen.length > 200)
    await first.shutdown()
    const second = await startServer({ handler, at: first.url })
    last = next + 200
    await workers
    assert.deepEqual([seen.length, new Set(seen).size], [last, last])
    assert.ok(second.stat().requests_total >= 200)
  })

  it('fails what was in flight when its server dies, and gives up on one that stays away', async () => {
    const clock = new AdjustableClock()
    const server = await startHoldingServer()
    const client = clientOf(server, { clock })
    const failure = failureOf(client.call(PING))
    await server.holding(1)
    await server.close()
    assert.equal((await failure).code, 'VKRPC_CONNECTION_LOST')
    const later = failureOf(client.call(PING))
    clock.skip(3000)
    assert.match((await later).message, /connection refused/)
  })

  it('runs the program of its page, which ends by itself', async () => {
    const root = new URL('../../../', import.meta.url)
    const [, program] = /```js\n(.+?)```/s.exec(readFileSync(new URL('docs/vkrpc.md', root), 'utf8'))
    const { stdout } = await promisify(execFile)(process.execPath, ['--input-type=module', '--eval', program], {
      cwd: root,
    })
    assert.equal(stdout, 'adder 1.0 says 5\n')
  })
})
