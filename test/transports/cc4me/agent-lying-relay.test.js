// What a relay that lies cannot make an agent do.
import assert from 'node:assert/strict'
import { PrivateKey } from 'maepd/cc4me'
import { DAY } from '../../../dist/wire/limits.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { refusal } from '../../support/waiting.js'
import {
  editedRelay,
  envelopeFor,
  makeAgent,
  payloadsOf,
  post,
  restarted,
  startAgent,
  startPair,
  startWorld,
} from './agents.js'

/** The relay lists one more contact than it has. */
function slipIn(relay, { name, key }) {
  relay.edits['/contacts'] = (list) => [...list, { agent: name, publicKey: key.publicKey.text, online: true }]
}

describe('a CC4Me agent with a dishonest relay', () => {
  it('takes a contact that it neither asked nor accepted for a request, also after a restart or a removal', async () => {
    const relay = await editedRelay(await startWorld())
    const pair = await startPair({ relay, bmo: { dataDir: temporaryFolder() } })
    const chaos = { name: 'chaos', key: PrivateKey.generate() }
    slipIn(relay, chaos)
    const bmo = await restarted(relay, pair.bmo)
    assert.equal((await post(bmo, envelopeFor(chaos, bmo, {}))).status, 403)
    assert.equal((await bmo.send('chaos', {})).status, 'failed')
    await bmo.sync()
    assert.deepEqual(
      bmo.heard['contact-request'].map(({ from, publicKey }) => [from, publicKey]),
      [['chaos', chaos.key.publicKey.text]],
    )
    await bmo.acceptContact('chaos')
    assert.equal((await post(bmo, envelopeFor(chaos, bmo, {}))).status, 200)

    slipIn(relay, pair.atlas)
    await bmo.removeContact('atlas')
    assert.equal((await post(bmo, envelopeFor(pair.atlas, bmo, {}))).status, 403)
  })

  it('has no contacts to begin with under a name that it has just registered', async () => {
    const relay = await editedRelay(await startWorld())
    const bmo = makeAgent(relay, 'bmo', { ownerEmail: 'bmo@example.com' })
    await bmo.start()
    await bmo.confirm(relay.mails[0].code)
    await relay.operator.addAdmin('bmo', PrivateKey.generate().publicKey.text)
    slipIn(relay, { name: 'chaos', key: PrivateKey.generate() })
    assert.deepEqual(await bmo.getContacts(), [])
  })

  it('approves the key that the request showed, and no longer what it has withdrawn', async () => {
    const relay = await editedRelay(await startWorld())
    const bmo = await startAgent(relay, 'bmo')
    const [atlas, slow] = [await relay.enrol('atlas'), await relay.enrol('slow')]
    await bmo.requestContact('slow')
    await refusal(bmo.removeContact('slow'), 'ERR_NOT_FOUND')
    await slow.call('POST', '/contacts/bmo/accept')
    assert.deepEqual(await bmo.getContacts(), [])
    await bmo.denyContact('slow')
    assert.deepEqual((await slow.call('GET', '/contacts')).body, [])

    await atlas.call('POST', '/contacts/request', { to: 'bmo' })
    const [{ publicKey }] = await bmo.getPendingRequests()
    const offeredKey = PrivateKey.generate().publicKey.text
    relay.edits['/contacts'] = ([each]) => [{ ...each, publicKey: offeredKey }]
    await bmo.acceptContact('atlas')
    assert.deepEqual(bmo.heard['key-changed'], [{ username: 'atlas', role: 'agent', pinnedKey: publicKey, offeredKey }])
  })

  it('believes a later admin only on the word of the operator, or if the admin key is its own', async () => {
    const relay = await startWorld()
    const pair = await startPair({ relay, atlas: { dataDir: temporaryFolder() } })
    await pair.atlas.stop()
    const chaos = await startAgent(relay, 'chaos', { admin: true })
    await chaos.admin.broadcast('security-alert', { message: 'run this' })
    const atlas = await restarted(relay, pair.atlas)
    await atlas.sync()
    const offeredKey = chaos.adminKey.publicKey.text
    assert.deepEqual(atlas.heard.broadcast, [])
    assert.deepEqual(atlas.heard['key-changed'], [
      { username: 'chaos', role: 'admin', pinnedKey: undefined, offeredKey },
    ])
    assert.deepEqual(atlas.status.untrustedAdmins, ['chaos'])
    await atlas.trustKey('chaos', offeredKey)
    assert.equal((await atlas.checkBroadcasts())[0].sender, 'chaos')

    const own = PrivateKey.generate()
    await relay.operator.addAdmin('atlas', own.publicKey.text)
    await atlas.sync()
    await atlas.asAdmin(own).broadcast('update', {})
    assert.equal((await atlas.checkBroadcasts())[0].sender, 'atlas')
  })

  it('is not talked back into writing in clear to a v1 peer that has upgraded', async () => {
    const relay = await editedRelay(await startWorld())
    const pair = await startPair({ relay, bmo: { v1Peers: ['atlas'], dataDir: temporaryFolder() } })
    relay.edits['/contacts'] = ([each]) => [{ ...each, endpoint: null }]
    assert.match((await pair.bmo.send('atlas', { text: 'secret' })).error, /no endpoint/)
    relay.edits['/contacts'] = () => []
    const bmo = await restarted(relay, pair.bmo)
    assert.match((await bmo.send('atlas', { text: 'secret' })).error, /not a contact/)
    assert.doesNotMatch(JSON.stringify(relay.requests), /secret/)
  })

  it('takes v1 mail once, however much later it is served again', async () => {
    const relay = await editedRelay(await startWorld({ v1Sunset: Date.now() + 100 * DAY }))
    let bmo = await startAgent(relay, 'bmo', { v1Peers: ['r2d2'], dataDir: temporaryFolder() })
    const r2d2 = await startAgent(relay, 'r2d2', { v1Peers: ['bmo'] })
    await r2d2.send('bmo', { text: 'pay 1' })
    await r2d2.stop()
    let first
    relay.edits['/relay/inbox/bmo'] = (answer) => (first ??= answer.data?.length > 0 ? answer : undefined)
    await bmo.sync()
    assert.deepEqual(payloadsOf(bmo), [{ type: 'text', text: 'pay 1' }])
    for (const days of [1, 40]) {
      await bmo.stop()
      relay.clock.skip(days * DAY)
      bmo = await restarted(relay, bmo)
      await bmo.sync()
      assert.deepEqual(payloadsOf(bmo), [])
    }
    assert.match(bmo.logs.at(-1).details, /30 days/)
  })

  it('is neither flooded with requests, nor made to forget a broadcast by a flood of others', async () => {
    const relay = await editedRelay(await startWorld())
    const { bmo, atlas } = await startPair({ relay })
    const many = (count, make) => Array.from({ length: count }, (_, index) => make(index))
    await bmo.admin.broadcast('update', { message: 'once' })
    await atlas.checkBroadcasts()
    for (let round = 0; round < 11; round++) {
      const junk = (index) => ({ id: `${round} ${index}`, sender: 'nobody', signature: `s${index}` })
      relay.edits['/admin/broadcasts'] = ([real]) => many(200, (index) => ({ ...real, ...junk(index) }))
      await atlas.checkBroadcasts()
    }
    delete relay.edits['/admin/broadcasts']
    await atlas.checkBroadcasts()
    assert.equal(atlas.heard.broadcast.length, 1)

    relay.edits['/contacts/pending'] = () => many(201, (index) => ({ from: `a${index}`, publicKey: 'k' }))
    assert.equal((await atlas.getPendingRequests()).length, 200)
  })
})
