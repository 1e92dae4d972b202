import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { PrivateKey, PublicKey } from 'maepd/cc4me'
import { MINUTE } from '../../../dist/wire/limits.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { deliver, inboxOf, startNode } from '../../support/nodes.js'
import { auditOf, contactOf } from '../../support/observing.js'
import { eventually, refusal } from '../../support/waiting.js'
import {
  after,
  asMember,
  editedRelay,
  envelopeFor,
  payloadsOf,
  startAgent,
  startMember,
  startServer,
  startWorld,
} from './agents.js'
import { loopbackCertificate } from './certificates.js'
import { request } from './relays.js'

/** A node, and a plain agent that is its contact. */
async function nodeAndAgent({ relay, agent: agentOptions, ...options } = {}) {
  relay ??= await startWorld()
  const node = await startMember(relay, 'bmo', options)
  const atlas = await startAgent(relay, 'atlas', agentOptions)
  await atlas.requestContact('bmo', 'Hey!')
  await node.cc4me('accept', { username: 'atlas' })
  return { relay, node, atlas }
}

function privateFile(content) {
  const path = join(temporaryFolder(), 'secret')
  writeFileSync(path, content, { mode: 0o600 })
  return path
}

const shown = (messages) => messages.map((each) => [each.from_name, each.via, each.security, each.body])
const namesOf = async (node) => (await node.request('contacts.list')).contacts.map(({ name }) => name)
const setbackOf = (node, { msg_id: id }) => eventually(async () => (await node.receipt(id)).attempts.at(-1)?.details)

