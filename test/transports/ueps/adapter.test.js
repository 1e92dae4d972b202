import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createConnection, createServer } from 'node:net'
import { connect, FrameReader, listen, MacKey } from 'maepd/ueps'
import { bodyOf, payloadOf } from '../../../dist/transports/ueps/native-format.js'
import { defer } from '../../support/cleanup.js'
import { deliver, exchangeCards, inboxOf, startNode } from '../../support/nodes.js'
import { eventually, refusal } from '../../support/waiting.js'

const host = '127.0.0.1'
const UEPS = `ueps://${host}:0`
const secret = 'the secret of the sensor'
const portOf = async (node) => Number(new URL((await node.status()).addresses[0]).port)

/** A node whose contact "sensor" is a program with only the library. */
async function nodeAndSensor({ query = '', key = secret, config } = {}) {
  const heard = []
  const onFrame = ({ intent, payload }) => void heard.push([intent, String(payload)])
  const sensor = await listen({ host, port: 0, peers: [{ name: 'node', key }], onFrame })
  defer(() => sensor.close())
  const node = await startNode({ listen: [UEPS], config })
  const contact = await node.addContact(`ueps://${host}:${sensor.port}${query}`, { name: 'sensor', secret })
  const toNode = await connect({ host, port: await portOf(node), key })
  defer(() => toNode.close())
  return { node, contact, sensor, heard, toNode }
}

const topicsAndBodies = async (node, count) => (await inboxOf(node, count)).map(({ topic, body }) => [topic, body])
const dropped = (node) => node.logs.filter(({ message }) => message === 'a UEPS frame was dropped')

describe('UEPS bodies and payloads', () => {
  const bytes = (text) => Buffer.from(text, 'latin1')

  it('map both ways', () => {
    for (const [body, payload] of [
      [{ text: 'hé\n' }, bytes('h\xc3\xa9\n')],
      [{ text: '' }, bytes('')],
      [{ text: '42' }, bytes('42')],
      [{ text: '{not json' }, bytes('{not json')],
      [{ base64: '/wA=' }, bytes('\xff\x00')],
      [{ base64: 'AAE=' }, bytes('\x00\x01')],
      [{ text: 'a', more: null }, bytes('{"text":"a","more":null}')],
      [[1.5], bytes('[1.5]')],
    ]) {
      assert.deepEqual(payloadOf(body), payload)
      assert.deepEqual(bodyOf(payload, false), body)
      assert.deepEqual(payloadOf(bodyOf(payload, true)), payload)
    }
  })

  it('refuse what cannot be sent as it is', async () => {
    await refusal(() => payloadOf({ base64: 'a b' }), 'ERR_INVALID_PARAMS')
    await refusal(() => payloadOf({ text: 'x'.repeat(65_536) }), 'ERR_PAYLOAD_TOO_LARGE', /65535/)
  })
})

