// The same cases for our client against Go's server, and for Go's client against ours, on every transport.
import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { createSocket } from 'node:dgram'
import { once } from 'node:events'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { engine, TlReader } from '../../../dist/transports/vkrpc/index.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { eventually } from '../../support/waiting.js'
import { BUILD_LIMIT_MS, findGoPeer } from './go-build.js'
import { goProgram, ourProgram, startClient, startServer } from './programs.js'
import { request, Tag } from './service.js'

const ROUTES = [
  ...[0, 1, 2].flatMap((version) => [false, true].map((encrypt) => ({ network: 'tcp4', version, encrypt }))),
  { network: 'unix', version: 2, encrypt: false },
  // Version 0 puts the addresses into the keys, and a Unix socket has none.
  { network: 'unix', version: 0, encrypt: true },
  { network: 'udp4', version: 0, encrypt: true },
]
const nameOf = ({ network, version, encrypt }) =>
  network === 'udp4'
    ? 'UDP'
    : `${network === 'unix' ? 'Unix' : 'TCP'}, version ${version}, ${encrypt ? 'encrypted' : 'plain'}`

const SIZES = [4, 8, 252, 980, 984, 988, 1100, 4096, 65_536, 1_000_000, 10_000_000]
/** Version 0 carries only multiples of four. */
const ODD_SIZES = [5, 6, 7, 985, 65_537]
const PING = request(Tag.echo, 'ping')
const EMPTY_POLL = request(Tag.poll)

const int = (value) => Buffer.from(Int32Array.of(value).buffer)
const reaches = (server, name, count) =>
  eventually(async () => (await server.ask('state'))[name] === count, `${name} is ${count}`)

async function assertEchoes(client, body = PING) {
  const outcome = await client.call(body)
  assert.ok(outcome.body?.equals(body), `an echo of ${body.length} bytes: ${outcome.text ?? 'another body'}`)
}

async function freeUdpAddress() {
  const socket = createSocket('udp4').bind(0, '127.0.0.1')
  await once(socket, 'listening')
  const { port } = socket.address()
  await new Promise((resolve) => socket.close(resolve))
  return `127.0.0.1:${port}`
}

