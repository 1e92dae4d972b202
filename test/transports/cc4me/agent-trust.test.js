import assert from 'node:assert/strict'
import { readdirSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PrivateKey } from 'maepd/cc4me'
import { MINUTE } from '../../../dist/wire/limits.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { eventually, refusal } from '../../support/waiting.js'
import {
  after,
  editedRelay,
  envelopeFor,
  makeAgent,
  payloadsOf,
  post,
  restarted,
  startAgent,
  startPair,
  startWorld,
  statusesOf,
} from './agents.js'

describe('a CC4Me agent and its relay', () => {
  it('goes on by its cache while the relay is down, across a restart too', async () => {
    const { relay, clock, bmo, atlas } = await startPair({ bmo: { dataDir: temporaryFolder() } })
    await relay.stop()
    assert.equal((await bmo.send('atlas', { n: 1 })).status, 'delivered')
    assert.equal((await bmo.checkPresence('atlas')).online, true)
    clock.skip(11 * MINUTE)
    assert.equal((await bmo.checkPresence('atlas')).online, false)
    const again = await restarted(relay, bmo)
    assert.match(again.status.problem, /connection refused/)
    assert.equal((await again.getContacts()).length, 1)
    assert.equal((await again.send('atlas', { n: 2 })).status, 'delivered')
    assert.deepEqual(payloadsOf(atlas), [{ n: 1 }, { n: 2 }])
    await relay.restart()
    await after(clock, 15_000, () => again.status.standing === 'active')
  })

  it('makes a damaged cache anew', async () => {
    const dataDir = temporaryFolder()
    let { relay, bmo } = await startPair({ bmo: { dataDir } })
    for (const damage of ['{"torn', '[{"name":"atlas","key":"x"}]']) {
      await bmo.stop()
      for (const file of readdirSync(dataDir)) writeFileSync(join(dataDir, file), damage)
      bmo = await restarted(relay, bmo)
      assert.match(bmo.logs[0].message, /damaged/)
      assert.equal((await bmo.send('atlas', {})).status, 'delivered')
    }
    assert.deepEqual((await restarted(relay, bmo)).logs, [])
  })

  it('stays online by heartbeats, and is offline without them', async () => {
    const { clock, bmo, atlas } = await startPair()
    const { lastSeen } = await bmo.checkPresence('atlas')
    clock.skip(5 * MINUTE)
    await eventually(async () => (await bmo.checkPresence('atlas')).lastSeen > lastSeen)
    await atlas.stop()
    clock.skip(11 * MINUTE)
    await bmo.sync()
    assert.deepEqual(
      (await bmo.checkPresences(['atlas', 'bmo', 'nobody'])).map(({ online }) => online),
      [false, true, false],
    )
  })

  it('says so when another key holds its name', async () => {
    const relay = await startWorld()
    await relay.enrol('bmo')
    const twin = makeAgent(relay, 'bmo')
    await refusal(twin.register('bmo@example.com'), 'ERR_INVALID_PARAMS', /Another key holds the name/)
    await twin.start()
    assert.match(twin.status.problem, /Another key/)
    assert.deepEqual(relay.mails, [])
  })

  it('pins a key, warns once of another, and lets nothing pass until that is trusted', async () => {
    const relay = await editedRelay(await startWorld())
    const pair = await startPair({ relay, bmo: { dataDir: temporaryFolder() } })
    const { atlas } = pair
    const other = { name: 'atlas', key: PrivateKey.generate() }
    const [pinnedKey, offeredKey] = [atlas.status.publicKey, other.key.publicKey.text]
    // Dropping the contact for a while does not clear the pin, and nor does a restart.
    relay.edits['/contacts'] = () => []
    await pair.bmo.getContacts()
    const bmo = await restarted(relay, pair.bmo)
    relay.edits['/contacts'] = (list) =>
      list.map((each) => (each.agent === 'atlas' ? { ...each, publicKey: offeredKey } : each))
    const sent = await bmo.send('atlas', { text: 'secret' })
    assert.match(sent.error, /key of atlas has changed/)
    assert.equal((await post(bmo, envelopeFor(other, bmo, {}))).status, 403)
    await bmo.sync()
    assert.deepEqual(bmo.heard['key-changed'], [{ username: 'atlas', role: 'agent', pinnedKey, offeredKey }])

    const lie = relay.edits['/contacts']
    delete relay.edits['/contacts']
    await after(relay.clock, 10_000, () => statusesOf(bmo, sent).includes('delivered'))
    relay.edits['/contacts'] = lie
    await bmo.getContacts()
    await refusal(bmo.trustKey('atlas', PrivateKey.generate().publicKey.text), 'ERR_PEER_ID_MISMATCH')
    await bmo.trustKey('atlas', offeredKey)
    assert.equal((await post(bmo, envelopeFor(other, bmo, {}, { now: relay.clock.now() }))).status, 200)
  })

  it('takes no broadcast that the relay has forged, retyped or replayed', async () => {
    const relay = await editedRelay(await startWorld())
    const { bmo, atlas } = await startPair({ relay, atlas: { dataDir: temporaryFolder() } })
    await bmo.admin.broadcast('update', { message: 'real' })
    const forger = PrivateKey.generate()
    const forged = { payload: '{"message":"forged"}', signature: forger.sign('{"message":"forged"}') }
    const shown = async (agent, edit) => {
      relay.edits['/admin/broadcasts'] = ([real]) => edit(real)
      return (await agent.checkBroadcasts()).map(({ payload }) => payload.message)
    }
    assert.deepEqual(await shown(atlas, (real) => [{ ...real, type: 'security-alert' }]), [])
    assert.deepEqual(await shown(atlas, (real) => [{ ...real, ...forged }]), [])
    relay.edits['/admin/keys'] = ([key]) => [{ ...key, adminPublicKey: forger.publicKey.text }]
    assert.deepEqual(await shown(atlas, (real) => [{ ...real, ...forged }]), [])
    assert.equal(atlas.heard['key-changed'][0].role, 'admin')
    delete relay.edits['/admin/keys']
    assert.deepEqual(await shown(atlas, (real) => [{ ...real, id: 'twin' }, real]), ['real'])
    const again = await restarted(relay, atlas)
    assert.deepEqual(await shown(again, (real) => [{ ...real, id: 'later' }]), [])
    assert.deepEqual(again.heard.broadcast, [])
  })

  it('makes up for what the original relay leaves out, and leaves in', async () => {
    const relay = await editedRelay(await startWorld())
    let everListed = []
    const bmo = await startAgent(relay, 'bmo', { admin: true, hears: ['message', 'broadcast', 'revoked'] })
    const chaos = await startAgent(relay, 'chaos')
    await chaos.requestContact('bmo')
    relay.edits['/contacts/pending'] = (list) =>
      list.map(({ from, greeting, createdAt }) => ({ from, greeting, createdAt }))
    assert.deepEqual(await bmo.getPendingRequests(), [
      { from: 'chaos', greeting: '', publicKey: chaos.status.publicKey, ownerEmail: 'chaos@example.com' },
    ])
    await chaos.stop()
    relay.edits['/contacts'] = (list) =>
      (everListed = list.length > 0 ? list : everListed).map((each) => ({ ...each, online: undefined }))
    await bmo.acceptContact('chaos')
    assert.equal(bmo.getCachedContact('chaos').online, true)

    const hint = (name) => ({ id: name, signature: '', payload: JSON.stringify({ revokedAgent: name }) })
    relay.edits['/admin/broadcasts'] = ([real]) => real && ['bmo', 'chaos'].map((name) => ({ ...real, ...hint(name) }))
    await bmo.admin.revokeAgent('chaos')
    assert.equal((await post(bmo, envelopeFor(chaos, bmo, {}))).status, 403)
    await bmo.sync()
    assert.deepEqual([bmo.heard.revoked, bmo.heard.broadcast], [[{ username: 'chaos' }], []])
  })
})