describe('a native UEPS contact', () => {
  it('reaches the inbox with its intent, unless the frame is a threat', async () => {
    const { node, contact, toNode } = await nodeAndSensor()
    await toNode.send({ intent: 0x20, threatScore: 50_001, payload: 'dropped' })
    await toNode.send({ intent: 0x20, threatScore: 50_000, payload: '{"n":1}' })
    await toNode.send({ intent: 0x42, payload: Buffer.alloc(65_535) })
    assert.deepEqual(await topicsAndBodies(node, 2), [
      ['compute', { n: 1 }],
      ['0x42', { base64: Buffer.alloc(65_535).toString('base64') }],
    ])
    const [{ from, from_name: name, via, security }] = await inboxOf(node)
    assert.deepEqual([from, name, via, security], [contact.peer_id, 'sensor', 'ueps', 'shared-secret'])
    assert.match(dropped(node)[0].details, /threat score/)
  })

  it('reaches a handler that it may call, and otherwise the inbox', async () => {
    const { node, toNode } = await nodeAndSensor()
    const calls = []
    const note = ({ method, params, from_name: name }) => calls.push([name, method, params.text])
    await node.handle('compute', note, { allow: ['sensor'] })
    await node.handle('0x30', note, { allow: 'contacts' })
    await node.addContact(`ueps://${host}:9`, { name: 'somebody', secret: 'another' })
    await node.handle('0x42', note, { allow: ['somebody'] })
    await node.handle('0x43', () => JSON.parse('{'), { allow: 'contacts' })
    for (const intent of [0x20, 0x30, 0x42, 0x43]) await toNode.send({ intent, payload: 'go' })
    assert.deepEqual(
      (await topicsAndBodies(node, 2)).map(([topic]) => topic),
      ['0x42', '0x43'],
    )
    assert.deepEqual(calls, [
      ['sensor', 'compute', 'go'],
      ['sensor', '0x30', 'go'],
    ])
  })

  it('finds in the inbox a frame that was still with its handler when the node stopped', async () => {
    const { node, toNode } = await nodeAndSensor()
    let isRunning = false
    await node.handle('compute', () => new Promise(() => (isRunning = true)), { allow: ['sensor'] })
    await toNode.send({ intent: 0x20, payload: 'long job' })
    await eventually(() => isRunning)
    assert.deepEqual(await topicsAndBodies(await node.restart()), [['compute', { text: 'long job' }]])
  })

  it('is sent frames, of which no more is claimed than that they left', async () => {
    const { node, sensor, heard } = await nodeAndSensor({
      query: '?mac=hkdf&intent=0x21',
      key: new MacKey(secret, 'hkdf'),
    })
    const outcome = async (...args) => node.wait((await node.send('sensor', ...args)).msg_id)
    const { state, final } = await outcome({ text: 'plain' })
    assert.deepEqual([state, final], ['sent', true])
    await outcome({ n: 1 }, { topic: 'rehab' })
    assert.match((await outcome({}, { topic: 'news' })).error.data.details, /"news" is no UEPS intent/)
    assert.deepEqual(await node.call('sensor', 'handshake'), { state: 'sent' })
    await eventually(() => heard.length === 3)
    assert.deepEqual(heard, [
      [0x21, 'plain'],
      [0x30, '{"n":1}'],
      [0x01, ''],
    ])

    await sensor.connectionsOf('node')[0].send({ intent: 0x22, payload: 'back' })
    assert.deepEqual(await topicsAndBodies(node, 1), [['0x22', { text: 'back' }]])
  })

  it('has its messages kept while it is away, across a restart of the node', async () => {
    const { node, sensor } = await nodeAndSensor()
    const [port, ownPort] = [sensor.port, await portOf(node)]
    await sensor.close()
    await refusal(node.call('sensor', 'compute'), 'ERR_UNREACHABLE', /connection refused/)
    await node.send('sensor', { text: 'kept' })
    await node.close()
    const heard = []
    const back = await listen({
      host,
      port,
      peers: [{ name: 'node', key: secret }],
      onFrame: (frame) => heard.push(frame),
    })
    defer(() => back.close())
    assert.equal(await portOf(await node.restart()), ownPort)
    await eventually(() => heard.length > 0)
    assert.equal(String(heard[0].payload), 'kept')
  })

  it('is not read while its inbox is full, and loses nothing', async () => {
    const { node, toNode } = await nodeAndSensor({ query: '?body=base64', config: { inbox_max_messages: 2 } })
    for (const byte of [1, 2, 3]) await toNode.send({ intent: 1, payload: String(byte) })
    const first = await inboxOf(node, 2)
    await node.request('inbox.ack', { msg_ids: first.map(({ msg_id: id }) => id) })
    const all = [...first, ...(await inboxOf(node, 1))]
    assert.deepEqual(
      all.map(({ body }) => atob(body.base64)),
      ['1', '2', '3'],
    )
  })

  it('cannot make frames pile up behind a full inbox by opening ever more connections', async () => {
    const { node, toNode } = await nodeAndSensor({ config: { inbox_max_messages: 1 } })
    await toNode.send({ intent: 1 })
    await inboxOf(node, 1)
    const port = await portOf(node)
    const connections = []
    defer(() => Promise.all(connections.map((each) => each.close())))
    for (let count = 0; count < 256 + 3; count++) {
      const connection = await connect({ host, port, key: secret })
      connections.push(connection)
      await connection.send({ intent: 1 })
    }
    await eventually(() => dropped(node).length >= 3)
    assert.equal(dropped(node).length, 3)
    for (const { details } of dropped(node)) assert.match(details, /256 frames of this contact already wait/)
  })

  it('is hung up on when revoked, and its secret then proves nothing', async () => {
    const { node, toNode } = await nodeAndSensor()
    await toNode.send({ intent: 1 })
    await inboxOf(node, 1)
    await node.request('contacts.revoke', { peer: 'sensor' })
    await toNode.closed
    const again = await connect({ host, port: await portOf(node), key: secret })
    await again.send({ intent: 1 })
    await again.close()
    assert.equal((await eventually(() => dropped(node)[0])).score, 100)
    assert.equal((await inboxOf(node)).length, 1)
  })

  it('is refused with the reason if its URL or secret is wrong', async () => {
    const { node } = await nodeAndSensor()
    const add = (url, details, given = 'another') =>
      refusal(node.addContact(url, { name: 'x', secret: given }), 'ERR_INVALID_PARAMS', details)
    await add(`ueps://${host}`, /HOST:PORT/)
    await add(`ueps://me:password@${host}:9`, /^The URL must have the form ueps:\/\/HOST:PORT.$/)
    await add(`ueps://${host}:0`, /port 0/)
    await add(`ueps://${host}:9?mac=md5`, /raw or hkdf/)
    await add(`ueps://${host}:9?max=raw`, /no option "max"/)
    await add(`ueps://${host}:9?intent=256`, /no UEPS intent/)
    await add(`ueps://${host}:9`, /--secret-file/, '')
    await add(`ueps://${host}:9`, /Another contact has that secret/, secret)
    await refusal(startNode({ listen: [`ueps://${host}:${await portOf(node)}`] }), 'ERR_LISTEN', /in use/)
    await refusal(startNode({ listen: [`ueps://${host}`] }), 'ERR_CONFIG', /HOST:PORT/)
  })
})

