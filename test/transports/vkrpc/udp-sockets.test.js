import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { systemClock } from '../../../dist/runtime/clock.js'
import { addressesToBind } from '../../../dist/transports/vkrpc/udp/addresses.js'
import { dialUdp, listenUdp, UdpCounters } from '../../../dist/transports/vkrpc/udp/index.js'
import { defer } from '../../support/cleanup.js'
import { eventually } from '../../support/waiting.js'
import { echo, Recorder, say, TYPE } from './udp-network.js'

const host = '127.0.0.1'

async function listen(port = 0) {
  const server = new Recorder({ clock: systemClock, onMessage: echo })
  server.listener = await listenUdp({ host, port }, server.context)
  defer(() => server.listener.close())
  return server
}

async function dial(target, options) {
  const client = new Recorder({ clock: systemClock })
  client.connection = await dialUdp(target, client.context, options)
  defer(() => client.connection.close())
  return client
}

describe('VK RPC over UDP: sockets', () => {
  it('echoes a megabyte to a host name, though datagrams are lost', async () => {
    const { listener } = await listen()
    const counters = new UdpCounters()
    let seen = 0
    const impair = (pass) => ++seen % 50 === 0 || pass()
    const client = await dial({ host: 'localhost', port: listener.port }, { counters, impair })
    const body = randomBytes(1_000_000)
    client.connection.send(TYPE, [body.subarray(0, 9), body.subarray(9)])
    await eventually(() => client.messages.length === 1)
    assert.ok(client.messages[0].body.equals(body))
    assert.ok(counters.partsResent > 0 && listener.counters.datagramsReceived > 1000)
  })

  it('tells two lives at one port apart, within a second', async () => {
    const server = await listen()
    const spare = await listen()
    await spare.listener.close()
    const local = { host, port: spare.listener.port }
    for (const text of ['first', 'second']) {
      const client = await dial({ host, port: server.listener.port }, { local })
      say(client.connection, text)
      await eventually(() => client.texts[0] === text)
      await client.connection.close()
    }
    assert.deepEqual(new Set(server.connections.map(({ remote }) => remote)), new Set([`${host}:${local.port}`]))
  })

  it('tells its clients when it closes, and a later call learns that nothing listens', async () => {
    const server = await listen()
    const target = { host, port: server.listener.port }
    const [client, late] = [await dial(target), await dial(target)]
    say(client.connection, 'hello')
    await eventually(() => client.messages.length === 1)
    await server.listener.close()
    say(late.connection, 'anyone?')
    await eventually(() => client.reasons.length + late.reasons.length === 2)
    assert.deepEqual(
      [server.reasons, client.reasons, late.reasons],
      [['VKRPC_CLOSED'], ['VKRPC_CONNECTION_LOST'], ['VKRPC_CONNECT_FAILED']],
    )
  })

  it('names what is wrong with a port, an address or a missing key', async () => {
    const { listener, context } = await listen()
    await assert.rejects(listen(listener.port), { code: 'EADDRINUSE' })
    await assert.rejects(listenUdp({ host: '::1', port: 0 }, context), { code: 'VKRPC_INVALID_ARGUMENT' })
    await assert.rejects(dialUdp({ host: '[::1]', port: 1 }, context), /only for IPv4/)
    const target = { host, port: listener.port }
    await assert.rejects(dialUdp(target, { ...context, key: undefined }), { code: 'VKRPC_ENCRYPTION_REQUIRED' })
    await assert.rejects(dialUdp(target, context, { local: target }), { code: 'VKRPC_CONNECT_FAILED' })
  })

  it('takes 0.0.0.0 for each IPv4 address of the machine', () => {
    const interfaces = () => ({
      lo: [
        { family: 'IPv4', address: host },
        { family: 'IPv6', address: '::1' },
      ],
      alias: [{ family: 'IPv4', address: '127.0.0.2' }],
    })
    assert.deepEqual(addressesToBind('0.0.0.0', interfaces), [host, '127.0.0.2'])
    assert.deepEqual(addressesToBind(host, interfaces), [host])
  })
})
