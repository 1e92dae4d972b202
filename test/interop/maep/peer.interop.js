// A real daemon, and the Go peer that was written from docs/protocol.md.
import assert from 'node:assert/strict'
import { deliver, inboxOf } from '../../support/nodes.js'
import { eventually, refusal } from '../../support/waiting.js'
import { startMaepd } from './daemons.js'
import { buildGoProgram, startGoPeer } from './go-program.js'

const nested = (levels) => (levels === 0 ? 1 : [nested(levels - 1)])
/** Within the JSON profile, and outside it in each way that needs `$json`. */
const VALUES = [{ text: 'héllo 😀 <&> \u2028' }, '', null, [0.5, null], { $json: '1' }, nested(32), nested(100)]
const MAX_PLAINTEXT_BYTES = 256 * 1024

/** A contact by card is dialled when there is something for it, so the first to write is the dialer. */
async function acquainted({ publicCards = false, alwaysSign } = {}) {
  const [maepd, go] = await Promise.all([startMaepd(), startGoPeer({ alwaysSign })])
  await go.ask('import_card', { card: await maepd.exportCard({ public: publicCards }) })
  await maepd.importCard(await go.ask('export_card', { public: publicCards }), { name: 'go' })
  return conversation(maepd, go)
}

async function conversation(maepd, go) {
  await maepd.handle('echo', ({ params }) => params, { allow: 'contacts' })
  const tell = (command, fields) => go.ask(command, { peer: maepd.peerId, ...fields })
  let calls = 0
  return {
    maepd,
    go,
    tell,
    async goSends(body, topic) {
      const msg_id = await tell('send', { body, topic })
      await go.sees('delivered', { msg_id })
      return msg_id
    },
    async goCalls(method, params, id = ++calls) {
      const msgId = await tell('call', { id, method, params })
      const answers = ({ content }) => content.in_reply_to === msgId
      const { content } = await eventually(() => go.seen('rpc_response').find(answers), `an answer to ${method}`)
      assert.equal(content.id, id)
      return content
    },
  }
}

async function connected(options) {
  const both = await acquainted(options)
  await both.tell('dial')
  await both.goCalls('agent.ping')
  return both
}

async function exchangeEverything({ maepd, go, goSends, goCalls }) {
  for (const value of VALUES) {
    const sent = await goSends(value, 'from.go')
    const { body, topic, from, via } = (await inboxOf(maepd)).find(({ msg_id }) => msg_id === sent)
    assert.deepEqual({ body, topic, from, via }, { body: value, topic: 'from.go', from: go.peer_id, via: 'libp2p' })

    const { msg_id } = await deliver(maepd, 'go', value, { topic: 'to.go' })
    assert.deepEqual((await go.sees('event', { msg_id })).content, { topic: 'to.go', body: value })

    assert.deepEqual((await goCalls('echo', value)).result, value)
    assert.deepEqual(await maepd.call('go', 'echo', value), value)
  }
  assert.deepEqual([...go.seen('refusal'), ...go.seen('refused')], [])
}

const roles = (events) => events.map(({ role }) => role)
const bodies = (messages) => messages.map(({ body }) => body)

