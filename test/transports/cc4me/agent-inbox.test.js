import assert from 'node:assert/strict'
import { once } from 'node:events'
import { appendFileSync } from 'node:fs'
import { request as httpRequest } from 'node:http'
import { join } from 'node:path'
import { json } from 'node:stream/consumers'
import fc from 'fast-check'
import { PrivateKey } from 'maepd/cc4me'
import { signEnvelope } from '../../../dist/transports/cc4me/protocol/envelope.js'
import { MIB, MINUTE } from '../../../dist/wire/limits.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { eventually } from '../../support/waiting.js'
import {
  after,
  contactAt,
  envelopeFor,
  payloadsOf,
  post,
  restarted,
  startAgent,
  startPair,
  startWorld,
  startServer,
  statusesOf,
} from './agents.js'
import { request } from './relays.js'

describe("a CC4Me agent's inbox", () => {
  it('refuses bad input with a JSON error that names the cause', async () => {
    const { relay, bmo, atlas } = await startPair()
    const good = () => envelopeFor(bmo, atlas, { text: 'hi' })
    const signed = (changes) => signEnvelope({ ...good(), ...changes }, bmo.key)
    const at = (offsetMs) => envelopeFor(bmo, atlas, {}, { now: Date.now() + offsetMs })
    const cases = [
      [envelopeFor(await relay.enrol('chaos'), atlas, {}), 403, /not a contact/],
      [envelopeFor({ name: 'bmo', key: PrivateKey.generate() }, atlas, {}), 401, /signature/],
      [{ ...good(), added: 1 }, 401, /signature/],
      [at(-6 * MINUTE), 400, /timestamp/],
      [at(6 * MINUTE), 400, /timestamp/],
      [signed({ timestamp: 'whenever' }), 400, /timestamp/],
      [signed({ version: '3.0' }), 400, /version 2/],
      [signed({ recipient: 'bmo' }), 400, /another agent/],
      [signed({ messageId: 'swapped' }), 400, /not encrypted for/],
      [signed({ type: 'broadcast' }), 400, /direct/],
      [signed({ groupId: 'g' }), 400, /group/],
      [signed({ payload: { ...good().payload, nonce: 'AAAA' } }), 400, /nonce/],
      [signed({ channel: 'other' }), 404, /channel/],
      [envelopeFor(bmo, atlas, [1]), 400, /JSON object/],
      [JSON.stringify(good()).replace('{', '{"__proto__":{"a":1},'), 400, /__proto__/],
      ['{"version":', 400, /JSON/],
      ['['.repeat(100_000), 400, /deep/],
      [Buffer.from([0xff, 0xfe]), 400, /UTF-8/],
      [' '.repeat(2 * MIB), 413, /more than/],
    ]
    for (const [body, status, error] of cases) {
      const answer = await post(atlas, body)
      assert.equal(answer.status, status, `${error}: ${answer.body.error}`)
      assert.match(answer.body.error, error)
    }
    assert.equal((await request(atlas.status.endpoint, 'GET', '')).status, 405)
    assert.deepEqual(atlas.heard.message, [])
    assert.deepEqual((await post(atlas, envelopeFor(bmo, atlas, {}, { extra: { later: 1 } }))).body, { ok: true })
    assert.equal((await post(atlas, signEnvelope({ ...good(), version: '2.7' }, bmo.key))).status, 200)
  })

  it('refuses an oversized body however it is sent, and one that is only announced', async () => {
    const { status } = await startAgent(await startWorld(), 'atlas')
    const answerTo = async (headers, body) => {
      const outgoing = httpRequest(status.endpoint, { method: 'POST', headers }).on('error', () => {})
      outgoing.write(body)
      if (!headers['Content-Length']) outgoing.end()
      const [incoming] = await once(outgoing, 'response')
      return [incoming.statusCode, (await json(incoming)).ok]
    }
    const large = Buffer.alloc(3 * MIB)
    assert.deepEqual(await answerTo({ 'Content-Length': 2 ** 40 }, '{'), [413, false])
    assert.deepEqual(await answerTo({}, large), [413, false])
    assert.deepEqual(await answerTo({ Connection: 'close' }, large), [413, false])
  })

  it('takes no envelope with any one field replaced', async () => {
    const { bmo, atlas } = await startPair()
    const good = envelopeFor(bmo, atlas, {})
    const property = fc.asyncProperty(fc.constantFrom(...Object.keys(good)), fc.jsonValue(), (field, value) =>
      assert.rejects(atlas.receiveMessage({ ...good, [field]: value }), { name: /Cc4meProtocolError|MaepError/ }),
    )
    await fc.assert(property, { seed: 7, numRuns: 200 })
  })

  it('refuses a removed contact on both sides, and forgets its key and endpoint', async () => {
    const { bmo, atlas } = await startPair()
    await atlas.removeContact('bmo')
    assert.equal(atlas.getCachedContact('bmo'), undefined)
    assert.equal((await post(atlas, envelopeFor(bmo, atlas, {}))).status, 403)
    assert.equal((await post(bmo, envelopeFor(atlas, bmo, {}))).status, 403)
    assert.deepEqual(bmo.heard['contact-removed'], [{ username: 'atlas' }])
    assert.equal((await bmo.send('atlas', {})).status, 'failed')
  })

  it('accepts a repeat and hands it over once: side by side, resealed, and after a restart', async () => {
    const dataDir = temporaryFolder()
    const { relay, clock, bmo, atlas } = await startPair({ atlas: { dataDir } })
    const first = envelopeFor(bmo, atlas, { n: 1 })
    const answers = await Promise.all([post(atlas, first), post(atlas, first), post(atlas, first)])
    appendFileSync(join(dataDir, 'atlas.seen.txt'), 'a torn li')
    const again = await restarted(relay, atlas)
    clock.skip(59 * MINUTE)
    answers.push(await post(again, envelopeFor(bmo, atlas, { n: 1 }, { messageId: first.messageId, now: clock.now() })))
    assert.deepEqual(new Set(answers.map(({ status }) => status)), new Set([200]))
    assert.deepEqual([payloadsOf(atlas), payloadsOf(again)], [[{ n: 1 }], []])
  })

  it('answers 2xx only once the host has taken the message', async () => {
    let isFull = true
    const onMessage = async () => assert.ok(!isFull, 'private reason')
    const { clock, bmo, atlas } = await startPair({ atlas: { onMessage }, bmo: { hears: ['delivery-status'] } })
    const sent = await bmo.send('atlas', { n: 1 })
    assert.equal(sent.error, 'atlas answered HTTP 500: The message could not be stored.')
    isFull = false
    await after(clock, 10_000, () => statusesOf(bmo, sent).includes('delivered'))
    assert.deepEqual(payloadsOf(atlas), [{ n: 1 }])
    assert.match((await atlas.send('bmo', {})).error, /503: Nothing here takes messages/)
  })

  it('sends a receipt only to an agent that has asked for one', async () => {
    const { relay, bmo, atlas } = await startPair({ bmo: { hears: ['receipt'] } })
    const server = await startServer()
    const plain = await contactAt(relay, atlas, 'plain', server.url)
    await post(atlas, envelopeFor(plain, atlas, {}))
    const { messageId } = await bmo.send('atlas', {})
    await eventually(() => bmo.heard.receipt.length > 0)
    assert.deepEqual(bmo.heard.receipt, [{ messageId, from: 'atlas' }])
    assert.ok(bmo.getDeliveryReport(messageId).receiptAt)
    const asking = envelopeFor(plain, atlas, {}, { extra: { receipt: true } })
    await post(atlas, asking)
    await eventually(() => server.requests.length > 0)
    const receipts = server.requests.map(({ body }) => JSON.parse(body))
    assert.deepEqual(
      receipts.map(({ type, messageId }) => [type, messageId]),
      [['receipt', asking.messageId]],
    )
  })

  it('counts a message as delivered only by a receipt that says so', async () => {
    const relay = await startWorld()
    const bmo = await startAgent(relay, 'bmo')
    const plain = await contactAt(relay, bmo, 'plain', undefined)
    const sent = await bmo.send('plain', {})
    const receipt = (status) =>
      signEnvelope(
        { ...envelopeFor(plain, bmo, {}), type: 'receipt', messageId: sent.messageId, payload: { status } },
        plain.key,
      )
    assert.equal((await post(bmo, receipt('failed'))).status, 200)
    assert.ok(!statusesOf(bmo, sent).includes('delivered'))
    await post(bmo, receipt('delivered'))
    assert.ok(statusesOf(bmo, sent).includes('delivered'))
  })

  it('does not ask again for what the host has stored, because a listener has failed', async () => {
    const stored = []
    const { bmo, atlas } = await startPair({ atlas: { onMessage: ({ payload }) => stored.push(payload) } })
    atlas.on('message', () => assert.fail('a faulty listener'))
    const envelope = envelopeFor(bmo, atlas, { n: 1 })
    assert.deepEqual([(await post(atlas, envelope)).status, (await post(atlas, envelope)).status], [200, 200])
    assert.deepEqual(stored, [{ n: 1 }])
  })

  it('takes a message once that comes by the LAN and then directly, however the LAN spells its sender', async () => {
    const lan = { secret: 'secret', peers: [{ name: 'BMO', host: '127.0.0.1' }], listen: { port: 0 } }
    const { bmo, atlas } = await startPair({ atlas: { lan } })
    const message = { from: 'bmo', type: 'text', messageId: 'm', timestamp: 't' }
    await request(atlas.status.lan, 'POST', '/agent/message', message, { Authorization: 'Bearer secret' })
    assert.equal((await post(atlas, envelopeFor(bmo, atlas, {}, { messageId: 'm' }))).status, 200)
    assert.deepEqual(
      atlas.heard.message.map(({ sender, via }) => [sender, via]),
      [['bmo', 'lan']],
    )
  })
})
