import assert from 'node:assert/strict'
import { randomUUID } from 'node:crypto'
import { readFileSync } from 'node:fs'
import { PrivateKey } from 'maepd/cc4me'
import { signV1Poll, signV1Post } from '../../../dist/transports/cc4me/protocol/request-signing.js'
import { DAY, HOUR, MINUTE, SECOND } from '../../../dist/wire/limits.js'
import { filesOf } from '../../support/homes.js'
import { eventually, refusal } from '../../support/waiting.js'
import {
  after,
  editedRelay,
  envelopeFor,
  makeAgent,
  payloadsOf,
  post,
  startAgent,
  startPair,
  startWorld,
  statusesOf,
} from './agents.js'

/** An agent that speaks only the original v1. */
function onV1(relay, signer) {
  const signedPost = (path, fields) => {
    const body = JSON.stringify(fields)
    return relay.call('POST', path, body, signV1Post(signer, body))
  }
  return {
    send(to, text) {
      const stamp = { messageId: randomUUID(), nonce: randomUUID(), timestamp: new Date(relay.clock.now()) }
      return signedPost('/relay/send', { from: signer.name, to, type: 'text', text, ...stamp })
    },
    poll: async () =>
      (await relay.call('GET', `/relay/inbox/${signer.name}`, undefined, signV1Poll(signer, relay.clock.now()))).body,
  }
}

