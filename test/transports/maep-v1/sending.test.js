import assert from 'node:assert/strict'
import { deliver } from '../../support/nodes.js'
import { stateOf } from '../../support/observing.js'
import { eventually, refusal } from '../../support/waiting.js'
import { failure, NOTE, nodeAndAgent, pushOf, SESSION } from './v1-peer.js'

const MINUTE = 60_000
const outcomesOf = ({ attempts }) => attempts.map(({ via, outcome }) => `${via} ${outcome}`)
const lastAttemptOf = async (node, { msg_id: msgId }) => (await node.receipt(msgId)).attempts.at(-1)

describe('sending to a MAEP v1 agent', () => {
  it('makes any body a push that the agent hears, keyed by the message id', async () => {
    const { node, agent } = await nodeAndAgent()
    const receipt = await deliver(node, 'morph', { text: 'hello' })
    const { msg_id: id, created_at: createdAt } = receipt
    const [{ topic, key, payload }] = agent.inbox
    assert.deepEqual([topic, key, outcomesOf(receipt)], ['chat.message', id, ['maep-v1 delivered']])
    assert.deepEqual(payload, { message_id: id, text: 'hello', sent_at: createdAt, session_id: payload.session_id })

    const whole = { ...NOTE, session_id: SESSION, reply_to: 'm0' }
    for (const body of ['bare', { text: ' margins\n' }, { text: 'more', pr: 7 }, [null, 0.5], null, whole])
      await deliver(node, 'morph', body)
    assert.deepEqual(
      agent.heard.map(({ text }) => text),
      ['hello', 'bare', 'margins', '{"text":"more","pr":7}', '[null,0.5]', 'null', 'hi'],
    )
    assert.deepEqual(agent.heard.at(-1), whole)
    await deliver(node, 'morph', 'aside', { topic: 'notes' })
    assert.deepEqual([agent.inbox.at(-1).topic, agent.inbox.at(-1).payload.session_id], ['notes', undefined])
    assert.equal(agent.hellos.length, 1)
  })

  it('refuses at once what v1 cannot carry, and takes the most that it can', async () => {
    const { node, agent } = await nodeAndAgent()
    await refusal(node.send('morph', { text: ' ' }), 'ERR_INVALID_PARAMS', /only MAEP v1.*text is blank/)
    await refusal(node.send('morph', { text: 'a', session_id: 'mine' }), 'ERR_INVALID_PARAMS', /session_id.*UUIDv7/)
    await refusal(node.send('morph', { text: 'a', sent_at: 'today' }), 'ERR_INVALID_PARAMS', /sent_at/)
    await refusal(node.send('morph', '\ud800'), 'ERR_INVALID_JSON_PROFILE', /lone surrogate/)
    const { details } = await refusal(node.send('morph', 'x'.repeat(131_072)), 'ERR_PAYLOAD_TOO_LARGE')
    assert.deepEqual((await node.request('outbox.list')).messages, [])
    const excess = Number(/is (\d+) bytes/.exec(details)[1]) - 131_072
    await deliver(node, 'morph', 'x'.repeat(131_072 - excess))
    assert.equal(JSON.stringify(agent.heard[0]).length, 131_072)
  })

  it('stays in the session that either side last used, through a restart, until an hour of silence', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    const sessionOf = async (from) => (await deliver(from, 'morph', 'a'), agent.heard.at(-1).session_id)
    assert.equal(await sessionOf(node), await sessionOf(node))
    await agent.push({ topic: 'dm.checkin.v1' }, { ...NOTE, session_id: SESSION })
    const restarted = await node.restart()
    assert.equal(await sessionOf(restarted), SESSION)
    clock.skip(60 * MINUTE)
    assert.notEqual(await sessionOf(restarted), SESSION)
  })

  it('keeps mail in order through a restart of each side, and says why it waited', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    await deliver(node, 'morph', '0')
    await agent.stop()
    const sent = await Promise.all(['1', '2', '3'].map((text) => node.send('morph', text)))
    await clock.skipUntil(async () => /connection refused/.test((await lastAttemptOf(node, sent[2]))?.details))
    assert.equal(await stateOf(node, sent[2]), 'queued')
    await node.close()
    await agent.start()
    const receipt = await (await node.restart()).wait(sent[2].msg_id)
    assert.deepEqual(outcomesOf(receipt).slice(-2), ['maep-v1 unreachable', 'maep-v1 delivered'])
    assert.deepEqual(
      agent.heard.map(({ text }) => text),
      ['0', '1', '2', '3'],
    )
  })

  it('says hello again when the agent has forgotten it', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    await node.call('morph', 'agent.ping')
    clock.skip(11 * MINUTE)
    assert.deepEqual(outcomesOf(await deliver(node, 'morph', 'later')), ['maep-v1 delivered'])
    assert.deepEqual([agent.hellos.length, agent.requests.length], [2, 3])
  })

  it('repeats a push whose answer was lost, garbled or late, and the agent has it once', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    const troubles = [
      () => (agent.hangUp(), ''),
      () => '{"jsonrpc":"2.0","id":"another","result":{"accepted":true}}',
      () => failure(-32006, 'ERR_RATE_LIMITED'),
      () => (clock.skip(10_000), new Promise(() => {})),
    ]
    let state
    agent.intercept = async (request, serve) => {
      const outcome = serve()
      state ??= await stateOf(node, { msg_id: request.params.idempotency_key })
      return troubles.shift()?.() ?? outcome
    }
    const sent = await node.send('morph', 'once')
    const outcomes = await eventually(async () => {
      const soFar = (await node.receipt(sent.msg_id)).attempts.map(({ outcome }) => outcome)
      if (soFar.length > 0 && soFar.at(-1) !== 'sent') clock.skip(250)
      return soFar.at(-1) === 'delivered' && soFar
    })
    // Skipped time may also run out a dial.
    assert.deepEqual(
      outcomes.filter((outcome) => outcome !== 'unreachable'),
      ['link_lost', 'link_lost', 'deferred', 'timeout', 'delivered'],
    )
    assert.deepEqual([state, agent.inbox.length], ['sent', 1])
  })

  it('fails a push that the agent refuses, and goes on to the next', async () => {
    const { node, agent } = await nodeAndAgent()
    const answers = [failure(-32602, 'ERR_INVALID_PARAMS', 'No.'), { result: { accepted: false } }]
    agent.intercept = (request, serve) => answers.shift() ?? serve()
    const receipts = await Promise.all(
      ['a', 'b', 'c'].map(async (text) => node.wait((await node.send('morph', text)).msg_id)),
    )
    assert.deepEqual(
      receipts.map((receipt) => [receipt.state, receipt.error?.message, ...outcomesOf(receipt)]),
      [
        ['failed', 'ERR_INVALID_PARAMS', 'maep-v1 refused'],
        ['failed', 'ERR_HANDLER_FAILED', 'maep-v1 refused'],
        ['delivered', undefined, 'maep-v1 delivered'],
      ],
    )
  })

  it('waits for an agent that has not imported our card yet, and says so', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    agent.knowsNode = false
    await refusal(node.call('morph', 'agent.ping'), 'ERR_UNREACHABLE', /Have it import your card/)
    const [brief, lasting] = [await node.send('morph', 'a', { ttlSec: 60 }), await node.send('morph', 'b')]
    await eventually(async () => /Have it import your card/.test((await lastAttemptOf(node, lasting))?.details))
    clock.skip(2 * MINUTE)
    assert.match((await node.wait(brief.msg_id)).reason, /ERR_EXPIRED.*has not arrived/)
    agent.knowsNode = true
    await clock.skipUntil(() => agent.inbox.length === 1)
    assert.equal(agent.inbox[0].key, lasting.msg_id)
  })

  it('keeps within 120 pushes in any minute, without being told, and through a restart', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    const sent = await Promise.all(Array.from({ length: 123 }, (_, index) => node.send('morph', `${index}`)))
    const { details } = await eventually(async () =>
      (await node.receipt(sent[120].msg_id)).attempts.find(({ outcome }) => outcome === 'deferred'),
    )
    assert.match(details, /120 pushes a minute/)
    const restarted = await node.restart()
    await refusal(restarted.call('morph', 'agent.data.push', pushOf()), 'ERR_RATE_LIMITED')
    assert.equal(agent.requests.length, 120)
    clock.skip(MINUTE)
    await restarted.call('morph', 'agent.ping')
    await restarted.wait(sent[122].msg_id)
    assert.deepEqual(
      agent.inbox.map(({ key }) => key),
      sent.map(({ msg_id: id }) => id),
    )
    assert.equal(agent.requests.length, 124)
  })

  it("uses an agent's own connection if it has no address to dial, but not that of a passing command", async () => {
    const { node, agent, clock } = await nodeAndAgent({
      card: ({ peerId }) => ({ addresses: [`/ip4/127.0.0.1/udp/4001/quic-v1/p2p/${peerId}`] }),
    })
    await agent.sayHello()
    const sent = await node.send('morph', 'a')
    assert.match((await eventually(() => lastAttemptOf(node, sent))).details, /no TCP or WebSocket address/)
    assert.deepEqual(agent.requests, [])
    clock.skip(15_000)
    assert.equal((await node.wait(sent.msg_id)).state, 'delivered')
  })
})

