import assert from 'node:assert/strict'
import { randomBytes } from 'node:crypto'
import { DAY } from '../../../dist/wire/limits.js'
import { temporaryFolder } from '../../support/cleanup.js'
import { maepd } from '../../support/processes.js'
import { eventually, refusal } from '../../support/waiting.js'
import { openClient, openCourier, spawnCourier } from './couriers.js'
import { udpProxy } from './proxies.js'

const textsOf = ({ messages }) => messages.map(({ body }) => body.toString())

/** A member, and a sender on its allow list. */
async function pair(url, memberOptions, senderOptions) {
  const [member, sender] = [openClient(url, memberOptions), openClient(url, senderOptions)]
  await member.join()
  await member.allow([sender.publicKey])
  return { member, sender }
}

describe('a courier client', () => {
  it("gets a guest's message that came while it was offline, after a SIGKILL of the courier", async () => {
    const first = await spawnCourier({ difficulty: 10 })
    assert.match(first.status.public_key, /^[0-9a-f]{64}$/)
    const url = `${first.url}/${first.status.public_key}`
    const [member, guest] = [openClient(url), openClient(url)]
    assert.equal(await member.join(), true)
    await member.close()
    const progress = []
    await guest.send(member.publicKey, 'while you were out', { onProgress: (step) => progress.push(step) })
    first.child.kill('SIGKILL')
    assert.deepEqual(progress[0], { bits: 8, tries: 0 })
    await first.child.ended

    const second = await spawnCourier({ home: first.home, port: first.port })
    const back = openClient(url, { seed: member.seed })
    assert.equal(await back.heartbeat(), true)
    await eventually(async () => !(await back.heartbeat()))
    assert.deepEqual(textsOf(back), ['while you were out'])
    assert.deepEqual(back.messages[0].from, guest.publicKey)
    assert.equal(await back.join(), false)
    second.child.kill('SIGTERM')
    const { code, stderr } = await second.child.ended
    assert.equal(code, 0)
    assert.match(stderr, /"delivered":1,.*"forged":0/)
  })

  it('fits 110 Chinese characters in one datagram, which the way cannot read', async () => {
    const courier = await openCourier()
    const proxy = await udpProxy(courier.port)
    const text = '信'.repeat(110)
    let wasLegible = false
    proxy.blocks = (bytes) => void (wasLegible ||= bytes.includes('信信'))
    const { member, sender } = await pair(proxy.url)
    await sender.send(member.publicKey, text)
    await eventually(() => member.messages.length > 0)
    assert.deepEqual([textsOf(member), courier.counts().accepted, proxy.largest, wasLegible], [[text], 1, 506, false])
  })

  it('moves messages of any length and content through 20% loss, once each and in order', async () => {
    const proxy = await udpProxy((await openCourier()).port, { loss: 0.2 })
    const { member, sender } = await pair(proxy.url)
    member.stay({ renewedAt: Date.now(), heartbeatMs: 200 })
    const bodies = [Buffer.alloc(0), Buffer.of(0xff), Buffer.alloc(332, 'a'), Buffer.alloc(333), randomBytes(3000)]
    for (const body of bodies) await sender.send(member.publicKey, body)
    await eventually(async () => !(await member.heartbeat()) && member.messages.length >= bodies.length)
    assert.deepEqual(
      member.messages.map(({ body }) => body),
      bodies,
    )
    assert.equal(proxy.largest, 508)
    assert.ok(proxy.lost > 0)
    await refusal(sender.send(member.publicKey, Buffer.alloc(2 ** 20 + 1)), 'ERR_PAYLOAD_TOO_LARGE')
  })

  it('raises its work up to its ceiling, and then says so', async () => {
    const courier = await openCourier({ difficulty: 32 })
    const tried = new Set()
    const joining = openClient(courier.url, { maxDifficulty: 11 }).join({ onProgress: ({ bits }) => tried.add(bits) })
    await refusal(joining, 'ERR_DIFFICULTY', /more than 11 bits/)
    assert.ok([...tried].every((bits) => bits >= 8 && bits <= 11))
    assert.ok(courier.counts().dropped.weak_proof > 0)
  })

  it('reports progress and gives up a search when it is cancelled or closed', async () => {
    const client = openClient((await openCourier({ difficulty: 32 })).url, { maxDifficulty: 32 })
    const cancelled = new AbortController()
    const onProgress = ({ tries }) => tries > 0 && cancelled.abort(new Error('enough'))
    await assert.rejects(client.join({ signal: cancelled.signal, onProgress }), /enough/)
    await refusal(client.join({ onProgress: () => setImmediate(() => client.close()) }), 'ERR_CLOSED')
  })

  it('names the cause of each failure', async () => {
    const courier = await openCourier({ limits: { mailPerMember: 1, allowedPerMember: 12 } })
    const { member, sender } = await pair(courier.url, { onMessage: undefined })
    await refusal(member.send(sender.publicKey, 'hello'), 'ERR_NOT_FOUND', /not a member/)
    await member.allow(Array.from({ length: 11 }, () => randomBytes(32)))
    await refusal(member.allow([randomBytes(32)]), 'ERR_RATE_LIMITED', /allow list .* is full/)
    await refusal(
      openClient(`${courier.url}/${'ab'.repeat(32)}`).join(),
      'ERR_UNREACHABLE',
      /not the one in its address/,
    )
    await sender.send(member.publicKey, 'fills the queue')
    const hasty = openClient(courier.url, { timeoutMs: 200 })
    await eventually(() =>
      hasty.reach().then(
        () => true,
        () => false,
      ),
    )
    await refusal(hasty.send(member.publicKey, 'one more'), 'ERR_TIMEOUT', /queue is full/)
  })

  it('acknowledges neither a message nor a fragment before it has been taken', async () => {
    const courier = await openCourier()
    const [kept, bodies] = [new Map(), []]
    let [room, offers, isTaking] = [2, 0, false]
    const parts = {
      load: async () => [...kept.values()],
      keep: async (name, part) => (offers++, assert.ok(kept.size < room), void kept.set(name, part)),
      drop: (names) => names.forEach((name) => kept.delete(name)),
    }
    const onMessage = ({ body }) => (offers++, assert.ok(isTaking), void bodies.push(body))
    const { member, sender } = await pair(courier.url, { parts, onMessage })
    const body = randomBytes(5 * 323)
    await sender.send(member.publicKey, body)
    await eventually(async () => (await member.heartbeat()) && offers > 4)
    assert.equal(courier.counts().queued, 3)
    await member.close()

    ;[room, offers] = [Infinity, 0]
    const back = openClient(courier.url, { seed: member.seed, parts, onMessage })
    await eventually(async () => (await back.heartbeat()) && offers > 4)
    assert.equal(courier.counts().queued, 1)
    isTaking = true
    await eventually(async () => !(await back.heartbeat()))
    assert.deepEqual([bodies, kept.size], [[body], 0])
  })

  it('goes on with a parcel where it stopped, and doubles nothing', async () => {
    const courier = await openCourier()
    const proxy = await udpProxy(courier.port)
    const { member, sender } = await pair(proxy.url)
    const parcel = sender.pack(member.publicKey, 'once')
    const cancelled = new AbortController()
    proxy.blocks = (bytes) => bytes.readUInt16BE(142) === 0x202 && (cancelled.abort(), true)
    await assert.rejects(sender.sendParcel(parcel, { signal: cancelled.signal }))
    proxy.blocks = () => false
    await sender.sendParcel(parcel)
    assert.equal(courier.counts().accepted, 1)
  })

  it('sends and takes payloads in the clear', async () => {
    const payloads = []
    const { member, sender } = await pair((await openCourier()).url, {
      onMail: ({ payload }) => payloads.push(payload),
    })
    const payload = randomBytes(364)
    await Promise.all([1, 2].map(() => sender.sendClear(member.publicKey, payload)))
    await eventually(() => payloads.length === 2)
    assert.deepEqual(payloads, [payload, payload])
  })

  it('renews a term that is a day old, and joins again a courier that has lost everything', async () => {
    const courier = await openCourier()
    const member = openClient(courier.url, { timeoutMs: 500 })
    await eventually(() =>
      member.join().then(
        () => true,
        () => false,
      ),
    )
    const events = []
    const [onRenewed, onJoined] = ['renewed', 'joined'].map((event) => () => void events.push(event))
    member.stay({ renewedAt: Date.now() - DAY, heartbeatMs: 50, onRenewed, onJoined })
    await eventually(() => events.includes('renewed'))
    const fresh = await courier.restart({ folder: temporaryFolder() })
    events.length = 0
    await eventually(() => events.includes('joined'))
    assert.equal(fresh.counts().members, 1)
  })
})

describe('maepd courier run', () => {
  it('refuses wrong usage', async () => {
    const run = (...flags) => maepd(['courier', 'run', '--home', temporaryFolder(), ...flags])
    const [nowhere, tooHard] = await Promise.all([run(), run('--listen', '127.0.0.1:0', '--difficulty', '33')])
    assert.deepEqual([nowhere.code, tooHard.code], [2, 2])
    assert.match(nowhere.stderr, /--listen/)
    assert.match(tooHard.stderr, /0 to 32/)
  })
})
