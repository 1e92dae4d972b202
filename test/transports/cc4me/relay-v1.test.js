import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs'
import { request } from 'node:http'
import { join } from 'node:path'
import { PublicKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { signV1Poll, signV1Post } from '../../../dist/transports/cc4me/protocol/request-signing.js'
import { DAY, MINUTE } from '../../../dist/wire/limits.js'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { filesOf, sealedTablesOf } from '../../support/homes.js'
import { eventually, refusal } from '../../support/waiting.js'
import { accepted, refused, startRelay } from './relays.js'

describe("a CC4Me relay's v1 routes", () => {
  let clock, relay, bmo, r2
  beforeEach(async () => {
    clock = new AdjustableClock()
    relay = await startRelay({ clock })
    ;[bmo, r2] = await Promise.all([relay.enrol('bmo'), relay.enrol('R2')])
  })

  const message = (from, to, changes) => ({
    ...{ from, to, type: 'text', text: 'héllo', messageId: randomUUID(), nonce: randomUUID() },
    ...{ timestamp: new Date(clock.now()).toISOString(), ...changes },
  })
  /** The original dialect, with a body that no serialiser would give back unchanged. */
  const post = (agent, path, value) => {
    const body = JSON.stringify(value, null, 1)
    return relay.call('POST', path, body, signV1Post(agent, body))
  }
  const send = (changes) => post(r2, '/relay/send', message('R2', 'bmo', changes))
  const poll = (agent, now = clock.now()) =>
    relay.call('GET', `/relay/inbox/${agent.name}`, undefined, signV1Poll(agent, now))
  const ack = (agent, messageIds) => post(agent, `/relay/inbox/${agent.name}/ack`, { messageIds })

  it('carry messages both ways between the two dialects, with signatures that verify (scenario 5)', async () => {
    const directory = await accepted(relay.call('GET', '/registry/agents'))
    const verifies = ({ from, payload, signature }) =>
      PublicKey.parse(directory.find(({ name }) => name === from).publicKey).verifies(payload, signature)

    assert.deepEqual(await accepted(send({ messageId: 'm1', branch: 'main' })), { ok: true, messageId: 'm1' })
    await relay.restart()
    const {
      data: [item],
      ...wrapper
    } = await accepted(bmo.call('GET', '/relay/inbox/bmo'))
    assert.deepEqual(wrapper, { ok: true, deprecated: true })
    assert.deepEqual([item.id, item.from, item.to, item.type, item.text], ['m1', 'R2', 'bmo', 'text', 'héllo'])
    assert.ok(verifies(item) && JSON.parse(item.payload).branch === 'main')
    const acked = await accepted(bmo.call('POST', '/relay/inbox/bmo/ack', { messageIds: ['m1', 'unknown'] }))
    assert.deepEqual(acked, { ...wrapper, data: { deleted: 1 } })

    const reply = message('bmo', 'R2', { messageId: 'm2' })
    const sent = bmo.call('POST', '/relay/send', { signature: bmo.key.sign(JSON.stringify(reply)), ...reply })
    assert.deepEqual(await accepted(sent), { ...wrapper, data: { messageId: 'm2' } })
    assert.deepEqual((await accepted(poll(r2))).map(verifies), [true])
    assert.deepEqual(await accepted(ack(r2, ['m2'])), { ok: true, deleted: 1 })
    assert.deepEqual([await accepted(poll(r2)), await accepted(poll(bmo))], [[], []])
  })

  it('sign a poll as the original client does', () => {
    const { 'X-Signature': signature, ...rest } = signV1Poll(r2, 0)
    assert.deepEqual(rest, { 'X-Agent': 'R2', 'X-Timestamp': '1970-01-01T00:00:00.000Z' })
    assert.equal(signature, r2.key.sign('GET /inbox/R2 1970-01-01T00:00:00.000Z'))
  })

  it('refuse what is forged, stale, misaddressed or incomplete', async () => {
    const impostor = { ...r2, key: bmo.key }
    await refused(post(impostor, '/relay/send', message('R2', 'bmo')), 401, 'bad_signature')
    await refused(poll(impostor), 401, 'bad_signature')
    await refused(poll(r2, clock.now() - 6 * MINUTE), 401, 'stale_timestamp')
    await refused(relay.call('GET', '/relay/inbox/bmo'), 401, 'unsigned')
    await refused(poll(await relay.register('new')), 403, 'pending')
    await refused(r2.call('GET', '/relay/inbox/bmo'), 403, 'not_yours')
    await refused(post(r2, '/relay/inbox/bmo/ack', { messageIds: ['m'] }), 403, 'not_yours')
    await refused(send({ timestamp: new Date(clock.now() - 6 * MINUTE) }), 400, 'stale_timestamp')
    await refused(send({ to: 'nobody' }), 404, 'not_found')
    for (const changes of [{ from: 'bmo' }, { nonce: undefined }]) await refused(send(changes), 400, 'invalid')
    await refused(bmo.call('POST', '/relay/send', message('bmo', 'R2')), 400, 'invalid')
    await refused(ack(r2, []), 400, 'invalid')
    assert.equal(relay.status().counts.v1_messages, 0)
  })

  it('store a repeat once, before and after it has been collected', async () => {
    for (let times = 0; times < 2; times++) await accepted(send({ messageId: 'm' }))
    await refused(post(bmo, '/relay/send', message('bmo', 'bmo', { messageId: 'm' })), 409, 'id_taken')
    assert.deepEqual(await accepted(ack(bmo, ['m'])), { ok: true, deleted: 1 })
    await accepted(send({ messageId: 'm' }))
    assert.deepEqual(await accepted(poll(bmo)), [])
  })

  it("refuse a recipient's replay of a message without counting it against the sender", async () => {
    await relay.restart({ limits: { requestsPerMinute: 2 } })
    await accepted(send())
    const [{ payload, signature }] = await accepted(poll(bmo))
    const replay = () => relay.call('POST', '/relay/send', payload, { 'X-Agent': 'R2', 'X-Signature': signature })
    for (let times = 0; times < 2; times++) await refused(replay(), 409, 'replay')
    await accepted(send())
  })

  it('take no other text that an agent has signed for a poll of its inbox', async () => {
    await relay.restart({ limits: { requestsPerMinute: 2 } })
    await accepted(send())
    const [{ payload, signature }] = await accepted(poll(bmo))
    const headers = { 'X-Agent': 'R2', 'X-Signature': signature, 'Content-Length': Buffer.byteLength(payload) }
    const head = request(`${relay.url}/relay/inbox/R2`, { method: 'HEAD', headers, agent: false })
    const [{ statusCode }] = await once(head.end(payload), 'response')
    assert.equal(statusCode, 401)
    await accepted(send())
  })

  it('hold nothing for a pending name, which may yet go to somebody else', async () => {
    await relay.register('new')
    await refused(send({ to: 'new' }), 404, 'not_found')
  })

  it('give the oldest fifty, and refuse a sender that has filled its share rather than drop a message', async () => {
    for (const messageId of ['first', 'second']) await accepted(send({ messageId }))
    for (let round = 0; round < 8; round++) await Promise.all(Array.from({ length: 31 }, () => accepted(send())))
    await refused(send(), 507, 'full')
    await accepted(post(bmo, '/relay/send', message('bmo', 'bmo')))
    const ids = (await accepted(poll(bmo))).map(({ id }) => id)
    assert.deepEqual([ids.length, ids[0], ids[1]], [50, 'first', 'second'])
    await accepted(ack(bmo, ['first']))
    await accepted(send())
  })

  it('warn for 30 days from the first start, then answer 410 and move what is left to the archive', async () => {
    const sunset = new Date(relay.status().v1_sunset)
    assert.equal(Math.round((sunset - clock.now()) / DAY), 30)
    clock.skip(29 * DAY)
    await relay.restart()
    const { headers } = await send({ messageId: 'left', nonce: 'n' })
    assert.deepEqual([headers.get('deprecation'), headers.get('sunset')], ['true', sunset.toUTCString()])
    assert.deepEqual([relay.log.at(-1).level, relay.log.at(-1).event], ['warn', 'v1.send'])

    clock.skip(DAY - MINUTE)
    await accepted(send({ messageId: 'last', nonce: 'late' }))
    const waiting = await accepted(poll(bmo))
    clock.skip(MINUTE)
    for (const answer of [send(), poll(bmo), ack(bmo, ['left']), relay.call('POST', '/relay/send')]) {
      assert.match((await refused(answer, 410, 'sunset')).body.error, /Upgrade to v2/)
    }
    const { file } = await eventually(() => relay.log.find(({ event }) => event === 'v1.archive'))
    const rows = readFileSync(file, 'utf8').trim().split('\n').map(JSON.parse)
    assert.deepEqual(
      rows.slice(0, 2),
      waiting.map((item) => ({ table: 'messages', ...item })),
    )
    assert.ok(rows.some(({ table, nonce }) => table === 'nonces' && nonce === 'late'))
    await relay.stop()
    const table = await sealedTablesOf(relay.folder)
    assert.deepEqual(['v1-message', 'v1-inbox', 'v1-nonce'].flatMap(table), [])
  })

  it('leave no collected message in the files at the sunset, though there is nothing to archive', async () => {
    await accepted(send({ messageId: 'collected' }))
    await accepted(ack(bmo, ['collected']))
    await relay.restart({ v1Sunset: clock.now() })
    await relay.stop()
    assert.deepEqual((await sealedTablesOf(relay.folder))('v1-nonce'), [])
    const files = Object.entries(filesOf(relay.folder)).filter(([name]) => /\.(ldb|log)$/.test(name))
    assert.ok(files.length > 0 && !files.join().includes('bmo/collected'))
  })

  it('keep the messages while the archive cannot be written', async () => {
    await accepted(send())
    const v1ArchiveFolder = join(relay.folder, 'in-the-way')
    writeFileSync(v1ArchiveFolder, '')
    await relay.restart({ v1Sunset: clock.now(), v1ArchiveFolder })
    await eventually(() => relay.log.some(({ event, level }) => event === 'v1.archive' && level === 'warn'))
    assert.equal(relay.status().counts.v1_messages, 1)
    rmSync(v1ArchiveFolder)
    await clock.skipUntil(() => relay.status().counts.v1_messages === 0, MINUTE)
    assert.equal(readdirSync(v1ArchiveFolder).length, 1)
  })

  it("take over another relay's directory whole or not at all", async () => {
    const entry = (name, agent, more) => ({ name, publicKey: agent.key.publicKey.text, teams: [], ...more })
    const add = (...entries) => relay.operator.importAgents(entries)
    await refusal(add(entry('new', r2), entry('bmo', r2)), 'ERR_INVALID_PARAMS', /bmo is taken/)
    await refusal(add(entry('new', r2), entry('a b', r2)), 'ERR_INVALID_PARAMS', /agents\.1\.name/)
    assert.deepEqual(await add(entry('bmo', bmo), entry('new', r2, { status: 'revoked' })), {
      imported: 1,
      unchanged: 1,
    })
    await refused(poll({ ...r2, name: 'new' }), 403, 'revoked')
  })
})
