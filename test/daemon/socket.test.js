import assert from 'node:assert/strict'
import { once } from 'node:events'
import { chmodSync, existsSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'
import { MAX_REQUEST_BYTES } from '../../dist/api/lines.js'
import { temporaryFolder } from '../support/cleanup.js'
import { hostDaemon, hostPair, rawClient } from '../support/sockets.js'
import { eventually, refusal } from '../support/waiting.js'

const request = (id, method, params) => ({ jsonrpc: '2.0', id, method, params })
const isInvocation = ({ method }) => method === 'handler.invoke'

describe('the socket', () => {
  it('runs a flood of listings a few at a time, and refuses a batch of too many', async () => {
    const client = await rawClient((await hostDaemon()).home)
    const listings = Array.from({ length: 30 }, (_, id) => request(id, 'inbox.list'))
    for (const listing of listings) client.write(listing)
    await eventually(() => client.received.length === listings.length)
    assert.ok(client.received.every(({ result }) => result.messages.length === 0))
    client.write(listings)
    const outcomes = (await client.next(Array.isArray)).map(({ error }) => error?.message ?? 'listed')
    assert.deepEqual(outcomes, [...Array(10).fill('listed'), ...Array(20).fill('ERR_RATE_LIMITED')])
  })

  it('keeps the home and all in it private, and goes when the daemon stops', async function () {
    if (process.platform === 'win32') this.skip()
    const home = temporaryFolder()
    chmodSync(home, 0o755)
    const daemon = await hostDaemon({ home })
    const modeOf = (name) => statSync(join(home, name)).mode & 0o777
    assert.equal(modeOf('.'), 0o700)
    for (const name of ['maepd.sock', 'maepd.log', 'store.json']) assert.equal(modeOf(name), 0o600, name)
    const client = await rawClient(home)
    await Promise.all([once(client.socket, 'close'), daemon.stop()])
    assert.equal(existsSync(join(home, 'maepd.sock')), false, String(readdirSync(home)))
  })

  it('answers a batch in one line, and a notification not at all', async () => {
    const { home, peerId } = await hostDaemon()
    const client = await rawClient(home)
    client.write([request(undefined, 'node.status'), request(undefined, 'no.such')])
    client.write(request(undefined, 'invite.create', { name: 'carol' }))
    client.write([request('a', 'node.status'), request(undefined, 'node.status'), request(0, 'node.stats'), 7])
    const [status, unknown, invalid, ...rest] = await client.next(Array.isArray)
    assert.deepEqual([status.id, status.result.peer_id], ['a', peerId])
    assert.deepEqual([unknown.id, unknown.error.code, unknown.error.message], [0, -32601, 'ERR_METHOD_NOT_FOUND'])
    assert.match(unknown.error.data.details, /Did you mean "node.status"/)
    assert.deepEqual([invalid.id, invalid.error.code, rest], [null, -32600, []])
    await eventually(async () => (await client.result('audit.list')).entries.some(({ details }) => details === 'carol'))
    assert.equal(client.received.filter(({ id }) => !(id > 1000)).length, 1)
  })

  it('names the parameter that is wrong', async () => {
    const client = await rawClient((await hostDaemon()).home)
    for (const [params, details] of [
      [{ body: 1 }, /"to" is missing/],
      [{ to: 'bob' }, /"body" is missing/],
      [{ to: 'bob', body: 1, ttl_secs: 5 }, /Did you mean "ttl_sec"/],
      [{ to: 'bob', body: 1, ttl_sec: 0.5 }, /"ttl_sec" is wrong/],
      [['bob', 1], /object of parameters/],
    ]) {
      const { error } = await client.ask('message.send', params)
      assert.deepEqual([error.code, error.message], [-32602, 'ERR_INVALID_PARAMS'])
      assert.match(error.data.details, details)
    }
  })

  it('refuses a malformed, overlong or too deep line, and reads on', async () => {
    const client = await rawClient((await hostDaemon()).home)
    for (const [line, symbol] of [
      ['{"jsonrpc":', 'ERR_PARSE'],
      [Buffer.from([0x22, 0xff, 0x22]), 'ERR_PARSE'],
      ['['.repeat(100_000) + ']'.repeat(100_000), 'ERR_PARSE'],
      [`"${'x'.repeat(MAX_REQUEST_BYTES)}"`, 'ERR_PAYLOAD_TOO_LARGE'],
      ['[]', 'ERR_INVALID_REQUEST'],
    ]) {
      client.received.length = 0
      client.socket.write(line)
      client.socket.write('\r\n\n')
      await client.result('node.status')
      assert.deepEqual([client.received.length, client.received[0].id], [2, null])
      assert.equal(client.received[0].error.message, symbol)
    }
  })

  it('keeps the digits of big numbers, in ids and in bodies', async () => {
    const { alice, bob } = await hostPair()
    const [sender, reader] = await Promise.all([rawClient(alice.home), rawClient(bob.home)])
    const body = '{"id":12345678901234567890123,"pi":3.14159265358979323846264,"none":null,"half":0.5}'
    await reader.result('inbox.subscribe')
    sender.socket.write(
      `{"jsonrpc":"2.0","id":9007199254740993,"method":"message.send","params":{"to":"bob","body":${body}}}\n`,
    )
    await Promise.all([reader.next(({ method }) => method === 'inbox.message'), sender.next(({ result }) => result)])
    assert.match(sender.lines[0], /"id":9007199254740993,/)
    assert.ok(reader.lines.at(-1).includes(`"body":${body}`), reader.lines.at(-1))
  })

  it('gives each of many clients its own answers', async () => {
    const { alice, bob } = await hostPair()
    await bob.node.handle('echo', ({ params }) => params, { allow: ['alice'] })
    const clients = await Promise.all(Array.from({ length: 100 }, () => rawClient(alice.home)))
    const echoes = clients.map((client, index) =>
      client.result('peer.call', { to: 'bob', method: 'echo', params: { index } }),
    )
    assert.deepEqual(
      await Promise.all(echoes),
      clients.map((_client, index) => ({ index })),
    )
  })

  it('answers every one of more requests than may run at once', async () => {
    const { alice } = await hostPair()
    const client = await rawClient(alice.home)
    for (let id = 0; id < 2500; id++) client.write(request(id, 'inbox.ack', { msg_ids: ['none'] }))
    await eventually(() => client.received.length === 2500)
    assert.equal(new Set(client.received.filter(({ result }) => result).map(({ id }) => id)).size, 2500)
  })

  it('answers a client that has closed its writing half, even with no line end, and then hangs up', async () => {
    const { alice } = await hostPair()
    const client = await rawClient(alice.home)
    client.socket.end(JSON.stringify(request(1, 'peer.call', { to: 'bob', method: 'agent.ping' })))
    await once(client.socket, 'close')
    assert.deepEqual(client.received.map(Object.keys), [['jsonrpc', 'id', 'result']])
  })

  it('goes on with the subscription of a half-closed client: the backlog, then new messages', async () => {
    const { alice, bob } = await hostPair()
    await alice.node.wait((await alice.node.send('bob', 'old')).msg_id)
    const client = await rawClient(bob.home)
    client.socket.end(`${JSON.stringify(request(1, 'inbox.subscribe'))}\n`)
    await client.next(({ params }) => params?.body === 'old')
    await alice.node.send('bob', 'new')
    await client.next(({ params }) => params?.body === 'new')
    assert.deepEqual(
      client.received.map(({ result, params }) => result ?? params.body),
      [{ subscribed: true }, 'old', 'new'],
    )
  })

  describe('with a handler', () => {
    async function serving() {
      const { alice, bob } = await hostPair()
      const handler = await rawClient(bob.home)
      await handler.result('handler.register', { method: 'work', allow: ['alice'] })
      return { alice, bob, handler }
    }

    it('passes a call in and its result out', async () => {
      const { alice, handler } = await serving()
      const call = alice.node.call('bob', 'work', { n: 1.5 })
      const { id, params } = await handler.next(isInvocation)
      const expected = { from: alice.peerId, from_name: 'alice', method: 'work', params: { n: 1.5 } }
      assert.deepEqual(params, { ...expected, redelivered: false })
      handler.write({ jsonrpc: '2.0', id, result: [null] })
      assert.deepEqual(await call, [null])
    })

    it("passes the handler's error to the caller", async () => {
      const { alice, handler } = await serving()
      const call = alice.node.call('bob', 'work')
      const { id } = await handler.next(isInvocation)
      handler.write({ jsonrpc: '2.0', id, error: { code: 7, message: 'ERR_BUSY', data: { details: 'Later.' } } })
      assert.equal((await refusal(call, 'ERR_BUSY', /^Later\.$/)).code, 7)
    })

    it('hands a call whose handler died to the next one, marked as redelivered', async () => {
      const { alice, bob, handler } = await serving()
      const call = alice.node.call('bob', 'work')
      await handler.next(isInvocation)
      handler.socket.destroy()
      await bob.node.handle('work', ({ redelivered }) => ({ redelivered }), { allow: ['alice'] })
      assert.deepEqual(await call, { redelivered: true })
    })

    for (const [how, cancel] of Object.entries({
      'sends rpc.cancel': async (caller) => {
        caller.write(request(undefined, 'rpc.cancel', { id: 1 }))
        assert.equal((await caller.next(({ id }) => id === 1)).error.message, 'ERR_CANCELLED')
      },
      'goes away': (caller) => caller.socket.destroy(),
    })) {
      it(`sends handler.cancel when the caller ${how}`, async () => {
        const { alice, handler } = await serving()
        const caller = await rawClient(alice.home)
        caller.write(request(1, 'peer.call', { to: 'bob', method: 'work', timeout_ms: 600_000 }))
        const { id } = await handler.next(isInvocation)
        await cancel(caller)
        assert.deepEqual((await handler.next(({ method }) => method === 'handler.cancel')).params, { id })
      })
    }
  })
})
