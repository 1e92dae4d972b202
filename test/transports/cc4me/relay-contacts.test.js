import assert from 'node:assert/strict'
import fc from 'fast-check'
import { PrivateKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { DAY, MINUTE } from '../../../dist/wire/limits.js'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { accepted, caller, refused, startRelay } from './relays.js'

const ENDPOINT = 'https://localhost/network/inbox'
const namesIn = async (answer) => (await accepted(answer)).map(({ agent, from }) => agent ?? from)

describe("a CC4Me relay's contacts and presence", () => {
  let clock, relay, alice, bob
  beforeEach(async () => {
    clock = new AdjustableClock()
    relay = await startRelay({ clock })
    ;[alice, bob] = await Promise.all([relay.enrol('alice'), relay.enrol('bob', { endpoint: ENDPOINT })])
  })

  it('make two agents contacts once both have agreed (scenario 2)', async () => {
    const asked = await accepted(bob.call('POST', '/contacts/request', { to: 'alice', greeting: 'héllo' }), 201)
    assert.deepEqual(asked, { ok: true, status: 201 })
    for (const agent of [alice, bob]) assert.deepEqual(await accepted(agent.call('GET', '/contacts')), [])
    const publicKey = bob.key.publicKey.text
    const [{ createdAt, ...request }] = await accepted(alice.call('GET', '/contacts/pending'))
    assert.deepEqual(request, { from: 'bob', greeting: 'héllo', publicKey, requesterEmail: 'bob@example.com' })

    await accepted(alice.call('POST', '/contacts/bob/accept'))
    await accepted(bob.call('PUT', '/presence'))
    const [{ since, lastSeen, ...contact }] = await accepted(alice.call('GET', '/contacts'))
    const forNewestSdk = { online: true, keyUpdatedAt: null, recoveryInProgress: false }
    assert.deepEqual(contact, { agent: 'bob', publicKey, endpoint: ENDPOINT, ...forNewestSdk })
    assert.ok(since >= createdAt && new Date(lastSeen).toISOString() === lastSeen)
    assert.deepEqual(await namesIn(bob.call('GET', '/contacts')), ['alice'])
  })

  it('follow the rules through any order of requests, answers and removals', async () => {
    // A name that every JavaScript object has, in case a list is ever kept in one.
    const agents = [alice, bob, await relay.enrol('constructor')]
    const [asking, linked] = [new Set(), new Set()]
    const index = fc.integer({ min: 0, max: 2 })
    const step = fc.tuple(fc.constantFrom('request', 'request', 'accept', 'deny', 'remove'), index, index)
    for (const [action, i, j] of fc.sample(step, { seed: 4, numRuns: 80 })) {
      const [agent, other] = [agents[i], agents[j].name]
      const [mine, theirs] = [`${agent.name} ${other}`, `${other} ${agent.name}`]
      let expected
      if (action === 'request') {
        expected = i === j ? 400 : linked.has(mine) || asking.has(mine) || asking.has(theirs) ? 409 : 201
        if (expected === 201) asking.add(mine)
      } else if (action === 'remove') {
        expected = linked.delete(mine) && linked.delete(theirs) ? 200 : 404
      } else if (asking.delete(theirs) || (action === 'accept' && linked.has(mine))) {
        expected = 200
        if (action === 'accept') linked.add(mine).add(theirs)
      } else expected = asking.has(mine) ? 400 : 404

      const request = {
        request: ['POST', '/contacts/request', { to: other }],
        remove: ['DELETE', `/contacts/${other}`],
      }[action] ?? ['POST', `/contacts/${other}/${action}`]
      await accepted(agent.call(...request), expected)
    }
    const listed = async (path, pairOf) =>
      (await Promise.all(agents.map(async (a) => (await namesIn(a.call('GET', path))).map(pairOf(a.name))))).flat()
    assert.deepEqual(new Set(await listed('/contacts', (own) => (name) => `${own} ${name}`)), linked)
    assert.deepEqual(new Set(await listed('/contacts/pending', (own) => (name) => `${name} ${own}`)), asking)
  })

  it("refuse a long greeting and an agent that is not active, and take the first SDKs' field name", async () => {
    await relay.register('carol')
    const ask = (body) => alice.call('POST', '/contacts/request', body)
    for (const body of [{ to: 'bob', greeting: 'x'.repeat(501) }, {}]) await refused(ask(body), 400, 'invalid')
    for (const to of ['carol', 'nobody', '../bob']) await refused(ask({ to }), 404, 'not_found')
    await accepted(ask({ toAgent: 'bob', greeting: 'x'.repeat(500) }), 201)
    clock.skip(30 * DAY)
    assert.deepEqual(await accepted(bob.call('GET', '/contacts/pending')), [])
  })

  it('show an agent online for ten minutes after a heartbeat, or twice the interval that it states', async () => {
    const isOnlineAfter = async (minutes) => {
      clock.skip(minutes * MINUTE)
      return (await accepted(alice.call('GET', '/presence/bob'))).online
    }
    assert.equal(await isOnlineAfter(0), false)
    await accepted(bob.call('PUT', '/presence', {}))
    assert.deepEqual([await isOnlineAfter(8), await isOnlineAfter(2.1)], [true, false])
    await accepted(bob.call('PUT', '/presence', { heartbeatInterval: DAY }))
    assert.deepEqual([await isOnlineAfter(58), await isOnlineAfter(2.1)], [true, false])
  })

  it('keep the endpoint until a heartbeat brings a good new one', async () => {
    const endpoints = async () => [
      (await accepted(alice.call('GET', '/presence/bob'))).endpoint,
      (await accepted(relay.call('GET', '/registry/agents'))).at(-1).endpoint,
    ]
    await accepted(bob.call('PUT', '/presence', { endpoint: '' }))
    await refused(bob.call('PUT', '/presence', { endpoint: 'gopher://localhost/' }), 400, 'invalid')
    assert.deepEqual(await endpoints(), [ENDPOINT, ENDPOINT])
    await accepted(bob.call('PUT', '/presence', { endpoint: `${ENDPOINT}2` }))
    assert.deepEqual(await endpoints(), [`${ENDPOINT}2`, `${ENDPOINT}2`])
  })

  it('answer a batch in the order asked, up to a hundred names, and only to a signed request', async () => {
    await accepted(bob.call('PUT', '/presence'))
    const [online, ...offline] = await accepted(alice.call('GET', '/presence/batch?agents=bob,nobody,alice'))
    assert.deepEqual([online.agent, online.online, online.endpoint], ['bob', true, ENDPOINT])
    const nothing = { online: false, endpoint: null, lastSeen: null }
    assert.deepEqual(offline, [
      { agent: 'nobody', ...nothing },
      { agent: 'alice', ...nothing },
    ])
    await refused(alice.call('GET', `/presence/batch?agents=${Array(101).fill('bob')}`), 400, 'invalid')
    await refused(alice.call('GET', '/presence/nobody'), 404, 'not_found')
    for (const path of ['/presence/bob', '/presence/batch?agents=bob']) {
      await refused(relay.call('GET', path), 401, 'unsigned')
    }
  })

  it('let an agent change its own key, and tell its contacts when', async () => {
    await relay.befriend(alice, bob)
    const key = PrivateKey.generate()
    const body = { newPublicKey: key.publicKey.text }
    await refused(alice.call('POST', '/registry/agents/bob/rotate-key', body), 403, 'not_yours')
    await refused(relay.call('POST', '/registry/agents/bob/recover', body), 501, 'no_recovery')
    await accepted(bob.call('POST', '/registry/agents/bob/rotate-key', body))
    await refused(bob.call('GET', '/contacts'), 401, 'bad_signature')
    await accepted(caller(relay.url, { name: 'bob', key }, clock).call('GET', '/contacts'))
    const [{ publicKey, keyUpdatedAt }] = await accepted(alice.call('GET', '/contacts'))
    assert.deepEqual([publicKey, typeof keyUpdatedAt], [key.publicKey.text, 'string'])
  })
})
