import assert from 'node:assert/strict'
import { PrivateKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { DAY, HOUR, MINUTE } from '../../../dist/wire/limits.js'
import { AdjustableClock } from '../../support/adjustable-clock.js'
import { eventually } from '../../support/waiting.js'
import { accepted, refused, startRelay } from './relays.js'

const newKey = () => PrivateKey.generate().publicKey.text
const otherThan = (code) => (code === '000000' ? '000001' : '000000')

/** The three steps for one name, as a caller at `address` behind the relay's proxy. */
function applicant(relay, { name = 'bob', email = 'bob@example.com', address = '127.0.0.2', publicKey } = {}) {
  const post = (path, body) => relay.call('POST', path, body, { 'X-Forwarded-For': address })
  return {
    async send() {
      await accepted(post('/verify/send', { agentName: name, email, publicKey }))
      return relay.mails.at(-1).code
    },
    confirm: (code) => post('/verify/confirm', { agentName: name, code, publicKey }),
    register: (changes) =>
      post('/registry/agents', { name, ownerEmail: email, publicKey: publicKey ?? newKey(), ...changes }),
  }
}

describe('registering with a CC4Me relay', () => {
  let clock, relay
  beforeEach(async () => {
    clock = new AdjustableClock()
    relay = await startRelay({ clock, proxies: ['127.0.0.1'], blockedDomains: ['Blocked.example'] })
  })

  it('goes from a mailed code through an admin to an active agent (scenario 1)', async () => {
    const admin = await relay.enrol('alice', { admin: true })
    const bob = await relay.register('bob')
    assert.equal(relay.mails[0].to, 'bob@example.com')
    await refused(bob.call('PUT', '/presence'), 403, 'pending')
    assert.equal((await accepted(bob.call('GET', '/registry/agents/bob'))).status, 'pending')
    for (let times = 0; times < 2; times++) {
      const answer = await accepted(admin.call('POST', '/registry/agents/bob/approve'))
      assert.deepEqual(answer, { ok: true, agent: { name: 'bob', status: 'active' } })
    }
    await accepted(bob.call('PUT', '/presence'))

    const { createdAt, ...details } = await accepted(bob.call('GET', '/registry/agents/bob'))
    const entry = { name: 'bob', publicKey: bob.key.publicKey.text, status: 'active', endpoint: null }
    assert.match(createdAt, /^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d$/)
    assert.deepEqual(details, { ...entry, ownerEmail: 'bob@example.com', emailVerified: true, approvedBy: 'alice' })
    assert.deepEqual((await accepted(relay.call('GET', '/registry/agents'))).at(-1), { ...entry, createdAt })
  })

  it('allows three attempts, across a restart, and logs each failure without the code', async () => {
    const bob = applicant(relay)
    const code = await bob.send()
    for (let attempt = 0; attempt < 3; attempt++) await refused(bob.confirm(otherThan(code)), 400, 'wrong_code')
    await relay.restart()
    await refused(bob.confirm(code), 400, 'attempts_used')
    await refused(bob.register(), 400, 'unverified')
    const failures = relay.log.filter(({ event, level }) => event === 'verify.confirm' && level === 'warn')
    assert.deepEqual(new Set(failures.map(({ subject, ip }) => `${subject} ${ip}`)), new Set(['bob 127.0.0.2']))
    assert.equal(failures.length, 4)
    assert.doesNotMatch(JSON.stringify(relay.log), new RegExp(`${code}|example\\.com`))
  })

  it('lets a code last ten minutes and a confirmation an hour', async () => {
    const bob = applicant(relay)
    const late = await bob.send()
    clock.skip(10 * MINUTE + 1)
    await refused(bob.confirm(late), 400, 'no_code')
    await accepted(bob.confirm(await bob.send()))
    clock.skip(HOUR + 1)
    await refused(bob.register(), 400, 'unverified')
  })

  it('takes no other code once the right one has come, and no other email', async () => {
    const bob = applicant(relay)
    const code = await bob.send()
    await accepted(bob.confirm(code))
    await refused(bob.confirm(otherThan(code)), 400, 'wrong_code')
    await accepted(bob.confirm(` ${code} `))
    await refused(bob.register({ ownerEmail: 'other@example.com' }), 400, 'unverified')
    await accepted(bob.register(), 201)
    await refused(bob.confirm(code), 400, 'no_code')
    await refused(bob.register(), 409, 'name_taken')
  })

  it('keeps the code of one caller from being reset, used up or used by another', async () => {
    const [bob, stranger] = [applicant(relay), applicant(relay, { address: '127.0.0.3' })]
    const code = await bob.send()
    await refused(stranger.confirm(code), 400, 'no_code')
    const theirs = await stranger.send()
    for (let attempt = 0; attempt < 3; attempt++) await refused(stranger.confirm(otherThan(theirs)), 400, 'wrong_code')
    await accepted(bob.confirm(code))
    await refused(stranger.register(), 400, 'unverified')
    await accepted(bob.register(), 201)
  })

  it('ties a verification to the key instead, if one is given', async () => {
    const publicKey = newKey()
    const [before, moved] = [applicant(relay, { publicKey }), applicant(relay, { publicKey, address: '127.0.0.3' })]
    await accepted(moved.confirm(await before.send()))
    await refused(applicant(relay).register(), 400, 'unverified')
    await accepted(moved.register(), 201)
  })

  it('names the field that is wrong, and keeps the confirmation for the next try', async () => {
    const bob = applicant(relay)
    await accepted(bob.confirm(await bob.send()))
    const mistakes = {
      name: ['Bob', 'batch', '', 'b'.repeat(33), 7],
      publicKey: ['AAAA', `MCowBQYDK2VwAyEAAQ${'A'.repeat(41)}=`, undefined],
      ownerEmail: ['bob', 'bob@example.com\r\nBcc: eve@example.com', 'bob@example.com,eve@example.com'],
      endpoint: ['file:///inbox', 'https://user:secret@localhost/', 'https://localhost/\x1b[2J', 'inbox'],
    }
    for (const [field, values] of Object.entries(mistakes)) {
      for (const value of values) {
        const { body } = await refused(bob.register({ [field]: value }), 400, 'invalid')
        assert.match(body.error, new RegExp(`^"${field}"`))
      }
    }
    await accepted(bob.register(), 201)
  })

  it('mails nothing to a disposable domain, or for a name that is taken', async () => {
    await relay.enrol('alice')
    const send = (agentName, email) => relay.call('POST', '/verify/send', { agentName, email })
    for (const email of ['x@Mailinator.com', 'x@sub.blocked.example']) {
      await refused(send('bob', email), 400, 'disposable_email')
    }
    await refused(send('alice', 'x@example.com'), 409, 'name_taken')
    assert.deepEqual(relay.mails, [])
  })

  it('is bounded, and frees the name of a registration that nobody has reviewed in 30 days', async () => {
    await relay.restart({ maxAgents: 2 })
    const admin = await relay.enrol('alice', { admin: true })
    await relay.register('bob')
    await refused(relay.call('POST', '/verify/send', { agentName: 'carol', email: 'c@example.com' }), 507, 'full')
    clock.skip(30 * DAY + HOUR)
    await eventually(() => relay.status().counts.pending === 0)
    await refused(admin.call('POST', '/registry/agents/bob/approve'), 404, 'not_found')
    await relay.register('bob')
  })

  it('frees the name and the room of one that was turned down as well, but never those of an agent', async () => {
    const admin = await relay.enrol('alice', { admin: true })
    await Promise.all([relay.register('bob'), relay.register('carol')])
    await accepted(admin.call('POST', '/registry/agents/carol/approve'))
    for (const name of ['bob', 'carol']) await accepted(admin.call('POST', `/registry/agents/${name}/revoke`))
    await refused(admin.call('POST', '/registry/agents/bob/approve'), 409, 'revoked')
    clock.skip(30 * DAY + HOUR)
    await eventually(() => relay.status().counts.revoked === 1)
    await relay.register('bob')
    assert.equal((await accepted(relay.call('GET', '/registry/agents/carol'))).status, 'revoked')
  })

  it("shows an owner's email only to admins, contacts and those that the agent has asked", async () => {
    const admin = await relay.enrol('admin', { admin: true })
    const [bob, friend, asked, asking] = await Promise.all(['bob', 'f', 'a', 'b'].map((name) => relay.enrol(name)))
    await relay.befriend(friend, bob)
    await accepted(bob.call('POST', '/contacts/request', { to: asked.name }), 201)
    await accepted(asking.call('POST', '/contacts/request', { to: 'bob' }), 201)
    const emailFor = async (reader) => (await accepted(reader.call('GET', '/registry/agents/bob'))).ownerEmail
    for (const reader of [admin, friend, asked]) assert.equal(await emailFor(reader), 'bob@example.com')
    for (const reader of [asking, relay]) assert.equal(await emailFor(reader), undefined)
  })
})
