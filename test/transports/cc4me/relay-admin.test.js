import assert from 'node:assert/strict'
import { once } from 'node:events'
import { createServer } from 'node:http'
import { PrivateKey, PublicKey } from '../../../dist/transports/cc4me/protocol/keys.js'
import { defer } from '../../support/cleanup.js'
import { refusal } from '../../support/waiting.js'
import { accepted, caller, refused, startRelay } from './relays.js'

const signed = (key, value) => ({ payload: JSON.stringify(value), signature: key.sign(JSON.stringify(value)) })
const broadcast = (admin, type, value, key = admin.adminKey) =>
  admin.call('POST', '/admin/broadcast', { type, ...signed(key, value) })

/** An endpoint that redirects, and lists the paths that it was asked for. */
async function startEndpoint() {
  const asked = []
  const server = createServer(({ url }, response) => {
    asked.push(url)
    response.writeHead(url === '/broken' ? 502 : 307, { location: '/elsewhere', connection: 'close' }).end()
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  defer(() => server.close())
  return { url: `http://127.0.0.1:${server.address().port}`, asked }
}

describe("a CC4Me relay's admins", () => {
  let relay, bmo, r2, chaos
  beforeEach(async () => {
    relay = await startRelay()
    ;[bmo, r2] = await Promise.all(['bmo', 'r2'].map((name) => relay.enrol(name, { admin: true })))
    chaos = await relay.enrol('chaos')
  })

  it('are the only ones who review, approve, revoke and broadcast', async () => {
    await relay.operator.removeAdmin('r2')
    for (const agent of [chaos, r2]) {
      await refused(agent.call('GET', '/admin/pending'), 403, 'not_admin')
      await refused(agent.call('POST', '/registry/agents/chaos/approve'), 403, 'not_admin')
      await refused(agent.call('POST', '/registry/agents/bmo/revoke'), 403, 'not_admin')
      await refused(broadcast(agent, 'update', {}, r2.adminKey), 403, 'not_admin')
    }
    await accepted(r2.call('GET', '/contacts'))
  })

  it('each have a key that is no other key', async () => {
    const add = (name, key) => relay.operator.addAdmin(name, key)
    await refusal(add('chaos', chaos.key.publicKey.text), 'ERR_INVALID_PARAMS', /agent's own key/)
    await refusal(add('chaos', bmo.adminKey.publicKey.text), 'ERR_INVALID_PARAMS', /Another admin has that key/)
    await refusal(add('chaos', 'AAAA'), 'ERR_INVALID_PARAMS', /SPKI/)
    await refusal(add('nobody', PrivateKey.generate().publicKey.text), 'ERR_NOT_FOUND', /has registered/)
    for (const key of [bmo.key, r2.adminKey]) await refused(broadcast(bmo, 'update', {}, key), 400, 'admin_key')
  })

  it('broadcast to every agent, which can verify the very bytes (scenario 6)', async () => {
    const payload = '{ "severity": "high",  "message": "é" }'
    const body = { type: 'security-alert', payload, signature: r2.adminKey.sign(payload) }
    const { broadcastId } = await accepted(r2.call('POST', '/admin/broadcast', body), 201)
    await accepted(broadcast(bmo, 'maintenance', { message: 'later' }), 201)

    const [newest, { createdAt, ...alert }] = await accepted(chaos.call('GET', '/admin/broadcasts'))
    assert.deepEqual([newest.sender, alert], ['bmo', { id: broadcastId, sender: 'r2', ...body }])
    const { adminPublicKey } = (await accepted(relay.call('GET', '/admin/keys'))).find(({ agent }) => agent === 'r2')
    assert.ok(PublicKey.parse(adminPublicKey).verifies(alert.payload, alert.signature))
    assert.deepEqual(await accepted(chaos.call('GET', '/admin/broadcasts?type=security-alert')), [
      { ...alert, createdAt },
    ])
    assert.deepEqual(await accepted(chaos.call('GET', '/admin/broadcasts?limit=1')), [newest])
    await refused(chaos.call('GET', '/admin/broadcasts?limit=-1'), 400, 'invalid')
  })

  it('may repeat a broadcast, but not under another type, nor send an unknown type or a large one', async () => {
    for (let times = 0; times < 2; times++) await accepted(broadcast(bmo, 'update', { n: 1 }), 201)
    await refused(broadcast(bmo, 'security-alert', { n: 1 }), 409, 'relabelled')
    await refused(broadcast(bmo, 'gossip', {}), 400, 'invalid')
    await refused(broadcast(bmo, 'update', { text: 'x'.repeat(8192) }), 400, 'invalid')
  })

  it('revoke at once and for good, and tell everyone (scenario 7)', async () => {
    await relay.befriend(chaos, bmo)
    await accepted(chaos.call('POST', '/contacts/request', { to: 'r2' }), 201)
    for (let times = 0; times < 2; times++) {
      const answer = await accepted(bmo.call('POST', '/registry/agents/chaos/revoke'))
      assert.deepEqual(answer, { ok: true, agent: { name: 'chaos', status: 'revoked' } })
    }
    for (const path of ['/contacts', '/presence/bmo', '/admin/broadcasts', '/relay/inbox/chaos']) {
      await refused(chaos.call('GET', path), 403, 'revoked')
    }
    assert.deepEqual(await accepted(bmo.call('GET', '/contacts')), [])
    assert.deepEqual(await accepted(r2.call('GET', '/contacts/pending')), [])
    await refused(r2.call('POST', '/contacts/chaos/accept'), 404, 'not_found')
    await refused(r2.call('GET', '/presence/chaos'), 404, 'not_found')
    await accepted(bmo.call('DELETE', '/contacts/chaos'))

    const [notice, ...more] = await accepted(r2.call('GET', '/admin/broadcasts?type=revocation'))
    const { revokedAgent, reason } = JSON.parse(notice.payload)
    assert.deepEqual([revokedAgent, reason, notice.signature, more], ['chaos', 'admin_revocation', '', []])
    await refused(r2.call('POST', '/registry/agents/chaos/approve'), 409, 'revoked')
    await refusal(relay.operator.addAdmin('chaos', PrivateKey.generate().publicKey.text), 'ERR_INVALID_PARAMS', /final/)
    assert.equal((await accepted(relay.call('GET', '/registry/agents/chaos'))).status, 'revoked')
  })

  it('may sign the notice of a revocation, and lose their key with their own', async () => {
    const revoke = (notice) => bmo.call('POST', '/registry/agents/r2/revoke', notice)
    await refused(revoke(signed(bmo.key, { revokedAgent: 'r2' })), 400, 'admin_key')
    await refused(revoke(signed(bmo.adminKey, { revokedAgent: 'chaos' })), 400, 'invalid')
    await accepted(r2.call('GET', '/admin/pending'))
    const notice = signed(bmo.adminKey, { revokedAgent: 'r2' })
    await accepted(revoke(notice))
    const [{ type, payload, signature }] = await accepted(chaos.call('GET', '/admin/broadcasts'))
    assert.deepEqual({ type, payload, signature }, { type: 'revocation', ...notice })
    assert.deepEqual(relay.status().admins, ['bmo'])
  })

  it('countersign with the admin key where the operator demands it', async () => {
    const approve = (adminKey) => caller(relay.url, { ...bmo, adminKey }).call('POST', '/registry/agents/chaos/approve')
    await refused(approve(r2.adminKey), 403, 'admin_key')
    await relay.restart({ requireAdminKey: true })
    await refused(approve(undefined), 403, 'admin_key')
    await accepted(approve(bmo.adminKey))
    await accepted(broadcast(caller(relay.url, bmo), 'update', {}), 201)
    // Everyone has seen that payload and its signature, so they prove nothing about who sends them again.
    await refused(broadcast(bmo, 'update', {}), 403, 'admin_key')
  })

  it('take their broadcasts with them when their key goes, but for the notices of revocations', async () => {
    const listed = async () => (await accepted(bmo.call('GET', '/admin/broadcasts'))).map(({ type }) => type)
    await accepted(broadcast(bmo, 'update', {}), 201)
    await accepted(broadcast(r2, 'security-alert', {}), 201)
    await accepted(r2.call('POST', '/registry/agents/chaos/revoke'))
    await relay.operator.removeAdmin('r2')
    assert.deepEqual(await listed(), ['revocation', 'update'])
    await relay.operator.addAdmin('bmo', PrivateKey.generate().publicKey.text)
    assert.deepEqual(await listed(), ['revocation'])
  })

  describe('see a checklist for each pending agent', () => {
    const checklists = async () =>
      Object.fromEntries(
        (await accepted(bmo.call('GET', '/admin/pending'))).map(({ name, checklist }) => [
          name,
          Object.fromEntries(checklist.map(({ check, passed, detail }) => [check, `${passed}: ${detail}`])),
        ]),
      )

    it('with lookalike names, shared emails and bursts from one address', async () => {
      const endpoint = await startEndpoint()
      await relay.restart({ allowInternal: ['127.0.0.1'] })
      await relay.register('atlas', { endpoint: `${endpoint.url}/inbox` })
      assert.deepEqual(endpoint.asked, [], 'a stranger cannot make the relay call out')
      const { atlas } = await checklists()
      const verdicts = Object.entries(atlas).map(([check, finding]) => `${check} ${finding.split(':')[0]}`)
      assert.deepEqual(verdicts, [
        'email-domain true',
        'endpoint true',
        'username null',
        'duplicate-email true',
        'source true',
      ])

      await relay.register('bm0', { ownerEmail: 'R2+more@example.com', endpoint: `${endpoint.url}/broken` })
      await relay.register('the-admin')
      const { bm0, 'the-admin': official } = await checklists()
      assert.match(bm0.username, /^false: .*bmo \(active\)/)
      assert.match(bm0['duplicate-email'], /^false: .*r2 \(active\)/)
      assert.match(bm0.source, /^false: .*127\.0\.0\.1.*atlas \(pending\)/)
      assert.match(bm0.endpoint, /^false: .*502/)
      assert.match(`${official.username} ${official.endpoint}`, /^false: .* false: It has none/)
      assert.deepEqual(endpoint.asked, ['/inbox', '/broken'])
    })

    it('for which no internal address is tried unless the operator allows it', async () => {
      const endpoint = await startEndpoint()
      await relay.register('atlas', { endpoint: endpoint.url })
      await relay.register('named', { endpoint: endpoint.url.replace('127.0.0.1', 'localhost') })
      const { atlas, named } = await checklists()
      for (const each of [atlas, named]) assert.match(each.endpoint, /^false: .*internal address/)
      assert.deepEqual(endpoint.asked, [])
    })
  })
})