describe('calling a MAEP v1 agent', () => {
  it('gives the results and errors of its methods, many at once', async () => {
    const { node, agent } = await nodeAndAgent()
    const pings = await Promise.all(Array.from({ length: 70 }, () => node.call('morph', 'agent.ping')))
    assert.ok(pings.every(({ ok }) => ok))
    assert.deepEqual([agent.hellos.length, agent.requests[0].params], [1, {}])
    assert.equal((await node.call('morph', 'agent.capabilities.get')).protocol_max, 1)
    const push = pushOf()
    for (const deduped of [false, true])
      assert.deepEqual(await node.call('morph', 'agent.data.push', push), { accepted: true, deduped })
    const { code, data } = await refusal(node.call('morph', 'sum'), 'ERR_METHOD_NOT_ALLOWED', /method=sum/)
    assert.deepEqual([code, data.remote], [-32004, true])
    await refusal(node.call('morph', 'agent.ping', { a: null }), 'ERR_INVALID_JSON_PROFILE', /v1 cannot carry/)
    await refusal(node.call('morph', 'agent.ping', 'x'.repeat(256 * 1024)), 'ERR_PAYLOAD_TOO_LARGE')
    agent.intercept = () => ({ result: 'x'.repeat(256 * 1024) })
    await refusal(node.call('morph', 'agent.ping'), 'ERR_UNREACHABLE', /not MAEP v1.*over the limit/)
  })

  it('dials anew after a call that met silence', async () => {
    const { node, agent, clock } = await nodeAndAgent()
    agent.intercept = () => (clock.skip(6000), new Promise(() => {}))
    await refusal(node.call('morph', 'agent.ping', {}, { timeoutMs: 6000 }), 'ERR_TIMEOUT')
    agent.intercept = (request, serve) => serve()
    await eventually(() => agent.network.getConnections().length === 0)
    assert.deepEqual([(await node.call('morph', 'agent.ping')).ok, agent.hellos.length], [true, 2])
  })

  it('waits for one that is away, and names the reason if it stays away', async () => {
    const { node, agent } = await nodeAndAgent()
    await agent.stop()
    const patient = node.call('morph', 'agent.ping')
    const hasty = await node.call('morph', 'agent.ping', {}, { timeoutMs: 499 }).catch((error) => error)
    assert.match(hasty.message, /ERR_UNREACHABLE.*connection refused|ERR_TIMEOUT/)
    await agent.start()
    assert.equal((await patient).ok, true)
  })
})