describe('the CC4Me adapter', () => {
  it('is not loaded until it is used, and says how to begin', async () => {
    const node = asMember(await startNode({ listen: [] }))
    assert.deepEqual(await node.cc4me('status'), { standing: 'unregistered' })
    assert.deepEqual((await node.status()).adapters, [])
    await refusal(node.request('contacts.add', { url: 'cc4me:atlas', name: 'a' }), 'ERR_CONFIG', /cc4me register/)
    const relay = await startWorld()
    await relay.enrol('taken')
    const register = (params) => node.cc4me('register', { relay: relay.url, email: 'a@example.com', ...params })
    await refusal(register({ username: 'taken' }), 'ERR_INVALID_PARAMS', /Another key/)
    await refusal(register({ username: 'Bmo' }), 'ERR_INVALID_PARAMS', /lowercase/)
    await refusal(register({ username: 'bmo', listen: new URL(relay.url).host }), 'ERR_LISTEN', /in use/)
    assert.deepEqual(await node.cc4me('status'), { standing: 'unregistered' })
  })

  it('exchanges messages with a plain agent, and takes a repeat once, across a restart', async () => {
    const { relay, node, atlas } = await nodeAndAgent()
    const receipt = await deliver(node, 'cc4me:atlas', { text: 'out', ratio: 0.5 })
    assert.deepEqual([receipt.final, atlas.heard.message[0].messageId], [true, receipt.msg_id])
    assert.deepEqual(payloadsOf(atlas), [{ text: 'out', ratio: 0.5 }])
    const { messageId } = await atlas.send('bmo', { text: 'in' })
    assert.equal((await node.status()).inbox, 1)
    const failed = await node.wait((await node.send('atlas', 'bare')).msg_id)
    assert.match(failed.error.data.details, /JSON object/)

    await relay.stop()
    const again = await node.restart()
    assert.equal(await atlas.sendOnce('bmo', { text: 'in' }, { messageId }), 'delivered')
    await deliver(again, 'atlas', { text: 'with no relay' })
    assert.deepEqual(shown(await inboxOf(again)), [['atlas', 'cc4me', 'static-key', { text: 'in' }]])
  })

  it('answers no 2xx for what the inbox cannot take', async () => {
    const { relay, node, atlas } = await nodeAndAgent({ config: { inbox_max_messages: 1 } })
    assert.match((await atlas.send('bmo', { text: 'x'.repeat(300_000) })).error, /413/)
    await atlas.send('bmo', { n: 1 })
    assert.match((await atlas.send('bmo', { n: 2 })).error, /429/)
    await node.request('inbox.ack', { msg_ids: [(await inboxOf(node))[0].msg_id] })
    await after(relay.clock, 10_000, async () => (await inboxOf(node))[0]?.body.n === 2)
  })

  it("retries by the node's outbox alone, past the agent's hour and a restart", async () => {
    const { relay, node, atlas } = await nodeAndAgent()
    await atlas.stop()
    const sent = await node.send('atlas', { text: 'patient' })
    assert.match(await setbackOf(node, sent), /connection refused/)
    await node.close()
    relay.clock.skip(120 * MINUTE)
    const again = asMember(await node.restart())
    await eventually(async () => /offline/.test(await setbackOf(again, sent)))
    const diagnosis = async () => JSON.stringify(await again.request('node.diagnose', { peer: 'atlas' }))
    assert.match(await diagnosis(), /atlas is offline/)
    await atlas.start()
    await again.cc4me('status')
    assert.equal((await again.wait(sent.msg_id)).state, 'delivered')
    assert.match(await diagnosis(), /shows atlas online/)
    assert.deepEqual(payloadsOf(atlas), [{ text: 'patient' }])
  })

  it('asks for the contact that is added by URL, and holds its mail until it accepts', async () => {
    const relay = await startWorld()
    const [node, atlas] = [await startMember(relay, 'bmo'), await startAgent(relay, 'atlas')]
    const add = (url, name) => node.request('contacts.add', { url, name })
    await refusal(add('cc4me:nobody', 'x'), 'ERR_NOT_FOUND')
    await refusal(add('cc4me://atlas', 'x'), 'ERR_INVALID_PARAMS', /cc4me:USERNAME/)
    await add('cc4me:atlas', 'reviewer')
    const sent = await node.send('reviewer', { text: 'early' })
    assert.match(await setbackOf(node, sent), /has not accepted/)
    await atlas.acceptContact('bmo')
    await node.cc4me('status')
    assert.equal((await node.wait(sent.msg_id)).state, 'delivered')
    await add('cc4me:atlas', 'renamed')
    assert.deepEqual(await namesOf(node), ['renamed'])
  })

  it('can write to an agent as soon as that has accepted, and forget one that has not', async () => {
    const relay = await startWorld()
    const [node, atlas] = [await startMember(relay, 'bmo'), await startAgent(relay, 'atlas')]
    await relay.enrol('mute')
    for (const username of ['atlas', 'mute']) await node.cc4me('request', { username })
    await atlas.acceptContact('bmo')
    await deliver(node, 'cc4me:atlas', { text: 'before any poll' })
    await node.cc4me('remove', { username: 'mute' })
    assert.deepEqual(await namesOf(node), ['atlas'])
  })

  it('ends a contact on the node when the relay does, and on the relay when the operator does', async () => {
    const { node, atlas } = await nodeAndAgent()
    await atlas.stop()
    const { msg_id: waiting } = await node.send('atlas', {})
    await atlas.removeContact('bmo')
    await node.cc4me('status')
    assert.equal((await node.wait(waiting)).state, 'failed')
    assert.deepEqual(await namesOf(node), [])

    await atlas.start()
    for (const method of ['contacts.remove', 'contacts.revoke']) {
      await atlas.requestContact('bmo')
      await node.cc4me('accept', { username: 'cc4me:atlas' })
      await node.request(method, { peer: 'atlas' })
      await eventually(async () => (await atlas.getContacts()).length === 0)
      await eventually(async () => (await node.cc4me('contacts')).contacts.length === 0)
    }
    await atlas.requestContact('bmo')
    await refusal(node.cc4me('accept', { username: 'atlas' }), 'ERR_CONTACT_REVOKED')
  })

  it('raises alerts for requests, broadcasts and a changed key, which holds mail until it is trusted', async () => {
    const relay = await editedRelay(await startWorld())
    const { node, atlas } = await nodeAndAgent({ relay })
    await (await relay.enrol('chaos')).call('POST', '/contacts/request', { to: 'bmo', greeting: 'let me in' })
    await node.cc4me('admin.broadcast', { type: 'maintenance', payload: { message: 'at noon' } })
    const other = { name: 'atlas', key: PrivateKey.generate() }
    relay.edits['/contacts'] = ([each]) => [{ ...each, publicKey: other.key.publicKey.text }]
    const status = await node.cc4me('status')
    const alerts = { 'contact-request': /let me in/, broadcast: /at noon/, 'key-changed': /cc4me trust atlas/ }
    for (const [action, details] of Object.entries(alerts))
      await eventually(async () => (await auditOf(node, `cc4me.${action}`)).some((each) => details.test(each.details)))
    assert.match(await setbackOf(node, await node.send('atlas', {})), /key of atlas has changed/)
    assert.deepEqual(atlas.heard.message, [])

    await node.cc4me('trust', { username: 'atlas', public_key: other.key.publicKey.text })
    const self = { name: 'bmo', key: { publicKey: PublicKey.parse(status.public_key) } }
    assert.equal((await request(status.endpoint, 'POST', '', envelopeFor(other, self, {}))).status, 200)
  })

  it('fails a message to an internal endpoint, and names the setting', async () => {
    const { node, atlas } = await nodeAndAgent({ config: { cc4me_allow_internal: [] } })
    const { error } = await node.wait((await node.send('atlas', {})).msg_id)
    assert.match(error.data.details, /127.0.0.1 is an internal address.*cc4me_allow_internal/)
    assert.deepEqual(atlas.heard.message, [])
  })

  it('claims no security for mail by the LAN or by v1', async () => {
    const [relay, host] = [await startWorld(), await startServer()]
    await relay.enrol('old')
    const config = {
      cc4me_v1_peers: ['r2d2', 'old'],
      cc4me_lan_peers: { near: `127.0.0.1:${host.port}` },
      cc4me_lan_listen: '127.0.0.1:0',
      cc4me_lan_secret_file: privateFile('\uFEFFsecret\r\n'),
    }
    const node = await startMember(relay, 'bmo', { config })
    const r2d2 = await startAgent(relay, 'r2d2', { v1Peers: ['bmo'] })
    await r2d2.send('bmo', { text: 'by v1' })
    const { lan } = await node.cc4me('status')
    const message = { from: 'near', type: 'text', text: 'by LAN', messageId: 'm', timestamp: 't' }
    await request(lan, 'POST', '/agent/message', message, { Authorization: 'Bearer secret' })
    assert.deepEqual(shown(await inboxOf(node)), [
      ['r2d2', 'cc4me', 'none', { type: 'text', text: 'by v1' }],
      ['near', 'cc4me', 'none', { type: 'text', text: 'by LAN' }],
    ])
    await deliver(node, 'cc4me:near', { text: 'back' })
    assert.equal(JSON.parse(host.requests[0].body).text, 'back')
    assert.equal((await node.wait((await node.send('old', { text: 'back' })).msg_id)).state, 'stored')
  })

  it('takes over an existing agent by its key, moves its inbox, and leaves', async () => {
    const relay = await startWorld()
    const { cert, files } = loopbackCertificate()
    const [bmo, atlas] = [await relay.enrol('bmo'), await startAgent(relay, 'atlas', { ca: cert })]
    await bmo.call('POST', '/contacts/request', { to: 'atlas' })
    await atlas.acceptContact('bmo')
    const config = { cc4me_tls_cert_file: files.certificateFile, cc4me_tls_key_file: files.keyFile }
    const node = asMember(await startNode({ listen: [], clock: relay.clock, config }))
    const application = { username: 'bmo', relay: `${relay.url}/`, email: 'bmo@example.com' }
    const keyFile = privateFile(bmo.key.toPkcs8().toString('base64'))
    const status = await node.cc4me('register', { ...application, key_file: keyFile })
    assert.deepEqual([status.standing, relay.mails], ['active', []])
    assert.match(status.endpoint, /^https:/)
    await refusal(node.cc4me('register', { ...application, username: 'twin' }), 'ERR_INVALID_PARAMS', /leave/)

    await refusal(node.cc4me('move', { endpoint: 'nowhere', listen: '127.0.0.1:0' }), 'ERR_CONFIG', /endpoint/)
    await node.cc4me('move', { endpoint: `${status.listen}/agent/p2p`, listen: new URL(status.listen).host })
    await node.cc4me('status')
    const { messageId } = await atlas.send('bmo', { text: 'moved' })
    assert.equal(atlas.getDeliveryReport(messageId).endpoint, `${status.listen}/agent/p2p`)
    assert.equal((await contactOf(node, 'cc4me:atlas')).name, 'atlas')
    assert.equal((await inboxOf(node)).length, 1)

    await node.cc4me('leave')
    assert.deepEqual(await namesOf(node), [])
    assert.deepEqual((await (await node.restart()).status()).adapters, [])
  })

  it('sends no MAEP packet to an agent that only has the name on the card', async () => {
    const { node, atlas } = await nodeAndAgent()
    const elsewhere = await startMember(await startWorld(), 'atlas')
    await node.importCard(await elsewhere.exportCard(), { name: 'far' })
    assert.match(await setbackOf(node, await node.send('far', 'hello')), /another agent/)
    assert.deepEqual(atlas.heard.message, [])
  })

  it('does not take back an agent that the operator removed before it accepted', async () => {
    const relay = await startWorld()
    const [node, atlas] = [await startMember(relay, 'bmo'), await relay.enrol('atlas')]
    await node.request('contacts.add', { url: 'cc4me:atlas', name: 'reviewer' })
    await relay.enrol('other')
    // A request first waits for the contacts to be compared.
    await node.cc4me('request', { username: 'other' })
    await node.request('contacts.remove', { peer: 'reviewer' })
    await refusal(node.cc4me('request', { username: 'nobody' }), 'ERR_NOT_FOUND')
    await atlas.call('POST', '/contacts/bmo/accept')
    await node.cc4me('status')
    assert.deepEqual(await namesOf(node), ['other'])
  })

  it('gives up its bare name to the same peer, once that is paired over MAEP', async () => {
    const relay = await startWorld()
    const [bmo, atlas] = [await startMember(relay, 'bmo'), await startMember(relay, 'atlas')]
    await bmo.cc4me('request', { username: 'atlas' })
    await atlas.cc4me('accept', { username: 'bmo' })
    await atlas.join((await bmo.invite({ name: 'atlas' })).token, { name: 'bmo' })
    assert.deepEqual((await namesOf(bmo)).sort(), ['atlas', 'atlas@cc4me'])
    await deliver(bmo, 'atlas', { n: 1 })
    await deliver(bmo, 'cc4me:atlas', { n: 2 })
    assert.deepEqual(shown(await inboxOf(atlas)), [
      ['bmo', 'cc4me', 'ratchet', { n: 1 }],
      ['bmo@cc4me', 'cc4me', 'static-key', { n: 2 }],
    ])
  })
})
