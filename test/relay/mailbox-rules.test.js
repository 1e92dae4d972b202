import assert from 'node:assert/strict'
import { freeAccess } from '../../dist/relay/access.js'
import { encodeFrames } from '../../dist/wire/frames.js'
import { AdjustableClock } from '../support/adjustable-clock.js'
import { startRelay, startRelayWithFallibleDisk } from '../support/relays.js'
import { eventually, refusal } from '../support/waiting.js'
import { visit } from './visitor.js'

const DAY_MS = 86_400_000
const idOf = (envelope) => JSON.parse(envelope).msg_id
const textsOf = (items) => items.map(({ envelope }) => envelope)

async function mailbox(options, start = startRelay) {
  const relay = await start(options)
  const [owner, sender, other] = await Promise.all([visit(relay), visit(relay), visit(relay)])
  await owner.register(sender)
  const make = (count, changes) => Array.from({ length: count }, () => sender.envelope(owner, changes))
  return { relay, owner, sender, other, make }
}

describe('a mailbox', () => {
  it('tells its owner of mail, and holds it through a restart until the owner removes it', async () => {
    const { relay, owner, sender, make } = await mailbox()
    const envelopes = make(3)
    assert.deepEqual(await sender.deposit(owner, envelopes), { stored: envelopes.map(idOf) })
    await eventually(() => owner.notices.includes('mail'))
    assert.deepEqual(await sender.ask('held', { to: owner.peerId }), { msg_ids: envelopes.map(idOf) })

    const restarted = await relay.restart()
    const again = await visit(restarted, { key: owner.key })
    const items = await again.fetch()
    assert.deepEqual(textsOf(items), envelopes)
    await again.ask('remove', { seqs: [items[0].seq, items[2].seq] })
    assert.deepEqual(await again.fetch(), [{ seq: items[1].seq, from: sender.peerId, envelope: envelopes[1] }])
    assert.equal((await restarted.counts()).envelope_bytes, envelopes[1].length)
  })

  it('is read and emptied only by its owner', async () => {
    const { owner, sender, other, make } = await mailbox()
    await owner.register(sender, other)
    await sender.deposit(owner, make(1))
    const items = await owner.fetch()
    for (const visitor of [sender, other]) {
      assert.deepEqual(await visitor.ask('fetch', { after: 0, owner: owner.peerId }), { items: [] })
      await visitor.ask('remove', { seqs: [items[0].seq], owner: owner.peerId })
    }
    assert.deepEqual(await other.ask('held', { to: owner.peerId }), { msg_ids: [] })
    assert.deepEqual(await owner.fetch(), items)
  })

  it('takes mail only from those that its owner permits now, and tells others nothing', async () => {
    const { relay, owner, sender, other, make } = await mailbox()
    const notPermitted = await refusal(other.deposit(owner, [other.envelope(owner)]), 'ERR_UNAUTHORIZED')
    const noMailbox = await refusal(other.deposit(sender, [other.envelope(sender)]), 'ERR_UNAUTHORIZED')
    assert.equal(notPermitted.details, noMailbox.details)
    await refusal(other.ask('held', { to: owner.peerId }), 'ERR_UNAUTHORIZED')
    await owner.register(other)
    await refusal(sender.deposit(owner, make(1)), 'ERR_UNAUTHORIZED')
    assert.equal((await relay.counts()).envelopes, 0)
  })

  it('refuses unsigned, forged, misaddressed and malformed envelopes, and all that follow one', async () => {
    const { owner, sender, other, make } = await mailbox()
    const cases = [
      [sender.envelope(owner, { unsigned: true }), 'ERR_UNAUTHORIZED'],
      [sender.envelope(owner, { sign: other.key.sign }), 'ERR_UNAUTHORIZED'],
      [sender.envelope(owner).replace('"ttl_sec":3600', '"ttl_sec":3601'), 'ERR_UNAUTHORIZED'],
      [other.envelope(owner), 'ERR_PEER_ID_MISMATCH'],
      [sender.envelope(other), 'ERR_PEER_ID_MISMATCH'],
      [sender.envelope(owner) + ' '.repeat(410_000), 'ERR_PAYLOAD_TOO_LARGE'],
      ['{"v":2', 'ERR_INVALID_JSON_PROFILE'],
    ]
    const kept = []
    for (const [bad, symbol] of cases) {
      const [before, after] = make(2)
      const answer = await sender.deposit(owner, [before, bad, after])
      assert.deepEqual([answer.stored, answer.refusal.message], [[idOf(before)], symbol])
      kept.push(before)
    }
    assert.deepEqual(textsOf(await owner.fetch()), kept)
  })

  it('gives one sender half, refuses when full, and evicts nothing', async () => {
    const { relay, owner, sender, other, make } = await mailbox({ limits: { mailboxMessages: 4 } })
    const third = await visit(relay)
    await owner.register(sender, other, third)
    const first = await sender.deposit(owner, make(3))
    assert.equal(first.stored.length, 2)
    assert.match(JSON.stringify(first.refusal), /share of the mailbox is full/)
    await other.deposit(owner, [other.envelope(owner), other.envelope(owner)])
    assert.match(JSON.stringify(await third.deposit(owner, [third.envelope(owner)])), /The mailbox is full/)

    const items = await owner.fetch()
    assert.deepEqual(textsOf(items.slice(0, 2)).map(idOf), first.stored)
    await owner.ask('remove', { seqs: [items[0].seq] })
    assert.equal((await sender.deposit(owner, make(2))).stored.length, 1)
  })

  it('keeps to the bytes of a mailbox and of the relay', async () => {
    const { owner, sender, other, make } = await mailbox({ limits: { mailboxBytes: 60_000, totalBytes: 45_000 } })
    await other.register(sender)
    assert.equal((await sender.deposit(owner, make(3, { bytes: 10_000 }))).stored.length, 2)
    const more = await sender.deposit(
      other,
      [1, 2].map(() => sender.envelope(other, { bytes: 10_000 })),
    )
    assert.equal(more.stored.length, 1)
    assert.match(JSON.stringify(more.refusal), /The relay is full/)
  })

  it('drops an envelope after its TTL or the longest hold, and keeps no row of it', async () => {
    const clock = new AdjustableClock()
    let disk
    const access = ({ store }) => ((disk = store.disk), freeAccess())
    const { relay, owner, sender, make } = await mailbox({ clock, access, limits: { holdMs: DAY_MS } })
    const rows = async () => (await disk.scan({ gte: '', lt: '~', limit: 1000, maxBytes: 1e6 })).length
    const [brief, long, taken] = [600, 864_000, 864_000].map((ttlSec) => make(1, { ttlSec })[0])
    const before = await rows()
    await sender.deposit(owner, [brief, long, taken])
    await owner.ask('remove', { seqs: [(await owner.fetch())[2].seq] })

    clock.skip(600_000)
    await clock.skipUntil(async () => (await relay.counts()).envelopes === 1, 5000)
    await eventually(async () => String(textsOf(await owner.fetch())) === long)
    clock.skip(DAY_MS)
    // Only the counter of sequence numbers is new.
    await clock.skipUntil(async () => (await rows()) === before + 1, 5000)
    assert.deepEqual(await owner.fetch(), [])
  })

  it('is read in pages that are bounded in count and in bytes', async () => {
    const { owner, sender, make } = await mailbox()
    // Each line break doubles in a JSON string.
    const batches = [make(256), make(44), make(1, { bytes: 262_144 }), [make(1)[0] + '\n'.repeat(400_000)]]
    for (const batch of batches) assert.equal((await sender.deposit(owner, batch)).stored.length, batch.length)
    const pages = []
    for (let page = await owner.fetch(); page.length > 0; page = await owner.fetch(page.at(-1).seq)) pages.push(page)
    assert.deepEqual(
      pages.map((page) => page.length),
      [256, 45, 1],
    )
    assert.deepEqual(textsOf(pages.flat()), batches.flat())
  })

  it('is closed when its owner has stayed away for 90 days, which frees its place', async () => {
    const clock = new AdjustableClock()
    const { relay, owner, other } = await mailbox({ clock, limits: { mailboxes: 1 } })
    assert.match(JSON.stringify((await other.register()).refusal), /no room for another mailbox/)
    await owner.leave()
    await eventually(async () => (await relay.counts()).owners_connected === 0)
    clock.skip(91 * DAY_MS)
    await clock.skipUntil(async () => (await relay.counts()).mailboxes === 0)
    assert.equal((await other.register()).refusal, undefined)
  })

  it('claims nothing as stored while the disk is full, and can still be read', async () => {
    const clock = new AdjustableClock()
    const http = { host: '127.0.0.1', port: 0 }
    const { relay, owner, sender, make } = await mailbox({ clock, http }, startRelayWithFallibleDisk)
    const [early, refused, late] = make(3)
    await sender.deposit(owner, [early])
    relay.disk.fill()
    await refusal(sender.deposit(owner, [refused]), 'ERR_RATE_LIMITED')
    assert.equal((await fetch(`${relay.http}/health`)).status, 503)
    assert.equal((await owner.register(sender)).unsaved, true)
    assert.deepEqual(textsOf(await owner.fetch()), [early])

    relay.disk.free()
    await clock.skipUntil(async () => (await fetch(`${relay.http}/health`)).ok)
    await sender.deposit(owner, [late])
    assert.deepEqual(textsOf(await owner.fetch()), [early, late])
    assert.equal((await relay.counts()).envelopes, 2)
  })
})