function cases(route, programs, clientIsGo) {
  const isUdp = route.network === 'udp4'
  const anyLength = isUdp || route.version > 0

  /** `ours` has options for whichever side that is. */
  async function pair({ ours, localAddress = '127.0.0.1:0' } = {}) {
    const wanted = route.network === 'unix' ? join(temporaryFolder(), 'rpc.sock') : '127.0.0.1:0'
    const serverAt = (address) => startServer(programs().server, { ...route, address, ...(clientIsGo && ours) })
    const server = await serverAt(wanted)
    const { address } = server
    const newClient = () =>
      startClient(programs().client, { ...route, address, localAddress, ...(!clientIsGo && ours) })
    return { server, client: await newClient(), newClient, newServer: () => serverAt(address) }
  }

  it('echoes bodies from 4 bytes to 10 MB, one by one and all at once', async () => {
    const { client } = await pair()
    const bodies = [...SIZES, ...(anyLength ? ODD_SIZES : [])].map((size) => request(Tag.echo, randomBytes(size - 4)))
    for (const body of bodies) await assertEchoes(client, body)
    await Promise.all(bodies.filter(({ length }) => length < 10_000_000).map((body) => assertEchoes(client, body)))
  })

  it('carries headers, errors and the engine requests', async () => {
    const { client } = await pair()
    for (const tl2 of [false, true]) {
      const { body, extra } = await client.call(request(Tag.describe), {
        actor: 7,
        tl2,
        extras: true,
        timeoutMs: 50_000,
      })
      assert.deepEqual(JSON.parse(body.subarray(4)), {
        version: route.version,
        actor: 7,
        tl2,
        timeoutMs: 50_000,
        requester: 42,
        forwardKeys: ['a', 'ключ'],
        executionContext: 'interop',
      })
      assert.deepEqual(extra, { binlogPos: 77, binlogTime: 0, stats: { rows: '3' } }, 'only what was asked for')
      const failure = await client.call(request(Tag.fail, int(-5001), 'нет такого!'), { tl2 })
      assert.deepEqual(failure, { error: 'remote', code: -5001, text: 'нет такого!' })
    }
    assert.equal((await client.call(request(0x0badf00d))).code, -2000)

    const ask = async ({ body, read }) => read(new TlReader((await client.call(body)).body))
    assert.equal(await ask(engine.version()), 'interop')
    assert.ok((await ask(engine.pid())).utime > 0)
    assert.equal((await ask(engine.stat())).version, 'interop')
  })

  it('times out on either side, and ends a long poll with its empty reply', async () => {
    const { client, server } = await pair()
    await assertEchoes(client)
    const stalled = await client.call(request(Tag.stall), { timeoutMs: 50, serverTimer: true })
    assert.deepEqual([stalled.error, stalled.code], ['remote', -3000])
    assert.deepEqual((await client.call(EMPTY_POLL, { timeoutMs: 300, serverTimer: true })).body, EMPTY_POLL)

    // Go's server leaves this one to the client. Ours has the same timer, and may win.
    const held = await client.call(request(Tag.hold), { timeoutMs: 50 })
    assert.ok(held.error === 'timeout' || (clientIsGo && held.code === -3000), JSON.stringify(held))
    await server.ask('release')
    await assertEchoes(client)
  })

  it('answers out of order, and cancels a long poll', async () => {
    const { client, server } = await pair()
    const [held, poll] = [client.call(request(Tag.hold, 'slow')), client.call(EMPTY_POLL, { name: 'poll' })]
    await reaches(server, 'holding', 1)
    await reaches(server, 'polling', 1)
    await client.ask('cancel', { name: 'poll' })
    assert.deepEqual(await poll, { error: 'canceled' })
    await assertEchoes(client)
    // Go's UDP client leaves the type out of its cancellation, so no server can know it for one.
    await reaches(server, 'canceled', isUdp && clientIsGo ? 0 : 1)
    await server.ask('release')
    assert.deepEqual((await held).body, request(Tag.hold, 'slow'))
  })

  it('loses no running call when the server shuts down under load', async () => {
    const { client, server, newServer } = await pair()
    const bodies = Array.from({ length: 16 }, () => request(Tag.hold, randomBytes(2000)))
    const held = Promise.all(bodies.map((body) => client.call(body)))
    const poll = client.call(EMPTY_POLL)
    const load = client.load(request(Tag.echo, randomBytes(60)), { inFlight: 16, seconds: 50 })
    const flows = async () => {
      const before = await client.ask('answered')
      await eventually(async () => (await client.ask('answered')) > before + 200, 'calls are answered')
    }
    await reaches(server, 'holding', bodies.length)
    await reaches(server, 'polling', 1)
    await flows()

    await server.ask('shutdown')
    // A TCP or Unix address is free at once. A UDP port is not.
    if (!isUdp) await newServer()
    // Go's UDP server keeps its long polls until it has closed, and then cannot answer them.
    if (!isUdp || clientIsGo) assert.deepEqual((await poll).body, EMPTY_POLL)
    // Over UDP no client can be told to stop. Our server refuses each further call, and Go's goes on serving.
    const isRefused = isUdp && clientIsGo
    if (isRefused) await load
    await server.ask('release')
    for (const [index, { body, text }] of (await held).entries()) assert.ok(body?.equals(bodies[index]), text)
    if (!isUdp) await server.ask('closed').then(flows)

    await client.ask('cancel', { name: 'load' })
    const { failures } = await load
    assert.equal(failures.length, isRefused ? 16 : 0, failures[0])
    for (const text of failures) assert.match(text, /-2014/)
    if (isUdp) await server.ask('closed')
  })

  if (!clientIsGo) {
    it('gets its answers when the client shuts down', async () => {
      const { client, server } = await pair()
      const held = client.call(request(Tag.hold))
      await reaches(server, 'holding', 1)
      const ended = client.ask('shutdown')
      assert.match((await client.call(PING)).text, /VKRPC_CLOSED/)
      await server.ask('release')
      assert.deepEqual((await held).body, request(Tag.hold))
      await ended
    })
  }

  it('fails the calls of a server that is killed, and reaches its successor', async () => {
    const { client, server, newServer } = await pair()
    const held = client.call(request(Tag.hold))
    await reaches(server, 'holding', 1)
    // Until it has an answer, a UDP client cannot know that its first datagram came, and gives it to the successor too.
    await assertEchoes(client)
    await server.kill()
    if (route.network === 'unix') rmSync(server.address)
    const successor = await newServer()
    // Over UDP it takes a call to find out. Go's client then spends another on a hash that the successor never had.
    const mayFail = isUdp ? (clientIsGo ? 2 : 1) : 0
    for (let count = 0; count < mayFail && (await client.call(PING)).error; count++);
    assert.equal((await held).error, 'connection')
    await assertEchoes(client)
    assert.equal((await successor.ask('state')).holding, 0)
  })

  it('drops the long poll of a client that is killed, and serves its successor', async () => {
    const { client, server, newClient } = await pair({ localAddress: isUdp ? await freeUdpAddress() : undefined })
    await assertEchoes(client)
    void client.call(EMPTY_POLL)
    await reaches(server, 'polling', 1)
    await client.kill()
    await assertEchoes(await newClient())
    await reaches(server, 'polling', 0)
  })

  if (isUdp) {
    it('runs each call once when 10% of datagrams are lost, doubled or late', async () => {
      const { client, server } = await pair({ ours: { loss: 0.1 } })
      const bodies = Array.from({ length: 300 }, (_, index) => request(Tag.hold, randomBytes((index * 37) % 5000)))
      const held = Promise.all(bodies.map((body) => client.call(body)))
      await assertEchoes(client, request(Tag.echo, randomBytes(300_000)))
      await reaches(server, 'holding', bodies.length)
      await assertEchoes(client, request(Tag.echo, randomBytes(50_000)))
      assert.equal((await server.ask('state')).holding, bodies.length)
      await server.ask('release')
      assert.ok((await held).every(({ body }, index) => body.equals(bodies[index])))
      const { partsResent, duplicateParts } = await (clientIsGo ? server : client).ask('counters')
      assert.ok(partsResent > 0 && duplicateParts > 0)
    })

    it('keeps a long poll through a silence that would end the connection without probes', async () => {
      const { client } = await pair()
      assert.deepEqual((await client.call(EMPTY_POLL, { timeoutMs: 25_000, serverTimer: true })).body, EMPTY_POLL)
    })
  }

  if (isUdp && !clientIsGo) {
    it('leaves a Go server that is shutting down unharmed', async () => {
      const { client, server } = await pair()
      await assertEchoes(client)
      const witness = await startClient(programs().client, { ...route, address: server.address })
      await assertEchoes(witness)
      await server.ask('shutdown')
      await client.ask('close')
      await assertEchoes(witness)
    })
  }
}

describe('VK RPC and the Go implementation', function () {
  this.timeout(180_000)
  let go
  before(async function () {
    this.timeout(BUILD_LIMIT_MS)
    const { path, unavailable } = await findGoPeer()
    if (unavailable) {
      console.error(unavailable)
      // Again below the summary, where the eye goes.
      process.once('exit', () => console.error(unavailable))
      this.skip()
    }
    go = goProgram(path)
  })

  for (const route of ROUTES) {
    describe(`${nameOf(route)}: our client, Go's server`, () => {
      cases(route, () => ({ client: ourProgram(), server: go }), false)
    })
    describe(`${nameOf(route)}: Go's client, our server`, () => {
      cases(route, () => ({ client: go, server: ourProgram() }), true)
    })
  }
})
