// Computes proto/vectors.json with the reference implementation. Run this file to print it.
import { fileURLToPath } from 'node:url'
import canonicalize from 'canonicalize'
import { b64, framed, inviteToken, Party, plain, Session, sha256, signingInput, without } from './reference-maep.js'
import { keyPair } from './reference-signal.js'

const hex = (bytes) => bytes.toString('hex')
const secretOf = (label) => sha256(`maepd test vector: ${label}`)
const uuid = (number) => `019b76da-a800-7000-8000-${String(number).padStart(12, '0')}`
const CREATED_AT = '2026-01-01T00:00:00.000Z'

/** Who seals what, in order. Message 1 is held back, and opened after two turns of the ratchet. */
const SCRIPT = [
  ['alice', 'event', { topic: 'greeting', body: { text: 'héllo' } }],
  ['alice', 'event', { body: { $json: '[null,0.5]' } }],
  ['alice', 'rpc_request', { jsonrpc: '2.0', id: 1, method: 'agent.ping', params: {} }],
  ['bob', 'ack', { msg_ids: [uuid(0)] }],
  ['bob', 'rpc_response', { jsonrpc: '2.0', id: 1, in_reply_to: uuid(2), result: { ok: true, ts: CREATED_AT } }],
  ['alice', 'ack', { msg_ids: [uuid(4)] }],
  ['bob', 'event', { body: 'bye' }],
]
const ORDER = 'seal 0,seal 1,seal 2,open 2,open 0,seal 3,seal 4,open 3,open 4,seal 5,open 5,open 1,seal 6,open 6'

const JCS_INPUTS = [
  '{ "b": [1, -2, true, {}], "a": { "z": "", "y": [] } }',
  '{"10":1,"9":2,"":3,"A":4,"a":5}',
  '{"\\ufb33":1,"\\ud83d\\ude00":2,"\\u20ac":3,"\\u0080":4,"\\r":5}',
  '"\\u0000\\u001F\\b\\t\\n\\f\\r\\"\\\\\\/\\u007f\\u00e9"',
  '[9007199254740991,-9007199254740991,0]',
]

function describeParty(party) {
  const describePrekey = ({ id, pair }) => ({ id, secret: hex(pair.secret), public: hex(pair.pub) })
  return {
    seed: hex(party.seed),
    ed25519_public: hex(party.publicKey),
    x25519_public: hex(party.agreement.pub),
    peer_id: party.peerId,
    node_uuid: party.nodeUuid,
    fingerprint: hex(sha256(party.publicKey)).match(/.{8}/g).join('-'),
    signed_prekey: describePrekey(party.signedPrekey),
    one_time_prekey: describePrekey(party.oneTimePrekey),
  }
}

function conversation(name, parties, bundle) {
  const { alice, bob } = parties
  let ratchetKeys = 0
  const generate = () => keyPair(secretOf(`${name} ratchet ${ratchetKeys++}`))
  const ephemeral = keyPair(secretOf(`${name} ephemeral`))
  const sessions = { alice: Session.begin(alice, bob.publicKey, bundle, ephemeral, generate) }
  sessions.bob = Session.accept(bob, alice.publicKey, sessions.alice.prekey, generate)
  const messages = []
  for (const step of ORDER.split(',')) {
    const number = Number(step.slice(5))
    const [from, kind, payload] = SCRIPT[number]
    const to = from === 'alice' ? 'bob' : 'alice'
    if (step.startsWith('open')) {
      sessions[to].open(JSON.parse(messages[number].unsigned))
      continue
    }
    const heading = parties[from].heading(parties[to].peerId, kind, { msg_id: uuid(number), created_at: CREATED_AT })
    const nonce = secretOf(`${name} nonce ${number}`).subarray(0, 12)
    const envelope = sessions[from].seal(heading, JSON.stringify(payload), nonce)
    const { ratchet, lastSealed } = sessions[from]
    messages.push({
      from,
      plaintext: JSON.stringify(payload),
      ratchet_secret: hex(ratchet.DHs.secret),
      dh_output: hex(ratchet.dhOutput),
      root_key: hex(ratchet.RK),
      chain_key: hex(lastSealed.chainKey),
      message_key: hex(lastSealed.messageKey),
      nonce: hex(nonce),
      associated_data: hex(lastSealed.associatedData),
      unsigned: canonicalize(envelope),
      signed: JSON.stringify(parties[from].signed(JSON.parse(canonicalize(envelope)))),
    })
  }
  const { x3dh, associatedData, id } = sessions.alice
  return {
    name,
    ephemeral: { secret: hex(ephemeral.secret), public: hex(ephemeral.pub) },
    dh_outputs: x3dh.outputs.map(hex),
    shared_secret: hex(x3dh.SK),
    associated_data: hex(associatedData),
    session_id: id,
    order: ORDER.split(','),
    messages,
  }
}

export function referenceVectors() {
  const [alice, bob] = ['alice', 'bob'].map(
    (name, at) => new Party((key) => secretOf(`${name} ${key}`), uuid(100 + at)),
  )
  const places = ['/ip4/127.0.0.1/tcp/4001', '/ip6/::1/tcp/4001']
  const card = bob.card({ addresses: places.map((place) => `${place}/p2p/${bob.peerId}`) })
  const invite = { publicKey: bob.publicKey, secret: secretOf('invite').subarray(0, 16), expirySec: 1767312000, places }
  const conversations = [
    conversation('with a one-time prekey', { alice, bob }, bob.bundle()),
    conversation('without a one-time prekey', { alice, bob }, without(bob.bundle(), 'one_time_prekey')),
  ]
  const refusal = bob.heading(alice.peerId, 'ack', {
    msg_id: uuid(50),
    created_at: CREATED_AT,
    session_id: conversations[0].session_id,
    refusal: {
      error: { code: -32010, message: 'ERR_SESSION_NOT_FOUND', data: { details: 'There is no such session here.' } },
      msg_ids: [uuid(5)],
      prekey_bundle: bob.bundle(),
    },
  })
  return plain({
    parties: { alice: describeParty(alice), bob: describeParty(bob) },
    jcs: JCS_INPUTS.map((input) => ({ input, canonical: canonicalize(JSON.parse(input)) })),
    frame: { content: '{"é":1}', bytes: hex(framed('{"é":1}')) },
    card: { signing_input: signingInput('maep-contact-card-v1', card.payload).toString(), card },
    invite: {
      secret: hex(invite.secret),
      secret_in_hello: b64(invite.secret),
      expiry_sec: invite.expirySec,
      places,
      token: inviteToken(invite),
    },
    conversations,
    refusal: {
      signing_input: signingInput('maep-envelope-v2', refusal).toString(),
      signed: JSON.stringify(bob.signed(JSON.parse(canonicalize(refusal)))),
    },
  })
}

if (process.argv[1] === fileURLToPath(import.meta.url)) console.log(JSON.stringify(referenceVectors(), null, 2))
