import assert from 'node:assert/strict'
import fc from 'fast-check'
import { readCard } from '../../dist/contacts/card.js'
import { b64, Party } from '../support/reference-maep.js'
import { forAll, refuses } from '../support/wire-properties.js'

const NOW = Date.parse('2026-06-01T00:00:00Z')
const [owner, other] = [new Party(), new Party()]
const at = (place) => `${place}/p2p/${owner.peerId}`
const invalid = (card, why) => refuses(() => readCard(card, NOW), 'ERR_INVALID_CONTACT_CARD', why)

describe('cards', () => {
  it('are read as a value or as text, as a v1 peer writes them too', () => {
    const addresses = [at('/ip4/127.0.0.1/udp/4001/quic-v1'), at('/ip6/::1/tcp/40')]
    const card = owner.card({
      addresses,
      node_id: undefined,
      prekey_bundle: undefined,
      max_supported_protocol: 1,
      issued_at: '2026-01-01T08:00:00.123456789+08:00',
      expires_at: '2026-06-01T00:00:00.001Z',
      key_rotation_of: other.peerId,
    })
    const read = readCard(card, NOW)
    assert.deepEqual(
      [read.peerId, read.addresses, read.maxProtocol, read.issuedAt, read.prekeyBundle],
      [owner.peerId, addresses, 1, Date.parse('2026-01-01T00:00:00.123Z'), undefined],
    )
    assert.deepEqual(readCard(`\ufeff${JSON.stringify(card, null, 2)}\r\n`, NOW), read)
  })

  it('are refused for each broken rule, even when well signed', () => {
    const places = [
      '/ip4/0.0.0.0/tcp/1',
      '/ip6/::/tcp/1',
      '/ip4/127.0.0.1/tcp/0',
      '/ip4/127.0.0.1/udp/0/quic-v1',
      'host:1',
      '/dns4/\x1b[2J/tcp/1',
    ]
    for (const [field, values] of Object.entries({
      version: [undefined, 2, '1'],
      node_uuid: [undefined, '', 'a/b'],
      peer_id: [undefined, other.peerId],
      node_id: [owner.peerId, `maep:${other.peerId}`],
      identity_pub_ed25519: [undefined, b64(Buffer.alloc(31)), `${b64(owner.publicKey)}=`],
      addresses: [
        undefined,
        [],
        [`/p2p/${other.peerId}`],
        ['/ip4/127.0.0.1/tcp/1'],
        Array(33).fill(at('')),
        ...places.map((place) => [at(place)]),
      ],
      min_supported_protocol: [undefined, 0],
      max_supported_protocol: [undefined, 0],
      issued_at: [undefined, '2026-01-01', 1767225600],
      expires_at: ['never'],
      prekey_bundle: [{}, other.bundle(), owner.bundle({ pub: 'AAAA' }), { ...owner.bundle(), one_time_prekey: {} }],
    })) {
      for (const value of values) invalid(owner.card({ [field]: value }), new RegExp(field))
    }
    invalid(owner.card({ min_supported_protocol: 3 }), /max_supported_protocol/)
    invalid(owner.card({ expires_at: '2026-06-01T00:00:00Z' }), /expired/)
    invalid(owner.card({ extra: null }), /null/)
    invalid(owner.card({ extra: 'x'.repeat(24 * 1024) }), /24576 bytes/)
    for (const field of ['sig_alg', 'sig_format', 'sig'])
      invalid({ ...owner.card(), [field]: 'none' }, new RegExp(field))
    for (const value of [undefined, null, 7, [], '', '{']) invalid(value)
  })

  it('have unknown fields ignored, and signed', () => {
    const card = owner.card({ future: { list: [1] } })
    assert.deepEqual(readCard(card, NOW), readCard(owner.card(), NOW))
    for (const future of [{ list: [2] }, undefined])
      invalid({ ...card, payload: { ...card.payload, future } }, /signature/)
    invalid({ ...card, sig: other.sign('maep-contact-card-v1', card.payload) }, /signature/)
    invalid({ ...card, sig: owner.sign('maep-envelope-v2', card.payload) }, /signature/)
  })

  it('do not survive the change of any one character', () => {
    const text = JSON.stringify(owner.card())
    forAll(fc.nat(text.length - 1), fc.integer({ min: 1, max: 31 }), (place, bits) => {
      invalid(text.slice(0, place) + String.fromCharCode(text.charCodeAt(place) ^ bits) + text.slice(place + 1))
    })
  })
})
