import assert from 'node:assert/strict'
import { readFileSync } from 'node:fs'
import { connect } from 'node:net'
import { text } from 'node:stream/consumers'
import fc from 'fast-check'
import { LevelDisk } from '../../../dist/store/level-disk.js'
import { PrivateKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { signRequest } from '../../../dist/transports/cc4me/protocol/request-signing.js'
import { MINUTE } from '../../../dist/wire/limits.js'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { filesOf, sealedTablesOf } from '../../support/homes.js'
import { accepted, caller, refused, startRelay } from './relays.js'

/** Nothing can be written while `disk.isFull`. */
async function startOnSmallDisk() {
  const [clock, disk] = [new AdjustableClock(), { isFull: false }]
  const openDisk = async (folder) => {
    const level = await LevelDisk.open(folder)
    for (const name of ['write', 'recover']) {
      const real = level[name].bind(level)
      level[name] = (...args) => (disk.isFull ? Promise.reject(new Error('No space left on device')) : real(...args))
    }
    return level
  }
  return { relay: await startRelay({ openDisk, clock }), clock, disk }
}

describe('a request to a CC4Me relay', () => {
  it('passes as the original SDK has signed it', async () => {
    const { keys, requests } = JSON.parse(readFileSync(new URL('vectors.json', import.meta.url)))
    const clock = new AdjustableClock(Date.parse(requests[0].headers['X-Timestamp']) - Date.now())
    const relay = await startRelay({ clock })
    await relay.enrol('alice', { key: keys.alice.privateKeyPkcs8Base64 })
    await relay.enrol('bob')
    await relay.operator.addAdmin('alice', keys['admin-key'].publicKeySpkiBase64)
    const statuses = []
    for (const { method, target, body, headers } of requests) {
      statuses.push((await relay.call(method, target, body || undefined, headers)).status)
    }
    // The fourth accepts a request that is alice's own.
    assert.deepEqual(statuses, [200, 201, 200, 400, 200, 201])
  })

  it('is refused unless its signature covers the method, path, time and body', async () => {
    const relay = await startRelay()
    const [alice, bob] = await Promise.all([relay.enrol('alice'), relay.enrol('bob')])
    const put = (headers, body) => relay.call('PUT', '/presence', body, headers)
    const at = (time) => signRequest(alice, { method: 'PUT', path: '/presence' }, time)
    const good = at(Date.now())
    for (const headers of [{}, { ...good, Authorization: 'Bearer x' }]) await refused(put(headers), 401, 'unsigned')
    await refused(caller(relay.url, { ...alice, name: 'nobody' }).call('PUT', '/presence'), 401, 'unknown_agent')
    await refused(caller(relay.url, { ...alice, key: bob.key }).call('PUT', '/presence'), 401, 'bad_signature')
    await refused(put(good, '{}'), 401, 'bad_signature')
    const otherTime = { ...good, 'X-Timestamp': at(Date.now() + 9)['X-Timestamp'] }
    for (const headers of [alice.sign('GET', '/presence'), alice.sign('PUT', '/contacts'), otherTime]) {
      await refused(put(headers), 401, 'bad_signature')
    }
    for (const headers of [
      at(Date.now() - 6 * MINUTE),
      at(Date.now() + 6 * MINUTE),
      { ...good, 'X-Timestamp': 'now' },
    ]) {
      await refused(put(headers), 401, 'stale_timestamp')
    }
    await accepted(put(good))
  })

  it('may leave the query unsigned, and may have the doubled slash of a relay URL that ends in one', async () => {
    const relay = await startRelay()
    const alice = await relay.enrol('alice')
    await accepted(relay.call('GET', '/presence/batch?agents=a', undefined, alice.sign('GET', '/presence/batch')))
    await accepted(relay.call('GET', '//contacts', undefined, alice.sign('GET', '/contacts')))
  })

  it('changes something once, however it is repeated and for as long as its time would pass', async () => {
    const clock = new AdjustableClock()
    const relay = await startRelay({ clock })
    const alice = await relay.enrol('alice')
    const headers = signRequest(alice, { method: 'PUT', path: '/presence' }, clock.now() + 4 * MINUTE)
    const put = (changes) => relay.call('PUT', '/presence', undefined, { ...headers, ...changes })
    const together = await Promise.all([put(), put(), put()])
    assert.deepEqual(together.map(({ status }) => status).sort(), [200, 401, 401])
    await refused(put({ Authorization: headers.Authorization.replace(/=+$/, '') }), 401, 'bad_signature')
    await relay.restart()
    clock.skip(7 * MINUTE)
    await refused(put(), 401, 'replay')
    clock.skip(4 * MINUTE)
    await refused(put(), 401, 'stale_timestamp')
  })

  it('gets a JSON error for a large, broken or misdirected body', async () => {
    const relay = await startRelay()
    const alice = await relay.enrol('alice')
    await refused(alice.call('PUT', '/presence', { pad: 'x'.repeat(40_000) }), 413, 'too_large')
    await refused(relay.call('POST', '/relay/send', 'x'.repeat(1_000_000)), 413, 'too_large')
    for (const body of ['{"a":', Buffer.of(0x22, 0xff, 0x22)]) {
      await refused(alice.call('PUT', '/presence', body), 400, 'bad_json')
    }
    await accepted(alice.call('PUT', '/presence', '\uFEFF{}\r\n'))
    await accepted(alice.call('PUT', '/presence', { version: '2.3' }))
    await refused(alice.call('PUT', '/presence', { version: '3.0' }), 400, 'version')
    for (const path of ['/', '/groups', '/presence/%E0%A4%A/x']) await refused(alice.call('GET', path), 404, 'no_route')
    await refused(alice.call('GET', '/presence/%E0%A4%A'), 404, 'not_found')

    const raw = (request) => text(connect(new URL(relay.url).port, '127.0.0.1').end(request))
    assert.match(await raw('hello\r\n\r\n'), /^HTTP\/1.1 400 .*"code":"bad_request"/s)
    assert.match(await raw('GET /health HTTP/1.1\r\nHost: [\r\n\r\n'), /^HTTP\/1.1 400 .*"code":"bad_request"/s)
    assert.match(await raw(`GET /${'x'.repeat(20_000)} HTTP/1.1\r\n\r\n`), /^HTTP\/1.1 431 .*"code":"too_large"/s)
    assert.match(await raw('HEAD /health HTTP/1.1\r\nHost: x\r\n\r\n'), /^HTTP\/1.1 200 [^{]*$/)
    await raw('PUT /presence HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n{')
    assert.deepEqual(await accepted(relay.call('GET', '/health')), { status: 'ok', version: '2.0' })
  })

  it('cannot leave a v2 message with the relay', async () => {
    const { envelope } = JSON.parse(readFileSync(new URL('vectors.json', import.meta.url))).envelopes[0]
    const relay = await startRelay()
    const [alice] = await Promise.all([relay.enrol('alice'), relay.enrol('bob')])
    await refused(alice.call('POST', '/relay/send', envelope), 400, 'invalid')
    await refused(alice.call('POST', '/network/inbox', envelope), 404, 'no_route')
    await accepted(alice.call('POST', '/contacts/request', { to: 'bob', ...envelope }), 201)
    await relay.stop()
    const table = await sealedTablesOf(relay.folder)
    const [{ clear }] = table('contact-requests')
    assert.ok(![clear, JSON.stringify(relay.log)].join().includes(envelope.payload.ciphertext))
    assert.deepEqual(table('v1-message'), [])
  })

  it('never makes the relay fail, whatever its fields hold', async () => {
    const relay = await startRelay()
    const admin = await relay.enrol('alice', { admin: true })
    const { text: publicKey } = PrivateKey.generate().publicKey
    const timestamp = new Date().toISOString()
    const notice = { payload: '{}', signature: admin.adminKey.sign('{}') }
    const templates = Object.entries({
      'POST /verify/send': { agentName: 'bob', email: 'bob@example.com', publicKey },
      'POST /verify/confirm': { agentName: 'bob', code: '123456', publicKey },
      'POST /registry/agents': { name: 'bob', ownerEmail: 'bob@example.com', publicKey, endpoint: '' },
      'POST /contacts/request': { to: 'bob', greeting: '' },
      'PUT /presence': { endpoint: '', heartbeatInterval: 1 },
      'POST /admin/broadcast': { type: 'update', ...notice },
      'POST /relay/send': {
        from: 'alice',
        to: 'alice',
        type: 't',
        messageId: 'm',
        nonce: 'n',
        timestamp,
        signature: 's',
      },
      'POST /relay/inbox/alice/ack': { messageIds: ['m'] },
    })
    const cases = fc.tuple(fc.constantFrom(...templates), fc.nat(), fc.jsonValue({ stringUnit: 'binary' }))
    const check = async ([[route, template], index, value]) => {
      const field = [...Object.keys(template), undefined][index % (Object.keys(template).length + 1)]
      const body = JSON.stringify(field ? { ...template, [field]: value } : value)
      assert.ok((await admin.call(...route.split(' '), body)).status < 500, `${route} ${body}`)
    }
    await Promise.all(fc.sample(cases, { seed: 4, numRuns: 70 }).map(check))
  })

  it('is answered only once it is on disk, and reading goes on while the disk is full', async () => {
    const { relay, clock, disk } = await startOnSmallDisk()
    const [alice, bob] = await Promise.all([relay.enrol('alice'), relay.enrol('bob')])
    disk.isFull = true
    await refused(alice.call('POST', '/contacts/request', { to: 'bob' }), 503, 'storage')
    await refused(alice.call('PUT', '/presence'), 503, 'storage')
    assert.deepEqual(await accepted(bob.call('GET', '/contacts/pending')), [])
    await accepted(relay.call('GET', '/health'), 503)
    disk.isFull = false
    await clock.skipUntil(() => !relay.status().storage_error)
    await relay.befriend(alice, bob)
  })

  it('shows nobody offline for want of the heartbeats that a full disk has refused', async () => {
    const { relay, clock, disk } = await startOnSmallDisk()
    const [alice, bob] = await Promise.all([relay.enrol('alice'), relay.enrol('bob')])
    const online = async () =>
      (await accepted(alice.call('GET', '/presence/batch?agents=alice,bob'))).map(({ online }) => online)
    await accepted(bob.call('PUT', '/presence'))
    clock.skip(11 * MINUTE)
    await accepted(alice.call('PUT', '/presence'))
    disk.isFull = true
    await refused(alice.call('PUT', '/presence'), 503, 'storage')
    clock.skip(30 * MINUTE)
    assert.deepEqual(await online(), [true, false])
    disk.isFull = false
    await clock.skipUntil(() => !relay.status().storage_error)
    assert.deepEqual(await online(), [true, false])
    clock.skip(11 * MINUTE)
    assert.deepEqual(await online(), [false, false])
  })

  it('finds everything again after a restart, and leaves no email or greeting readable in the files', async () => {
    const relay = await startRelay()
    const admin = await relay.enrol('alice', { admin: true })
    const [bob, carol] = await Promise.all([relay.enrol('bob'), relay.enrol('carol')])
    await relay.register('dave')
    await relay.befriend(bob, admin)
    await accepted(bob.call('PUT', '/presence', { endpoint: 'https://localhost/inbox' }))
    await accepted(carol.call('POST', '/contacts/request', { to: 'alice', greeting: 'a private word' }), 201)
    const broadcast = { type: 'update', payload: '{}', signature: admin.adminKey.sign('{}') }
    await accepted(admin.call('POST', '/admin/broadcast', broadcast), 201)
    const paths = [
      '/registry/agents',
      '/contacts',
      '/contacts/pending',
      '/admin/pending',
      '/admin/keys',
      '/admin/broadcasts',
    ]
    const everything = () => Promise.all(paths.map((path) => accepted(admin.call('GET', path))))
    const before = await everything()
    await relay.restart()
    assert.deepEqual(await everything(), before)
    assert.deepEqual(
      before.map(({ length }) => length),
      [4, 1, 1, 1, 1, 1],
    )
    assert.doesNotMatch(Object.values(filesOf(relay.folder)).join(), /example\.com|a private word/)
  })

  it('makes one line in the log, with no signature and no unproved name', async () => {
    const relay = await startRelay()
    const alice = await relay.enrol('alice')
    relay.log.length = 0
    await accepted(alice.call('PUT', '/presence'))
    await refused(
      caller(relay.url, { ...alice, key: PrivateKey.generate() }).call('GET', '/contacts'),
      401,
      'bad_signature',
    )
    const lines = JSON.parse(JSON.stringify(relay.log)).map(({ timestamp, duration_ms: duration, ...line }) => {
      assert.deepEqual([new Date(timestamp).toISOString(), typeof duration], [timestamp, 'number'])
      return line
    })
    const common = { message: 'request', ip: '127.0.0.1' }
    assert.deepEqual(lines, [
      { ...common, level: 'info', event: 'presence.heartbeat', agent: 'alice', status: 200 },
      { ...common, level: 'warn', event: 'contacts.list', error: 'bad_signature', status: 401 },
    ])
  })
})
