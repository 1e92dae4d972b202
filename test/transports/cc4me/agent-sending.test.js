import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:https'
import { MAX_PAYLOAD_BYTES } from 'maepd/cc4me'
import { endpointPolicy, operatorPolicy } from '../../../dist/transports/cc4me/agent/address-policy.js'
import { SECOND } from '../../../dist/wire/limits.js'
import { defer, temporaryFolder } from '../../support/cleanup.js'
import { eventually, refusal } from '../../support/waiting.js'
import {
  contactAt,
  makeAgent,
  payloadsOf,
  restarted,
  startAgent,
  startPair,
  startServer,
  startWorld,
  statusesOf,
} from './agents.js'
import { loopbackCertificate } from './certificates.js'
import { request } from './relays.js'

describe('the address policy of CC4Me', () => {
  it('tells internal addresses from public ones, in every spelling', () => {
    const policy = endpointPolicy()
    const internal = [
      ...['0.0.0.0', '10.1.2.3', '100.64.0.1', '127.8.8.8', '169.254.1.1', '172.31.0.1', '192.168.0.1', '224.0.0.1'],
      ...['255.255.255.255', '::', '::1', '::ffff:7f00:1', '64:ff9b::a00:1', '2002:a00:1::', 'fd00::1', 'fe80::1', 'x'],
    ]
    for (const address of internal) assert.match(policy(address, true), /internal/, address)
    for (const address of ['172.32.0.1', '11.0.0.1', '2a00::1']) {
      assert.equal(policy(address, true), undefined)
      assert.match(policy(address, false), /plain HTTP/)
      assert.match(operatorPolicy(address, false), /needs HTTPS/)
    }
    const lenient = endpointPolicy(['10.1.0.0/16', '::1'])
    assert.deepEqual(
      ['10.1.2.3', '::1', '10.2.0.1'].map((address) => lenient(address, false) === undefined),
      [true, true, false],
    )
  })

  it('makes no connection to an internal endpoint, by address or by name', async () => {
    const [relay, server] = [await startWorld(), await startServer()]
    const bmo = await startAgent(relay, 'bmo', { allowInternal: [] })
    for (const [index, host] of ['127.0.0.1', 'localhost', '0x7f.1', '[::ffff:127.0.0.1]'].entries()) {
      await contactAt(relay, bmo, `steer${index}`, `http://${host}:${server.port}/`)
      const { status, error } = await bmo.send(`steer${index}`, {})
      assert.equal(status, 'failed')
      assert.match(error, /is an internal address/)
    }
    assert.deepEqual(server.requests, [])
  })
})

describe('a CC4Me agent that sends', () => {
  it('posts to the URL as it stands, follows no redirect, and waits 10 s at most', async () => {
    const relay = await startWorld()
    const target = await startServer()
    const server = await startServer(({ url }, response) => {
      if (url === '/moved') response.writeHead(307, { Location: target.url }).end()
      if (url === '/agent/p2p?x=1') response.writeHead(204).end()
      if (url === '/small') response.writeHead(413).end('<html>')
    })
    const bmo = await startAgent(relay, 'bmo')
    const paths = { moved: '/moved', plain: '/agent/p2p?x=1', small: '/small', mute: '/mute' }
    for (const [name, path] of Object.entries(paths)) await contactAt(relay, bmo, name, server.url + path)
    assert.equal((await bmo.send('plain', {})).status, 'delivered')
    assert.equal((await bmo.send('small', {})).status, 'failed')
    assert.match((await bmo.send('moved', {})).error, /307: a redirect/)
    const waiting = bmo.send('mute', {})
    await eventually(() => server.requests.length === 4)
    relay.clock.skip(10 * SECOND)
    assert.match((await waiting).error, /no answer within 10 s/)
    assert.deepEqual(target.requests, [])

    const retries = () => server.requests.filter(({ url }) => url === '/moved').map(({ body }) => JSON.parse(body))
    const [first, second] = await eventually(() => retries().length > 1 && retries())
    assert.equal(second.messageId, first.messageId)
    assert.notEqual(second.payload.nonce, first.payload.nonce)
  })

  it('speaks TLS 1.3 only, to a certificate that it trusts', async () => {
    const { cert, key } = loopbackCertificate()
    const { relay, bmo, atlas } = await startPair({
      bmo: { ca: cert, listen: { port: 0, tls: { cert, key } } },
      atlas: { listen: { port: 0, tls: { cert, key } } },
    })
    const { status, messageId } = await bmo.send('atlas', {})
    assert.equal(status, 'delivered')
    assert.ok(bmo.getDeliveryReport(messageId).attempts[0].tlsHandshakeMs > 0)
    assert.match((await atlas.send('bmo', {})).error, /certificate/)

    const old = createServer({ cert, key, maxVersion: 'TLSv1.2' }, (_, response) => response.end())
    await once(old.listen(0, '127.0.0.1'), 'listening')
    defer(() => old.close())
    await contactAt(relay, bmo, 'old', `https://127.0.0.1:${old.address().port}/`)
    assert.match((await bmo.send('old', {})).error, /protocol version/)
  })

  it('fails what it cannot send, with the reason', async () => {
    const { bmo, atlas } = await startPair()
    const cases = [
      ['../admin', {}, /not the name of an agent/],
      ['atlas', 'text', /JSON object/],
      ['atlas', { at: new Date() }, /a Date/],
      ['atlas', { text: 'x'.repeat(MAX_PAYLOAD_BYTES) }, /at most/],
    ]
    for (const [to, payload, reason] of cases) assert.match((await bmo.send(to, payload)).error, reason)
    assert.equal((await bmo.send('atlas', { text: 'x'.repeat(MAX_PAYLOAD_BYTES - 11) })).status, 'delivered')
    assert.equal((await bmo.send('atlas', { id: 2n ** 63n + 1n })).status, 'delivered')
    assert.equal(String(payloadsOf(atlas)[1].id), '9223372036854775809')
    await bmo.stop()
    assert.match((await bmo.send('atlas', {})).error, /not started/)
  })

  it('bounds its queue, and at a stop reports what is in it', async () => {
    const { bmo, atlas } = await startPair({ bmo: { retryQueueMax: 2 } })
    await atlas.stop()
    const sent = await Promise.all([1, 2, 3].map((n) => bmo.send('atlas', { n })))
    assert.deepEqual(sent.map(({ status }) => status).sort(), ['failed', 'queued', 'queued'])
    assert.match(sent.find(({ status }) => status === 'failed').error, /queue is full/)
    await bmo.stop()
    for (const each of sent) assert.equal(statusesOf(bmo, each).at(-1), 'failed')
  })

  it('keeps its queue over a restart if it is told to', async () => {
    const { relay, bmo, atlas } = await startPair({ bmo: { dataDir: temporaryFolder(), persistQueue: true } })
    await atlas.stop()
    const sent = await bmo.send('atlas', { n: 1 })
    await bmo.stop()
    await atlas.start()
    const again = await restarted(relay, bmo)
    await eventually(() => statusesOf(again, sent).includes('delivered'))
    assert.deepEqual(payloadsOf(atlas), [{ n: 1 }])
  })

  it('refuses options that cannot work', async () => {
    const cases = [
      [{ relayUrl: 'relay.example' }, /relay must be a URL/],
      [{ endpoint: 'ftp://x' }, /endpoint must be a URL/],
      [{ heartbeatInterval: 300 }, /from 60000 to 1800000/],
      [{ allowInternal: ['10.0.0.0/33'] }, /not an IP address/],
      [{ persistQueue: true }, /dataDir/],
      [{ lan: { secret: 'two\nlines', peers: [] } }, /LAN secret/],
    ]
    const server = await startServer()
    for (const [options, reason] of cases) await refusal(() => makeAgent(server, 'bmo', options), 'ERR_CONFIG', reason)
    const agent = makeAgent(server, 'bmo', { listen: { port: server.port } })
    await refusal(agent.start(), 'ERR_LISTEN', /in use/)
    assert.equal(agent.isStarted, false)
    await refusal(agent.getPendingRequests(), 'ERR_UNREACHABLE', /did not answer as a CC4Me relay/)
  })
})