describe('UEPS as a carrier', () => {
  it('rides intent 0xFF, and its frames from a native contact stay native', async () => {
    const { node: bob, contact, toNode } = await nodeAndSensor()
    const port = await portOf(bob)
    const reader = new FrameReader({ strict: true })
    const tap = createServer((socket) => {
      const onward = createConnection({ host, port })
      for (const each of [socket, onward]) defer(each.on('error', () => {}).destroy.bind(each))
      socket
        .on('data', (chunk) => reader.push(chunk))
        .pipe(onward)
        .pipe(socket)
    }).listen(0, host)
    defer(() => void tap.close())
    await once(tap, 'listening')
    const alice = await startNode({ listen: [], config: { routes: { bob: [`ueps://${host}:${tap.address().port}`] } } })
    await exchangeCards(alice, bob)
    await deliver(alice, 'bob', { text: 'sealed' })

    const frames = []
    for (let frame; (frame = reader.next());) frames.push(frame.claimed)
    assert.ok(
      frames.length >= 4 && frames.every(({ intent, payload }) => intent === 0xff && !payload.includes('sealed')),
    )
    for (const frame of frames) await toNode.send(frame)
    const senders = (await inboxOf(bob, 1 + frames.length)).map(({ from, security }) => [from, security])
    assert.deepEqual(senders, [[alice.peerId, 'ratchet'], ...frames.map(() => [contact.peer_id, 'shared-secret'])])
  })
})