describe('the scenarios of CC4Me', () => {
  it('1: takes a new agent from its first start to its first message', async () => {
    const relay = await startWorld()
    const bmo = await startAgent(relay, 'bmo', { admin: true, autoApproveContacts: true })
    const atlas = makeAgent(relay, 'atlas', { ownerEmail: 'owner@example.org' })
    await atlas.start()
    assert.equal(atlas.status.standing, 'unregistered')
    const [{ to, code }] = relay.mails
    assert.equal(to, 'owner@example.org')
    await refusal(atlas.confirm(code === '000000' ? '000001' : '000000'), 'ERR_INVALID_PARAMS', /relay says/)
    assert.equal(await atlas.confirm(` ${code.slice(0, 3)} ${code.slice(3)}\n`), 'pending')
    await refusal(atlas.requestContact('bmo'), 'ERR_UNAUTHORIZED')

    const [applicant] = await bmo.admin.getPendingAgents()
    assert.equal(applicant.name, 'atlas')
    assert.equal(applicant.checklist.find(({ check }) => check === 'endpoint').passed, true)
    await bmo.admin.approveAgent('atlas')
    await after(relay.clock, 15 * SECOND, () => atlas.status.standing === 'active')
    await atlas.requestContact('bmo')
    await bmo.sync()
    assert.equal((await atlas.send('bmo', { text: 'first' })).status, 'delivered')
    assert.deepEqual(payloadsOf(bmo), [{ text: 'first' }])
  })

  it('2: makes a contact only when a person approves, and announces the request once', async () => {
    const relay = await startWorld()
    const [bmo, atlas] = [await startAgent(relay, 'bmo'), await startAgent(relay, 'atlas')]
    await atlas.requestContact('bmo', 'Hey! Atlas here.')
    await after(relay.clock, MINUTE, () => bmo.heard['contact-request'].length > 0)
    await bmo.sync()
    const { publicKey } = atlas.status
    assert.deepEqual(bmo.heard['contact-request'], [
      { from: 'atlas', greeting: 'Hey! Atlas here.', publicKey, ownerEmail: 'atlas@example.com' },
    ])
    const early = await atlas.send('bmo', { text: 'too early' })
    assert.deepEqual([early.status, early.error], ['failed', 'bmo is not a contact of atlas.'])

    await bmo.denyContact('atlas')
    assert.deepEqual(await bmo.getPendingRequests(), [])
    await atlas.requestContact('bmo')
    await bmo.acceptContact('atlas')
    assert.equal(bmo.getCachedContact('atlas').publicKey, publicKey)
    // atlas has not asked the relay since.
    assert.equal((await bmo.send('atlas', { text: 'welcome' })).status, 'delivered')
    assert.equal(atlas.getCachedContact('bmo').publicKey, bmo.status.publicKey)
  })

  it('3: sends a message that the relay neither carries nor stores', async () => {
    const relay = await editedRelay(await startWorld())
    const { bmo, atlas } = await startPair({ relay })
    const payload = { text: 'PR ready for review', more: [1.5, null, 'grüße 你好'] }
    const { status, messageId } = await bmo.send('atlas', payload)
    assert.equal(status, 'delivered')
    const [{ timestamp, ...message }] = atlas.heard.message
    assert.deepEqual(message, { sender: 'bmo', messageId, payload, verified: true, via: 'direct' })
    assert.ok(Date.parse(timestamp) > 0)
    const { finalStatus, presenceCheck, endpoint, httpStatus, attempts } = bmo.getDeliveryReport(messageId)
    assert.deepEqual(
      [finalStatus, presenceCheck, endpoint, httpStatus, attempts.length],
      ['delivered', true, atlas.status.endpoint, 200, 1],
    )
    assert.equal((await bmo.checkPresence('atlas')).online, true)

    await relay.stop()
    const seenByRelay = JSON.stringify([relay.requests, relay.log]) + Object.values(filesOf(relay.folder)).join()
    for (const trace of [payload.text, messageId, 'ciphertext']) assert.ok(!seenByRelay.includes(trace), trace)
  })

  it('4: retries after 10, 30 and 90 s and on for an hour, then reports the end', async () => {
    const { clock, bmo, atlas } = await startPair({ bmo: { pollInterval: 30 * MINUTE } })
    await atlas.stop()
    clock.skip(11 * MINUTE)
    await bmo.sync()
    const sent = await bmo.send('atlas', { text: 'Hey!' })
    assert.deepEqual([sent.status, sent.error], ['queued', 'atlas is offline.'])
    const report = () => bmo.getDeliveryReport(sent.messageId)
    for (const gap of [10, 30, 90, 270, ...Array(10).fill(300)]) {
      const { length } = report().attempts
      clock.skip(gap * SECOND)
      await eventually(() => report().attempts.length > length && report().finalStatus === 'pending')
      const [before, last] = report().attempts.slice(-2)
      assert.ok(Date.parse(last.timestamp) - Date.parse(before.timestamp) >= gap * SECOND - before.durationMs - 5)
    }
    await after(clock, 200 * SECOND, () => report().finalStatus === 'expired')
    assert.ok(clock.now() - Date.parse(report().attempts[0].timestamp) >= HOUR - MINUTE)
    const { status, attempts } = bmo.heard['delivery-status'].at(-1)
    assert.deepEqual([status, attempts, report().retryCount], ['expired', 15, 14])
  })

  it('4: delivers, in order, when the recipient comes back within the hour', async () => {
    const { clock, bmo, atlas } = await startPair()
    await atlas.stop()
    const sent = [await bmo.send('atlas', { n: 1 }), await bmo.send('atlas', { n: 2 })]
    clock.skip(50 * MINUTE)
    await bmo.sync()
    await atlas.start()
    await bmo.sync()
    await clock.skipUntil(() => statusesOf(bmo, sent[1]).at(-1) === 'delivered')
    assert.deepEqual(payloadsOf(atlas), [{ n: 1 }, { n: 2 }])
    assert.deepEqual(statusesOf(bmo, sent[1]), ['pending', 'sending', 'delivered'])
  })

  it('5: loses nothing while one agent is on v1, and goes direct once it has upgraded', async () => {
    const relay = await startWorld()
    const signer = await relay.enrol('r2d2')
    const old = onV1(relay, signer)
    const bmo = await startAgent(relay, 'bmo', { v1Peers: ['r2d2'] })
    await bmo.stop()
    const texts = Array.from({ length: 52 }, (_, index) => `old ${index}`)
    for (const text of texts) assert.equal((await old.send('bmo', text)).status, 200)
    await bmo.start()
    await bmo.sync()
    assert.deepEqual(
      bmo.heard.message.map(({ sender, payload, via }) => [sender, payload, via]),
      texts.map((text) => ['r2d2', { type: 'text', text }, 'v1']),
    )

    assert.equal((await bmo.send('r2d2', { text: 'answer' })).status, 'stored')
    assert.match((await bmo.send('r2d2', { pr: 7 })).error, /only a "type" and a "text"/)
    const [{ payload, signature, text }] = await old.poll()
    assert.equal(text, 'answer')
    assert.ok(bmo.key.publicKey.verifies(payload, signature))

    const r2d2 = makeAgent(relay, 'r2d2', { privateKey: signer.key })
    await r2d2.start()
    await r2d2.requestContact('bmo')
    await bmo.acceptContact('r2d2')
    await r2d2.sync()
    assert.equal((await bmo.send('r2d2', { text: 'direct' })).status, 'delivered')
    relay.clock.skip(31 * DAY)
    await Promise.all([bmo.sync(), r2d2.sync()])
    assert.equal((await old.send('bmo', 'late')).status, 410)
    assert.equal((await bmo.send('r2d2', { text: 'after the sunset' })).status, 'delivered')
    assert.deepEqual(
      r2d2.heard.message.map(({ payload, via }) => `${via} ${payload.text}`),
      ['v1 answer', 'direct direct', 'direct after the sunset'],
    )
  })

  it("5: leaves a stranger's v1 mail on the relay, and takes none that is forged", async () => {
    const relay = await editedRelay(await startWorld())
    const bmo = await startAgent(relay, 'bmo', { v1Peers: ['r2d2'], hears: ['message', 'v1-refused'] })
    await onV1(relay, await relay.enrol('chaos')).send('bmo', 'spam')
    await onV1(relay, await relay.enrol('r2d2')).send('bmo', 'pay 1')
    const forge = (item) => ({ ...item, payload: item.payload.replace('pay 1', 'pay 9') })
    relay.edits['/relay/inbox/bmo'] = (answer) => ({ ...answer, data: answer.data.map(forge) })
    await bmo.sync()
    await bmo.sync()
    assert.deepEqual(
      bmo.heard['v1-refused'].map(({ from }) => from),
      ['chaos', 'r2d2'],
    )
    delete relay.edits['/relay/inbox/bmo']
    await bmo.sync()
    assert.deepEqual(payloadsOf(bmo), [{ type: 'text', text: 'pay 1' }])
    assert.equal((await onV1(relay, bmo).poll()).length, 1)
  })

  it('6: brings a verified broadcast to every agent, once', async () => {
    const relay = await startWorld()
    const bmo = await startAgent(relay, 'bmo', { admin: true })
    const agents = [bmo, await startAgent(relay, 'atlas')]
    const payload = { message: 'Update now', severity: 'high' }
    const { broadcastId: id } = await bmo.admin.broadcast('security-alert', payload)
    agents.push(await startAgent(relay, 'latecomer'))
    await after(relay.clock, MINUTE, () => agents.every(({ heard }) => heard.broadcast.length > 0))
    for (const agent of agents) {
      assert.deepEqual(await agent.checkBroadcasts(), [])
      assert.deepEqual(
        agent.heard.broadcast.map((each) => ({ ...each, createdAt: typeof each.createdAt })),
        [{ id, type: 'security-alert', payload, sender: 'bmo', verified: true, createdAt: 'string' }],
      )
    }
    await refusal(agents[1].asAdmin(PrivateKey.generate()).broadcast('update', {}), 'ERR_UNAUTHORIZED')
  })

  it('7: shuts a revoked agent out of the relay and of its contacts at once', async () => {
    const { relay, bmo, atlas } = await startPair({ atlas: { hears: ['message', 'broadcast', 'revoked'] } })
    const chaos = await startAgent(relay, 'chaos')
    await chaos.requestContact('atlas')
    await atlas.acceptContact('chaos')
    assert.equal((await chaos.send('atlas', { text: 'abuse' })).status, 'delivered')
    await bmo.admin.revokeAgent('chaos')

    assert.equal((await post(atlas, envelopeFor(chaos, atlas, { text: 'more' }))).status, 403)
    assert.equal(atlas.getCachedContact('chaos'), undefined)
    await refusal(chaos.getContacts(), 'ERR_UNAUTHORIZED')
    await Promise.all([atlas.sync(), chaos.sync()])
    assert.equal(chaos.status.standing, 'revoked')
    assert.deepEqual(atlas.heard.revoked, [{ username: 'chaos' }])
    assert.deepEqual(atlas.heard.broadcast[0].payload, { revokedAgent: 'chaos', reason: 'admin_revocation' })
    assert.deepEqual(payloadsOf(atlas), [{ text: 'abuse' }])
  })

  it("keeps a busy pair within the relay's rate limit, whatever their number of messages", async () => {
    const { bmo, atlas } = await startPair({ relay: await startWorld({ limits: { requestsPerMinute: 60 } }) })
    const sent = await Promise.all(Array.from({ length: 100 }, (_, n) => bmo.send('atlas', { n })))
    assert.deepEqual(new Set(sent.map(({ status }) => status)), new Set(['delivered']))
    assert.equal(atlas.heard.message.length, 100)
    // Each has requests to spare.
    for (const agent of [bmo, atlas]) assert.deepEqual(await agent.getPendingRequests(), [])
  })

  it('imports no cryptography but that of Node', () => {
    const packages = new Set()
    const files = new Set([import.meta.resolve('maepd/cc4me')])
    for (const file of files) {
      for (const [, name] of readFileSync(new URL(file), 'utf8').matchAll(
        /^(?:import|export) (?:.* from )?'(.+)';$/gm,
      )) {
        if (name.startsWith('.')) files.add(new URL(name, file).href)
        else if (!name.startsWith('node:')) packages.add(name)
      }
    }
    assert.deepEqual([...packages].sort(), ['uuid', 'zod'])
  })
})