describe('a relay session', () => {
  it('answers bad requests with an error, ends at a bad frame, and leaves others alone', async () => {
    const { owner, sender, other } = await mailbox()
    await refusal(other.ask('open sesame'), 'ERR_METHOD_NOT_FOUND')
    await refusal(other.ask('locate', { peer: owner.peerId }), 'ERR_UNAUTHORIZED')
    await refusal(other.ask('register', { senders: '', card: {} }), 'ERR_INVALID_CONTACT_CARD')
    const malformed = {
      register: { senders: 'AAAA' },
      fetch: { after: -1 },
      remove: { seqs: ['1'] },
      deposit: { to: '/' },
    }
    for (const [method, params] of Object.entries(malformed))
      await refusal(other.ask(method, params), 'ERR_INVALID_PARAMS', /^Expected message.params/)
    other.stream.send(encodeFrames([Buffer.from('not JSON')]))
    sender.stream.send(Buffer.from([0xff, 0xff, 0xff, 0xff]))
    await Promise.all([other.session.closed, sender.session.closed])
    assert.deepEqual(await owner.fetch(), [])
  })

  it('is cut when it holds the most of a backlog that is over its bound', async () => {
    const { owner, other } = await mailbox({ limits: { backlogBytes: 500_000 } })
    other.stream.send(encodeFrames([Buffer.alloc(1_000_000)]).subarray(0, 900_000))
    await other.session.closed
    assert.deepEqual(await owner.fetch(), [])
  })

  it('is forgotten when its peer leaves without reading its answers', async () => {
    const { relay, owner, sender, make } = await mailbox()
    await sender.deposit(owner, make(1, { bytes: 262_144 }))
    owner.stream.pause()
    const request = Buffer.from('{"jsonrpc":"2.0","id":"x","method":"fetch","params":{"after":0}}')
    owner.stream.send(encodeFrames(Array(32).fill(request)))
    await eventually(() => owner.stream.readBufferLength > 0)
    await sender.ask('held', { to: owner.peerId })
    owner.stream.abort(new Error('gone'))
    await eventually(async () => (await relay.counts()).owners_connected === 0)
  })
})
