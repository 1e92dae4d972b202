import assert from 'node:assert/strict'
import { inboxOf } from '../support/nodes.js'
import { b64, unb64, without } from '../support/reference-maep.js'
import { keyPair } from '../support/reference-signal.js'
import { eventually } from '../support/waiting.js'
import { linkedPeer } from '../support/wire-peer.js'

const PROFILE = ['ERR_INVALID_JSON_PROFILE', -32008]
const PARAMS = ['ERR_INVALID_PARAMS', -32602]
const RATCHET = ['ERR_RATCHET_STATE_INVALID', -32011]

const withMember = (member) => (envelope) => `{${member},${JSON.stringify(envelope).slice(1)}`
const withFields = (fields) => (envelope) => ({ ...envelope, ...fields })
const withHeader = (fields) => (envelope) => ({ ...envelope, header: { ...envelope.header, ...fields } })
const flipped = (text) => b64(unb64(text).map((byte, at) => (at === 14 ? byte ^ 1 : byte)))

/** Each makes a bad frame of a genuine envelope. */
const DAMAGE = {
  'malformed frames': [
    [() => '', PROFILE],
    [() => Buffer.of(0x22, 0xff, 0x22), PROFILE],
    [(envelope) => JSON.stringify(envelope).slice(0, -1), PROFILE],
    [(envelope) => `${JSON.stringify(envelope)}{}`, PROFILE],
    [() => '[]', PARAMS],
    [(envelope) => without(envelope, 'header'), PARAMS],
    [withFields({ kind: 'gossip' }), PARAMS],
    [withFields({ msg_id: '../x' }), PARAMS],
    [withFields({ ttl_sec: 2_592_001 }), PARAMS],
    [withFields({ ciphertext: 'AAAA' }), PARAMS],
    [withFields({ v: 3 }), ['ERR_UNSUPPORTED_PROTOCOL', -32007]],
    [withFields({ ciphertext: b64(Buffer.alloc(256 * 1024 + 29)) }), ['ERR_PAYLOAD_TOO_LARGE', -32005]],
  ],
  'frames outside the JSON profile': [
    [withMember('"x":null'), PROFILE],
    [withMember('"x":1.0'), PROFILE],
    [withMember('"x":1e3'), PROFILE],
    [withMember('"x":9007199254740992'), PROFILE],
    [withMember('"v":2'), PROFILE],
    [withMember('"x":"\\ud800"'), PROFILE],
    [withMember(`"x":${'['.repeat(64)}${']'.repeat(64)}`), PROFILE],
    [() => '['.repeat(500_000), PROFILE],
  ],
  'forged frames': [
    [(envelope) => ({ ...envelope, ciphertext: flipped(envelope.ciphertext) }), RATCHET],
    [withFields({ msg_id: 'another' }), RATCHET],
    [withFields({ kind: 'rpc_request' }), RATCHET],
    [withFields({ ttl_sec: 601 }), RATCHET],
    [withFields({ added: true }), RATCHET],
    [withHeader({ n: 1500 }), RATCHET],
    [withHeader({ n: 2 ** 32 - 1 }), RATCHET],
    [withHeader({ pn: 2 ** 32 - 1 }), RATCHET],
    [withHeader({ dh: b64(keyPair().pub) }), RATCHET],
    [withHeader({ dh: b64(Buffer.alloc(32)) }), RATCHET],
  ],
}

describe('bad frames on the wire', () => {
  for (const [what, cases] of Object.entries(DAMAGE)) {
    it(`refuses ${what}, and the genuine frame still opens`, async () => {
      const { node, peer, link } = await linkedPeer()
      await link.accepted(peer.event('first'))
      for (const [number, [damage, error]] of cases.entries()) {
        const genuine = peer.event(number)
        await link.refused(damage(genuine), ...error)
        await link.accepted(genuine)
      }
      assert.deepEqual(
        (await inboxOf(node)).map(({ body }) => body),
        ['first', ...cases.keys()],
      )
      assert.equal((await node.request('keys.status')).sessions, 1)
    })
  }

  it('refuses a bad plaintext in an authentic envelope, and names its message', async () => {
    const { node, peer, link } = await linkedPeer()
    for (const [kind, plaintext, error, changes] of [
      ['event', '{"body":null}', PROFILE],
      ['event', '{"body":0.5}', PROFILE],
      ['event', '{"topic":"no body"}', PARAMS],
      ['event', '{"body":{"$json":"{"}}', PARAMS],
      ['rpc_request', '{"id":1,"method":"agent.ping"}', PARAMS],
      ['rpc_request', '{"jsonrpc":"2.0","id":" ","method":"agent.ping"}', PARAMS],
      ['rpc_response', '{"jsonrpc":"2.0","id":1}', PARAMS],
      ['key_update', '{"card":{}}', ['ERR_INVALID_CONTACT_CARD', -32009]],
      ['event', '{"body":1}', ['ERR_EXPIRED', -32041], { created_at: '2020-01-01T00:00:00Z' }],
    ]) {
      const envelope = peer.seal(kind, plaintext, changes)
      assert.deepEqual((await link.refused(envelope, ...error)).msg_ids, [envelope.msg_id])
    }
    await link.accepted(peer.event('good'))
    assert.deepEqual(
      (await inboxOf(node)).map(({ body }) => body),
      ['good'],
    )
  })

  it('never answers a refusal, however bad', async () => {
    const { peer, link } = await linkedPeer()
    link.send(peer.signed(peer.heading(peer.nodeCard.peer_id, 'ack', { refusal: 7 })))
    await link.accepted(peer.event('next'))
    assert.deepEqual(
      link.received.filter((each) => each.refusal),
      [],
    )
  })

  it('hangs up on a peer that sends nothing but rubbish', async () => {
    const { node, link } = await linkedPeer()
    link.send(...Array(5000).fill('?'))
    await eventually(() => link.ended)
    assert.ok(link.received.length < 5000)
    assert.equal((await node.status()).contacts, 1)
  })
})