describe('CC4Me agents on one LAN', () => {
  const secret = 'shared-secret'

  it('go by the LAN first, in its own format, and by the internet when that fails', async () => {
    let ok = true
    const host = await startServer(() => ({ ok }))
    const lan = { secret, peers: [{ name: 'Atlas', host: '127.0.0.1', port: host.port }] }
    const { bmo, atlas } = await startPair({ bmo: { lan } })
    const { messageId } = await bmo.send('atlas', { text: 'near' })
    const [{ url, headers, body }] = host.requests
    const { timestamp, ...fields } = JSON.parse(body)
    assert.deepEqual([url, headers.authorization], ['/agent/message', `Bearer ${secret}`])
    assert.deepEqual(fields, { from: 'bmo', type: 'text', text: 'near', messageId })
    assert.ok(Date.parse(timestamp) > 0)

    await bmo.send('atlas', { text: 'no room for', extra: 1 })
    ok = false
    const report = bmo.getDeliveryReport((await bmo.send('atlas', { text: 'far' })).messageId)
    assert.deepEqual(
      report.attempts.map(({ via }) => via),
      ['lan', 'direct'],
    )
    await bmo.send('atlas', { text: 'still far' })
    assert.equal(host.requests.length, 2)
    assert.deepEqual(
      payloadsOf(atlas).map(({ text }) => text),
      ['no room for', 'far', 'still far'],
    )
  })

  it('need no relay, take only the secret, and never call the sender verified', async () => {
    const relay = await startWorld()
    await relay.stop()
    const r2d2 = makeAgent(relay, 'r2d2', {
      lan: { secret, peers: [{ name: 'bmo', host: '127.0.0.1' }], listen: { port: 0 } },
    })
    await r2d2.start()
    const { hostname: host, port } = new URL(r2d2.status.lan)
    const bmo = makeAgent(relay, 'bmo', { lan: { secret, peers: [{ name: 'r2d2', host, port: Number(port) }] } })
    await bmo.start()
    const payload = { type: 'pr-review', repo: 'maepd', pr: 7 }
    assert.equal((await bmo.send('r2d2', payload)).status, 'delivered')

    const message = { from: 'BMO', type: 'text', messageId: 'm', timestamp: 't' }
    const send = async (changes, token = secret) => {
      const headers = { Authorization: `Bearer ${token}` }
      return (await request(r2d2.status.lan, 'POST', '/agent/message', { ...message, ...changes }, headers)).status
    }
    assert.deepEqual(
      [await send({}, 'wrong'), await send({ type: 'x' }), await send({ from: 'chaos' }), await send(), await send()],
      [401, 400, 403, 200, 200],
    )
    assert.deepEqual(
      r2d2.heard.message.map(({ sender, payload, verified, via }) => [sender, payload, verified, via]),
      [payload, { type: 'text' }].map((each) => ['bmo', each, false, 'lan']),
    )
    assert.equal((await request(r2d2.status.lan, 'GET', '/agent/status')).body.agent, 'r2d2')
  })
})
