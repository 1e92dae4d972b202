import assert from 'node:assert/strict'
import { once } from 'node:events'
import { readFileSync } from 'node:fs'
import { createConnection, createServer } from 'node:net'
import { buildFrame, connect, Dispatcher, listen, MacKey, SourceScores } from '../../../dist/transports/ueps/index.js'
import { MAX_CONNECTIONS_PER_PEER, MAX_STRANGERS } from '../../../dist/transports/ueps/listener.js'
import { defer } from '../../support/cleanup.js'
import { eventually } from '../../support/waiting.js'

const host = '127.0.0.1'
const alice = { name: 'alice', key: 'the secret of alice' }
const bob = { name: 'bob', key: new MacKey('the secret of bob', 'hkdf') }

async function startListener(options) {
  const heard = []
  const errors = []
  const listener = await listen({
    host,
    port: 0,
    peers: [alice, bob],
    scores: new SourceScores(() => 0),
    onFrame: ({ payload }, { peer }) => void heard.push(`${peer.name}: ${payload}`),
    onError: (error) => errors.push(error.code ?? error.message),
    ...options,
  })
  defer(() => listener.close())
  return Object.assign(listener, { heard, errors })
}

async function client({ port }, key, options) {
  const connection = await connect({ host, port, key, ...options })
  defer(() => connection.close())
  return connection
}

async function rawSocket({ port }) {
  const socket = createConnection({ host, port }).on('error', () => {})
  defer(() => socket.destroy())
  await once(socket, 'connect')
  return socket.resume()
}

