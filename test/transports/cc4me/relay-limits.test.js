import assert from 'node:assert/strict'
import { PrivateKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { mailboxOf } from '../../../dist/transports/cc4me/relay/email-domains.js'
import { networkOf, Sources } from '../../../dist/transports/cc4me/relay/http/sources.js'
import { HOUR, MINUTE } from '../../../dist/wire/limits.js'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { accepted, caller, refused, startRelay } from './relays.js'

const allowanceOf = ({ headers }) => `${headers.get('x-ratelimit-remaining')} of ${headers.get('x-ratelimit-limit')}`
const from = (address) => ({ 'X-Forwarded-For': address })

describe("a CC4Me relay's limits", () => {
  let clock
  beforeEach(() => (clock = new AdjustableClock()))

  it('are by default those of the specification', async () => {
    const limits = { requestsPerMinute: undefined, contactRequestsPerHour: undefined, registrationsPerHour: undefined }
    const relay = await startRelay({ limits })
    const alice = await relay.enrol('alice')
    const send = () => relay.call('POST', '/verify/send', { agentName: 'bob', email: 'bob@example.com' })
    assert.equal(allowanceOf(await alice.call('GET', '/contacts')), '59 of 60')
    assert.equal(allowanceOf(await alice.call('POST', '/contacts/request', { to: 'bob' })), '9 of 10')
    assert.equal(allowanceOf(await send()), '2 of 3')
    await relay.restart({ limits: { totalPerMinute: undefined } })
    assert.equal(allowanceOf(await alice.call('GET', '/contacts')), '9999 of 10000')
  })

  it("count an agent's requests for a minute, and say when that ends", async () => {
    const relay = await startRelay({ clock, limits: { requestsPerMinute: 2 } })
    const [alice, bob] = await Promise.all([relay.enrol('alice'), relay.enrol('bob')])
    const began = clock.now()
    assert.equal(allowanceOf(await alice.call('GET', '/contacts')), '1 of 2')
    assert.equal(allowanceOf(await alice.call('GET', '/admin/keys')), '0 of 2')
    const { headers } = await refused(alice.call('PUT', '/presence'), 429, 'rate_limited')
    const [resetsAt, retryAfter] = [headers.get('x-ratelimit-reset') * 1000, Number(headers.get('retry-after'))]
    assert.ok(
      resetsAt >= began + MINUTE && resetsAt <= clock.now() + MINUTE + 1000 && retryAfter > 0 && retryAfter <= 60,
    )
    assert.equal((await accepted(bob.call('GET', '/presence/alice'))).online, false)
    assert.equal(relay.log.find(({ status }) => status === 429).level, 'warn')
    clock.skip(MINUTE)
    await accepted(alice.call('PUT', '/presence'))
  })

  it('count forged and repeated requests against their address, not against the agent or the relay', async () => {
    const relay = await startRelay({ limits: { requestsPerMinute: 2, totalPerMinute: 4 } })
    const alice = await relay.enrol('alice')
    const forger = caller(relay.url, { name: 'alice', key: PrivateKey.generate() })
    const headers = alice.sign('PUT', '/presence')
    const put = () => relay.call('PUT', '/presence', undefined, headers)
    await accepted(put())
    await refused(put(), 401, 'replay')
    await refused(forger.call('GET', '/contacts'), 401, 'bad_signature')
    for (const again of [put, () => forger.call('GET', '/contacts'), () => relay.call('GET', '/registry/agents')]) {
      await refused(again(), 429, 'rate_limited')
    }
    await accepted(alice.call('GET', '/contacts'))
  })

  it('count contact requests for an hour', async () => {
    const relay = await startRelay({ clock, limits: { contactRequestsPerHour: 1 } })
    const [alice] = await Promise.all(['alice', 'bob', 'carol'].map((name) => relay.enrol(name)))
    const ask = (to) => alice.call('POST', '/contacts/request', { to })
    await accepted(ask('bob'), 201)
    clock.skip(HOUR - 2 * MINUTE)
    await refused(ask('carol'), 429, 'rate_limited')
    await accepted(alice.call('GET', '/contacts'))
    clock.skip(2 * MINUTE)
    await accepted(ask('carol'), 201)
  })

  it('count mails and registrations by address, and believe only a declared proxy about that', async () => {
    const relay = await startRelay({ limits: { registrationsPerHour: 1 } })
    const send = (address) =>
      relay.call('POST', '/verify/send', { agentName: 'x', email: 'x@example.com' }, from(address))
    const { key } = await relay.register('bob')
    const registration = { name: 'x', ownerEmail: 'x@example.com', publicKey: key.publicKey.text }
    await refused(relay.call('POST', '/registry/agents', registration), 429, 'rate_limited')
    await refused(send('127.0.0.2'), 429, 'rate_limited')
    assert.ok(relay.log.some(({ event }) => event === 'proxy.undeclared'))

    await relay.restart({ proxies: ['127.0.0.1'] })
    await accepted(send('127.0.0.2'))
    await refused(send('127.0.0.9, 127.0.0.2'), 429, 'rate_limited')
    for (const address of ['127.0.0.3', '127.0.0.4']) await accepted(send(address))
    assert.match((await refused(send('127.0.0.5'), 429, 'rate_limited')).body.error, /to a mailbox/)
  })

  it('turn everyone away when the relay as a whole is at its limit, but for a health check', async () => {
    const relay = await startRelay({ clock, limits: { totalPerMinute: 2 } })
    const [alice, bob] = await Promise.all([relay.enrol('alice'), relay.enrol('bob')])
    for (let times = 0; times < 2; times++) await accepted(alice.call('GET', '/contacts'))
    for (const each of [bob, relay]) {
      assert.match((await refused(each.call('GET', '/admin/keys'), 429, 'rate_limited')).body.error, /whole relay/)
    }
    await accepted(relay.call('GET', '/health'))
    clock.skip(MINUTE)
    await accepted(bob.call('GET', '/contacts'))
  })

  it('keep half of the whole for agents, however many addresses strangers have', async () => {
    const relay = await startRelay({ proxies: ['127.0.0.1'], limits: { totalPerMinute: 4 } })
    const alice = await relay.enrol('alice')
    const statuses = []
    for (const last of [2, 3, 4, 5]) {
      statuses.push((await relay.call('GET', '/admin/keys', undefined, from(`127.0.0.${last}`))).status)
    }
    assert.deepEqual(statuses, [200, 200, 429, 429])
    await accepted(alice.call('PUT', '/presence'))
  })

  it('take the spellings of one mailbox for one', () => {
    const spellings = ['ab@gmail.com', 'A.b+cc4me@Gmail.com', 'a.b@googlemail.com']
    assert.deepEqual(new Set(spellings.map(mailboxOf)), new Set(['ab@gmail.com']))
    assert.equal(mailboxOf('A.b+cc4me@Example.com'), 'a.b@example.com')
  })

  it('find the client behind a chain of proxies', () => {
    const sources = new Sources(['10.0.0.0/8', '::1'])
    const cases = [
      ['192.0.2.1', '192.0.2.2', '192.0.2.1'],
      ['::ffff:10.0.0.1', '192.0.2.3, 192.0.2.2, 10.0.0.2', '192.0.2.2'],
      ['::1', '192.0.2.2:4000', '192.0.2.2'],
      ['10.0.0.1', '[2001:db8::1]:4000', '2001:db8::1'],
      ['10.0.0.1', '192.0.2.2, unknown', '10.0.0.1'],
      ['10.0.0.1', undefined, '10.0.0.1'],
    ]
    for (const [peer, header, client] of cases) assert.equal(sources.clientOf(peer, header), client)
    assert.throws(() => new Sources(['nginx']), /not an IP address/)
  })

  it('take one IPv6 network for one caller', () => {
    const spellings = [
      '2001:db8:0:1::1',
      '2001:DB8::1:ffff:0:0:2',
      '2001:0db8:0:1:0:0:192.0.2.1',
      '2001:db8:0:1::%eth0',
    ]
    assert.deepEqual(new Set(spellings.map(networkOf)), new Set(['2001:db8:0:1::/64']))
    assert.deepEqual(['::ffff:192.0.2.1', '::1'].map(networkOf), ['192.0.2.1', '0:0:0:0::/64'])
  })
})
