import assert from 'node:assert/strict'
import { deliver, inboxOf, startNode } from '../support/nodes.js'
import { framed } from '../support/reference-maep.js'
import { eventually } from '../support/waiting.js'
import { linkedPeer } from '../support/wire-peer.js'

const bodies = async (node, count) => (await inboxOf(node, count)).map(({ body }) => body)
const acknowledged = (link) => link.received.flatMap(({ payload }) => payload?.msg_ids ?? [])

describe('streams of frames', () => {
  it('takes many frames on one stream, however the bytes are cut', async () => {
    const { node, peer, link } = await linkedPeer()
    const numbers = Array.from({ length: 600 }, (_, number) => number)
    const envelopes = numbers.map((number) => peer.event(number))
    const bytes = Buffer.concat(envelopes.map(framed))
    for (let at = 0, size = 1; at < bytes.length; at += size++) link.stream.send(bytes.subarray(at, at + size))
    assert.deepEqual(await bodies(node, 600), numbers)
    await eventually(() => acknowledged(link).length >= 600)
    assert.deepEqual(
      acknowledged(link),
      envelopes.map((envelope) => envelope.msg_id),
    )
  })

  it('answers a peer that half-closes after its last frame', async () => {
    const { peer, link } = await linkedPeer()
    const answered = link.accepted(peer.event('last'))
    await link.stream.close()
    assert.equal((await answered).kind, 'ack')
  })

  it('serves 64 streams of a peer, on however many connections, and no more', async () => {
    const { peer, link } = await linkedPeer()
    const links = [link, ...(await Promise.all(Array.from({ length: 63 }, () => peer.openLink())))]
    await Promise.all(links.map((each, number) => each.accepted(peer.event(number))))
    for (const prepare of [() => {}, () => peer.hello()]) {
      await prepare()
      const extra = await peer.openLink().catch(() => undefined)
      await eventually(() => !extra || extra.ended, 'the end of the 65th stream')
    }
    await Promise.all(links.map((each, number) => each.accepted(peer.event(number))))
  })

  it('refuses an oversized frame from its length alone, and takes one of exactly 1 MiB', async () => {
    const { node, peer, link } = await linkedPeer()
    const largest = peer.event('largest')
    link.send(JSON.stringify(largest).padEnd(2 ** 20))
    await eventually(() => acknowledged(link).includes(largest.msg_id))
    for (const length of ['00100001', 'ffffffff']) {
      await peer.hello()
      const doomed = await peer.openLink()
      doomed.stream.send(Buffer.from(length, 'hex'))
      const { refusal } = await doomed.next((each) => each.refusal)
      assert.deepEqual([refusal.error.code, refusal.msg_ids], [-32005, []])
      await eventually(() => doomed.ended)
    }
    await link.accepted(peer.event('after'))
    assert.deepEqual(await bodies(node, 2), ['largest', 'after'])
  })

  it('holds back a peer that ignores the window, and loses none of its frames', async () => {
    const { node, peer, link } = await linkedPeer()
    const numbers = Array.from({ length: 48 }, (_, number) => number)
    link.send(...numbers.map((number) => peer.event({ number, filler: 'x'.repeat(200_000) })))
    assert.deepEqual(
      (await bodies(node, 48)).map(({ number }) => number),
      numbers,
    )
  })

  it('ends every stream of a contact when it is revoked, and turns its next hello away', async () => {
    const { node, peer, link } = await linkedPeer()
    const second = await peer.openLink()
    await second.accepted(peer.event('before'))
    await node.request('contacts.revoke', { peer: 'peer' })
    await eventually(() => link.ended && second.ended && peer.connection.status !== 'open')
    assert.equal((await peer.hello()).error.message, 'ERR_UNAUTHORIZED')
  })

  it('serves others while a peer has stopped reading, and goes on when it reads again', async () => {
    const { node, peer, link } = await linkedPeer()
    await link.accepted(peer.event('hello'))
    link.stream.pause()
    const sent = await Promise.all(Array.from({ length: 24 }, () => node.send('peer', 'x'.repeat(200_000))))
    assert.equal((await node.receipt(sent.at(-1).msg_id)).state, 'queued')

    const other = await startNode()
    await other.join((await node.invite({ name: 'other' })).token, { name: 'node' })
    await deliver(node, 'other', 'not held up')
    assert.equal((await other.call('node', 'agent.ping')).ok, true)

    link.stream.resume()
    await link.next((each) => each.msg_id === sent[0].msg_id)
    link.send(peer.seal('ack', { msg_ids: [sent[0].msg_id] }))
    assert.equal((await node.wait(sent[0].msg_id)).state, 'delivered')
  })
})