describe('UEPS over TCP', () => {
  it('knows each sender by its secret, and answers on the same connection', async () => {
    const { dispatch } = new Dispatcher().handle(0x20, ({ payload }, connection) =>
      connection.send({ intent: 0x21, payload: `${payload} is ${connection.peer.name}` }),
    )
    const listener = await startListener({ onFrame: dispatch })
    for (const { name, key } of [alice, bob]) {
      const answers = []
      const connection = await client(listener, key, { onFrame: ({ payload }) => answers.push(String(payload)) })
      await connection.send({ intent: 0x22 })
      await connection.send({ intent: 0x20, threatScore: 50_001 })
      await connection.send({ intent: 0x20, payload: 'this' })
      await eventually(() => answers.length > 0)
      assert.deepEqual(answers, [`this is ${name}`])
      assert.deepEqual(listener.errors.splice(0), ['UEPS_UNKNOWN_INTENT', 'UEPS_THREAT_EXCEEDED'])
    }
  })

  it('hands over in order all that a sender wrote before it hung up, to a slow handler too', async () => {
    const heard = []
    const onFrame = async ({ payload }) => heard.push(await new Promise((done) => setImmediate(done, Number(payload))))
    const connection = await client(await startListener({ onFrame }), alice.key)
    const numbers = [...Array(3000).keys()]
    for (const number of numbers) void connection.send({ intent: 1, payload: String(number) })
    await connection.close()
    await eventually(() => heard.length === numbers.length)
    assert.deepEqual(heard, numbers)
    await assert.rejects(connection.send({ intent: 1 }), { code: 'UEPS_CLOSED' })
  })

  it('answers a peer that has already ended its side', async () => {
    const onFrame = async (_, connection) => {
      await eventually(() => socket.writableFinished)
      await connection.send({ intent: 2 })
    }
    const socket = await rawSocket(await startListener({ onFrame }))
    const answer = Buffer.concat(await socket.end(buildFrame({ intent: 1 }, alice.key)).toArray())
    assert.deepEqual(answer, buildFrame({ intent: 2 }, alice.key))
  })

  it('holds a connection to the secret that it proved first', async () => {
    const listener = await startListener()
    const socket = await rawSocket(listener)
    for (const { key } of [alice, bob, alice]) socket.write(buildFrame({ intent: 1, payload: 'hi' }, key))
    await eventually(() => listener.heard.length === 2)
    assert.deepEqual(listener.heard, ['alice: hi', 'alice: hi'])
    assert.deepEqual([listener.errors, listener.scores.of(host)], [['UEPS_BAD_HMAC'], 100])
  })

  it('hangs up on what is not UEPS, and reports a cut frame', async () => {
    const listener = await startListener({ strict: true })
    const socket = await rawSocket(listener)
    socket.write('GET / HTTP/1.1\r\n\r\n')
    await eventually(() => socket.closed)
    ;(await rawSocket(listener)).end(buildFrame({ intent: 1 }, alice.key).subarray(0, 30))
    await eventually(() => listener.errors.length === 2)
    assert.deepEqual(listener.errors, ['UEPS_UNKNOWN_TAG', 'UEPS_TRUNCATED'])
  })

  it('cuts off a hostile address, and still serves real peers at that address', async () => {
    const listener = await startListener()
    const earlier = await client(listener, alice.key)
    await earlier.send({ intent: 1, payload: 'before' })
    const bad = buildFrame({ intent: 1 }, 'a guess')
    const flood = await rawSocket(listener)
    // A recorded frame of alice's comes first, so that the failures seem to be hers.
    flood.write(Buffer.concat([buildFrame({ intent: 1, payload: 'before' }, alice.key), ...Array(600).fill(bad)]))
    await eventually(() => flood.closed)
    assert.equal(listener.scores.of(host), 50_100)
    const again = await rawSocket(listener)
    again.write(Buffer.concat([bad, bad]))
    await eventually(() => again.closed)
    assert.equal(listener.scores.of(host), 50_200)

    await earlier.send({ intent: 1, payload: 'after' })
    for (const { key } of [alice, bob]) await (await client(listener, key)).send({ intent: 1, payload: 'anew' })
    await eventually(() => listener.heard.length === 5)
    assert.deepEqual(listener.heard.slice(2).sort(), ['alice: after', 'alice: anew', 'bob: anew'])
  })

  it('lets a peer in while silent strangers hold every place', async () => {
    const listener = await startListener()
    const strangers = []
    for (let count = 0; count < MAX_STRANGERS; count++) strangers.push(await rawSocket(listener))
    await (await client(listener, bob.key)).send({ intent: 1, payload: 'hi' })
    await eventually(() => listener.heard.length === 1 && strangers[0].closed)
    assert.equal(strangers.filter((socket) => socket.closed).length, 1)
  })

  it("closes the quietest of a peer's connections when it has too many", async () => {
    const listener = await startListener()
    const connections = []
    for (let count = 0; count <= MAX_CONNECTIONS_PER_PEER; count++) {
      connections.push(await client(listener, alice.key))
      await connections.at(-1).send({ intent: 1 })
      if (count === 0) await eventually(() => listener.heard.length === 1)
    }
    await connections[0].closed
    assert.equal(listener.connectionsOf('alice').length, MAX_CONNECTIONS_PER_PEER)
  })

  it('hangs up on a peer that has stopped reading', async () => {
    const server = createServer((socket) => defer(() => socket.destroy())).listen(0, host)
    defer(() => void server.close())
    await once(server, 'listening')
    const connection = await client(server.address(), alice.key)
    const payload = Buffer.alloc(65_535)
    const sends = await Promise.allSettled(Array.from({ length: 300 }, () => connection.send({ intent: 1, payload })))
    assert.equal(sends.at(-1).reason.code, 'UEPS_CLOSED')
    await connection.closed
  })

  it('says why it cannot listen or connect', async () => {
    const listener = await startListener()
    const { port } = listener
    await assert.rejects(listen({ host, port, peers: [] }), { code: 'EADDRINUSE' })
    await assert.rejects(listen({ host, port: 0, peers: [{ name: 'x' }] }), { code: 'UEPS_INVALID_ARGUMENT' })
    await assert.rejects(connect({ host, port, key: 'k', signal: AbortSignal.abort() }), { name: 'AbortError' })
    await listener.close()
    await assert.rejects(connect({ host, port, key: 'k' }), { code: 'ECONNREFUSED' })
  })

  it('imports nothing but Node and its own folder', () => {
    const folder = new URL('../../../dist/transports/ueps/', import.meta.url)
    const reached = new Set(['./index.js'])
    for (const file of reached) {
      for (const [, target] of readFileSync(new URL(file, folder), 'utf8').matchAll(/from '(.+)'/g)) {
        assert.match(target, /^(node:|\.\/)/, `${file} imports ${target}`)
        if (target.startsWith('./')) reached.add(target)
      }
    }
    assert.ok(reached.has('./reader.js'))
  })
})