describe('maepd and the Go peer', () => {
  before(buildGoProgram)

  for (const publicCards of [false, true]) {
    const prekey = publicCards ? 'without a one-time prekey' : 'with a one-time prekey'

    it(`exchange messages and calls in a session that Go begins ${prekey}`, async () => {
      const both = await acquainted({ publicCards })
      await both.tell('dial')
      await exchangeEverything(both)
      assert.deepEqual(roles(both.go.seen('hello')), ['dialer'])
      assert.deepEqual(roles(both.go.seen('session')), ['initiator'])
      assert.equal('opk_id' in both.go.seen('frame')[0].prekey, !publicCards)
    })

    it(`exchange messages and calls in a session that maepd begins ${prekey}`, async () => {
      const both = await acquainted({ publicCards })
      assert.equal((await both.maepd.call('go', 'agent.ping')).ok, true)
      await exchangeEverything(both)
      assert.deepEqual(roles(both.go.seen('hello')), ['listener'])
      assert.deepEqual(roles(both.go.seen('session')), ['responder'])
      assert.equal('opk_id' in both.go.seen('frame')[0].prekey, !publicCards)
    })
  }

  it('pair by an invite of maepd', async () => {
    const [maepd, go] = await Promise.all([startMaepd(), startGoPeer()])
    await go.ask('join', { token: (await maepd.invite({ name: 'go' })).token })
    assert.equal((await maepd.contacts())[0].fingerprint, go.fingerprint)
    await exchangeEverything(await conversation(maepd, go))
  })

  it('pair by an invite of Go', async () => {
    const [maepd, go] = await Promise.all([startMaepd(), startGoPeer()])
    assert.equal((await maepd.join(await go.ask('invite'), { name: 'go' })).fingerprint, go.fingerprint)
    await exchangeEverything(await conversation(maepd, go))
  })

  it('turn each other away as strangers', async () => {
    const [maepd, dialer, listener] = await Promise.all([startMaepd(), startGoPeer(), startGoPeer()])
    await dialer.ask('import_card', { card: await maepd.exportCard() })
    await assert.rejects(dialer.ask('dial', { peer: maepd.peerId }), /ERR_UNAUTHORIZED/)
    await maepd.importCard(await listener.ask('export_card'), { name: 'go' })
    await refusal(maepd.call('go', 'agent.ping'), 'ERR_UNAUTHORIZED')
  })

  for (const alwaysSign of [false, true]) {
    it(alwaysSign ? 'sign every envelope if Go asks for that' : 'leave signatures off by agreement', async () => {
      const both = await connected({ alwaysSign })
      await exchangeEverything(both)
      assert.deepEqual(new Set(both.go.seen('frame').map(({ signed }) => signed)), new Set([alwaysSign]))
    })
  }

  it('carry the largest plaintext both ways, and maepd refuses one byte more', async () => {
    const { maepd, go, tell, goSends } = await connected()
    const body = 'x'.repeat(MAX_PLAINTEXT_BYTES - JSON.stringify({ body: '' }).length)
    await goSends(body)
    await deliver(maepd, 'go', body)
    assert.deepEqual(bodies(await inboxOf(maepd, 1)), [body])
    assert.equal((await go.sees('event')).content.body, body)
    await go.sees('failed', { msg_id: await tell('send', { body: `${body}x` }) })
    assert.equal(go.seen('refusal')[0].error.message, 'ERR_PAYLOAD_TOO_LARGE')
  })

  it('answer calls with errors, and maepd serves its built-in methods', async () => {
    const { maepd, goCalls } = await connected()
    await refusal(maepd.call('go', 'absent'), 'ERR_METHOD_NOT_ALLOWED', /serves agent.ping and echo/)
    const { error } = await goCalls('absent', {}, 'a string id')
    assert.deepEqual([error.code, error.message], [-32004, 'ERR_METHOD_NOT_ALLOWED'])
    assert.ok((await goCalls('agent.capabilities.get')).result.allowed_methods.includes('echo'))
  })

  describe('out of order', () => {
    const SHUFFLED = [3, 0, 4, 2, 1]

    it('maepd opens the first messages of a session in any order', async () => {
      const { maepd, go, tell } = await acquainted()
      await tell('dial')
      await go.ask('hold', { direction: 'out', kind: 'event', count: SHUFFLED.length })
      for (const body of SHUFFLED.keys()) await tell('send', { body })
      await go.ask('release', { direction: 'out', order: SHUFFLED })
      assert.deepEqual(bodies(await inboxOf(maepd, SHUFFLED.length)), SHUFFLED)
      for (const { msg_id } of go.seen('held')) await go.sees('delivered', { msg_id })
      assert.deepEqual(go.seen('refusal'), [])
    })

    it('Go opens the first messages of a session in any order', async () => {
      const { maepd, go } = await acquainted()
      // Any retries are held as well, and never released.
      await go.ask('hold', { direction: 'in', kind: 'event', count: 1000 })
      const sent = await Promise.all([...SHUFFLED.keys()].map((body) => maepd.send('go', body)))
      const held = await Promise.all(sent.map(({ msg_id }) => go.sees('held', { msg_id })))
      await go.ask('release', { direction: 'in', order: SHUFFLED.map((body) => held[body].index) })
      assert.deepEqual(bodies(go.seen('event').map(({ content }) => content)), SHUFFLED)
      for (const { msg_id } of sent) assert.equal((await maepd.wait(msg_id)).state, 'delivered')
      assert.deepEqual(go.seen('refused'), [])
    })

    it('each opens a message of a chain that the ratchet has left behind', async () => {
      const { maepd, go, tell, goCalls } = await connected()
      for (const direction of ['in', 'out']) await go.ask('hold', { direction, kind: 'event', count: 1000 })
      const fromGo = await tell('send', { body: 'late from Go' })
      const toGo = (await maepd.send('go', 'late from maepd')).msg_id
      await go.sees('held', { msg_id: toGo })
      for (let turn = 0; turn < 3; turn++) await goCalls('agent.ping')

      for (const direction of ['in', 'out']) {
        const [held] = go.seen('held', { direction })
        assert.notEqual(go.seen('frame', { direction }).at(-1).header.dh, held.header.dh)
        await go.ask('release', { direction, order: [held.index] })
      }
      await go.sees('delivered', { msg_id: fromGo })
      assert.equal((await maepd.wait(toGo)).state, 'delivered')
      assert.deepEqual(bodies(await inboxOf(maepd)), ['late from Go'])
      assert.equal(go.seen('event')[0].content.body, 'late from maepd')
      assert.deepEqual([...go.seen('refusal'), ...go.seen('refused')], [])
    })

    it('calls that overtake each other get their own answers', async () => {
      const { maepd, go, goCalls } = await connected()
      for (const direction of ['in', 'out']) await go.ask('hold', { direction, kind: 'rpc_request', count: 1000 })
      const params = [...SHUFFLED.keys()]
      const fromGo = Promise.all(params.map((each) => goCalls('echo', each)))
      const toGo = Promise.all(params.map((each) => maepd.call('go', 'echo', each)))
      for (const direction of ['in', 'out']) {
        await go.sees('held', { direction, index: SHUFFLED.length - 1 })
        await go.ask('release', { direction, order: SHUFFLED })
      }
      assert.deepEqual(
        (await fromGo).map(({ result }) => result),
        params,
      )
      assert.deepEqual(await toGo, params)
    })

    it('maepd takes a replayed frame once, and says that it has it', async () => {
      const { maepd, go, tell } = await connected()
      await go.ask('hold', { direction: 'out', kind: 'event', count: 1 })
      const msgId = await tell('send', { body: 'once' })
      await go.ask('release', { direction: 'out', order: [0, 0] })
      const { error, msg_ids, duplicate } = await go.sees('refusal')
      assert.deepEqual([error.message, msg_ids, duplicate], ['ERR_REPLAY_DETECTED', [msgId], true])
      assert.deepEqual(bodies(await inboxOf(maepd)), ['once'])
    })
  })

  it('converge when both begin a session at once', async () => {
    const both = await acquainted()
    const { maepd, go, tell } = both
    await tell('dial')
    await go.ask('hold', { direction: 'out', kind: 'event', count: 1 })
    const msg_id = await tell('send', { body: 'crossing' })
    await deliver(maepd, 'go', 'crossing')
    await go.ask('release', { direction: 'out', order: [0] })
    await go.sees('delivered', { msg_id })
    await exchangeEverything(both)
    assert.deepEqual(roles(go.seen('session')), ['initiator', 'responder'])
    const last = (direction) => go.seen('frame', { direction }).at(-1).session_id
    assert.equal(last('in'), last('out'))
  })

  it('heal a session that Go has lost', async () => {
    const { maepd, go, tell, goCalls } = await connected()
    await tell('forget_sessions')
    await deliver(maepd, 'go', 'after the loss')
    assert.equal(go.seen('refused')[0].error.message, 'ERR_SESSION_NOT_FOUND')
    assert.equal(go.seen('event').length, 1)
    assert.equal((await goCalls('echo', 'healed')).result, 'healed')
  })

  it('heal a handshake with a prekey that maepd has revoked', async () => {
    const [maepd, go] = await Promise.all([startMaepd(), startGoPeer()])
    await go.ask('import_card', { card: await maepd.exportCard() })
    await maepd.request('keys.revoke')
    await maepd.importCard(await go.ask('export_card'), { name: 'go' })
    const { tell } = await conversation(maepd, go)
    // The new card would spare Go the refusal.
    await go.ask('hold', { direction: 'in', kind: 'key_update', count: 1000 })
    const msg_id = await tell('send', { body: 'stale keys' })
    await tell('dial')
    await go.sees('delivered', { msg_id })
    assert.equal(go.seen('refusal')[0].error.message, 'ERR_PREKEY_INVALID')
    assert.deepEqual(bodies(await inboxOf(maepd)), ['stale keys'])
  })

  it('take each other’s key updates', async () => {
    const { maepd, go, tell, goCalls } = await connected()
    await go.sees('delivered', { msg_id: await tell('rotate_prekey') })
    const signedPrekey = (card) => card.payload.prekey_bundle.signed_prekey.id
    await maepd.request('keys.rotate')
    const rotated = signedPrekey(await maepd.exportCard())
    await eventually(() => go.seen('key_update').some(({ content }) => signedPrekey(content.card) === rotated))

    await tell('hang_up')
    await tell('forget_sessions')
    await tell('dial')
    await goCalls('agent.ping')
    assert.equal(go.seen('frame', { direction: 'out', kind: 'rpc_request' }).at(-1).prekey.spk_id, rotated)
    const held = go.seen('hello').at(-1).theirs.held_card_issued_at
    assert.equal(held, (await go.ask('export_card')).payload.issued_at)
  })

  it('go on in the same session after maepd is killed', async () => {
    const { maepd, go, tell, goSends } = await connected()
    await goSends('before')
    await maepd.daemon.stop('SIGKILL')
    await go.sees('closed')
    const msg_id = await tell('send', { body: 'meanwhile' })
    const restarted = await startMaepd({ home: maepd.daemon.home })
    await go.sees('delivered', { msg_id })
    assert.deepEqual(bodies(await inboxOf(restarted)), ['before', 'meanwhile'])
    assert.equal(go.seen('session').length, 1)
  })
})
