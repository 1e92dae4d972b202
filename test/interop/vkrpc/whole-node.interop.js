// What lies above the library, between real Go programs: a node's native contacts, and the proxy.
import assert from 'node:assert/strict'
import { join } from 'node:path'
import { engine, readShards, RpcProxy } from 'maepd/vkrpc'
import { defer, temporaryFolder } from '../../support/cleanup.js'
import { inboxOf, startNode } from '../../support/nodes.js'
import { eventually, refusal } from '../../support/waiting.js'
import { clientOf, RawPeer, Type } from '../../transports/vkrpc/peers.js'
import { BUILD_LIMIT_MS, findGoPeer } from './go-build.js'
import { goProgram, KEY, startClient, startServer } from './programs.js'
import { request, Tag } from './service.js'

const SCHEMES = { tcp4: 'vkrpc', udp4: 'vkrpc+udp', unix: 'vkrpc+unix' }
const freeAddress = (network) => (network === 'unix' ? join(temporaryFolder(), 'socket') : '127.0.0.1:0')
const addressIn = (url) => url.split('://')[1]
const json = (value) => request(0, JSON.stringify(value))

describe('a node and a proxy among Go programs', function () {
  this.timeout(180_000)
  let go
  before(async function () {
    this.timeout(BUILD_LIMIT_MS)
    const { path, unavailable } = await findGoPeer()
    if (unavailable) {
      console.error(unavailable)
      this.skip()
    }
    go = goProgram(path)
  })

  async function goServer(network, encrypt = true) {
    const server = await startServer(go, { network, address: freeAddress(network), encrypt })
    return { ...server, url: `${SCHEMES[network]}://${server.address}` }
  }

  for (const [network, scheme] of Object.entries(SCHEMES)) {
    it(`calls a Go service, and is called by a Go client, over ${network}`, async () => {
      const node = await startNode({ listen: [`${scheme}://${freeAddress(network)}`] })
      const { url } = await goServer(network)
      await node.request('contacts.add', { url, name: 'go', secret_base64: btoa(KEY) })
      assert.equal(await node.call('go', 'engine.version'), 'interop')
      const echo = { hex: request(Tag.echo, 'ping').toString('hex') }
      assert.deepEqual(await node.call('go', 'vkrpc.raw', echo), echo)
      await refusal(node.call('go', '0x0badf00d'), 'ERR_METHOD_NOT_FOUND', /-2000/)

      await node.handle('sum', ({ params }) => params.a + params.b, { allow: ['go'] })
      const route = { network, address: addressIn((await node.exportCard()).payload.routes[0]), version: 1 }
      const client = await startClient(go, { ...route, encrypt: true })
      const sum = json({ method: 'sum', params: { a: 2, b: 3 } })
      assert.equal(JSON.parse((await client.call(sum)).body.subarray(4)), 5)
      await client.call(json({ method: 'vkrpc.send', params: { body: { text: 'hi' } } }))
      assert.deepEqual((await inboxOf(node, 1))[0].body, { text: 'hi' })
      if (network === 'udp4') return
      const plain = await startClient(go, { ...route, encrypt: false })
      assert.match(String((await plain.call(engine.version().body)).body), /maepd/)
      assert.equal((await plain.call(sum)).code, -2000)
    })
  }

  it("passes a Go client's calls and cancellations to Go servers", async () => {
    const [stream, datagrams] = [await goServer('tcp4'), await goServer('udp4')]
    const clusters = [
      { actorId: 7, shards: [[stream.url]] },
      { actorId: 8, shards: [[stream.url], [datagrams.url]] },
    ]
    const proxy = new RpcProxy({ clusters, keys: [KEY], upstream: { key: KEY } })
    defer(() => proxy.close())
    const { url } = await proxy.listen('vkrpc://127.0.0.1:0')
    const client = await startClient(go, { network: 'tcp4', address: addressIn(url), encrypt: true, version: 2 })
    const { body, extra } = await client.call(request(Tag.describe), { actor: 7, tl2: true, extras: true })
    const { actor, tl2, requester, forwardKeys } = JSON.parse(body.subarray(4))
    assert.deepEqual([actor, tl2, requester, forwardKeys, extra.binlogPos], [7, true, 42, ['ключ'], 77])

    const counts = (name, count) => eventually(async () => (await stream.ask('state'))[name] === count, name)
    const poll = client.call(request(Tag.poll), { actor: 7, name: 'poll' })
    await counts('polling', 1)
    await client.ask('cancel', { name: 'poll' })
    await Promise.all([poll, counts('canceled', 1)])
    void client.call(request(Tag.poll), { actor: 7 })
    await counts('polling', 1)
    await client.kill()
    await counts('canceled', 2)

    const version = engine.version()
    const fanned = await clientOf({ url }, { key: KEY }).call(version.body, { actorId: 8, diagonal: 'shards' })
    assert.deepEqual(readShards(fanned.body, version.read), ['interop', 'interop'])
  })

  it("has its pings answered by Go, and answers Go's", async () => {
    const server = await goServer('tcp4', false)
    const [pinging, pinged] = [{ readTimeoutMs: 5000 }, { readTimeoutMs: 600_000 }].map((each) =>
      clientOf(server, { key: KEY, ...each }),
    )
    const connections = await Promise.all([pinging.connect(), pinged.connect()])
    const peer = await RawPeer.greeted({ port: Number(server.address.split(':')[1]) })
    // By the time that Go hangs up on a peer that answers no ping, it would have hung up on ours.
    assert.equal((await peer.next()).type, Type.ping)
    await peer.closed()
    for (const [index, client] of [pinging, pinged].entries()) {
      await client.ask(engine.pid())
      assert.equal(await client.connect(), connections[index])
    }
  })
})
