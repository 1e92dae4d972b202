import assert from 'node:assert/strict'
import { Channel } from '../../dist/delivery/channel.js'
import { Greeter } from '../../dist/delivery/greeter.js'
import { Sessions } from '../../dist/sessions/sessions.js'
import { defer } from '../support/cleanup.js'
import { deliver, pairedNodes, startNode } from '../support/nodes.js'
import { without } from '../support/reference-maep.js'
import { ajv, fits } from '../support/schemas.js'
import { VECTORS } from '../support/vectors.js'
import { eventually, refusal } from '../support/waiting.js'

const NAMES = ['hello', 'card', 'envelope', 'event', 'rpc_request', 'rpc_response', 'ack', 'key_update']

/** Shows `observe` the arguments and the result of each call, and changes neither. */
function watch({ prototype }, method, observe) {
  const original = prototype[method]
  prototype[method] = function (...args) {
    const result = original.apply(this, args)
    observe(args, result)
    return result
  }
  defer(() => (prototype[method] = original))
}

function recordTraffic() {
  const traffic = Object.fromEntries(NAMES.map((name) => [name, []]))
  const record = (name, bytes) => traffic[name].push(JSON.parse(Buffer.from(bytes)))
  watch(Channel, 'send', ([frame]) => record('envelope', frame))
  watch(Sessions, 'seal', ([, { kind }, plaintext]) => record(kind, plaintext))
  watch(Greeter, 'answer', async ([, hello], answer) => {
    record('hello', hello)
    record('hello', (await answer).reply)
  })
  return traffic
}

describe('the schemas in proto/', () => {
  it('fit all traffic between real nodes', async () => {
    const traffic = recordTraffic()
    const { alice, bob } = await pairedNodes()
    await bob.handle('echo', ({ params }) => params, { allow: 'contacts' })
    await deliver(alice, 'bob', { ratio: 0.5, none: null }, { topic: 'numbers' })
    await alice.call('bob', 'echo', [1])
    await refusal(alice.call('bob', 'absent'), 'ERR_METHOD_NOT_ALLOWED')
    await bob.request('keys.revoke')
    await deliver(alice, 'bob', 'after the reset')

    const carol = await startNode({ config: { always_sign: true } })
    const { token } = await alice.invite()
    await carol.join(token, { name: 'alice' })
    await deliver(carol, 'alice', 'signed')
    await refusal(bob.join(token), 'ERR_INVITE_INVALID')
    traffic.card.push(await alice.exportCard(), await alice.exportCard({ public: true }))
    await eventually(() => NAMES.every((name) => traffic[name].length > 0))

    for (const name of NAMES) {
      for (const value of traffic[name]) assert.ok(fits(name, value), `${ajv.errorsText()} in ${JSON.stringify(value)}`)
    }
    for (const field of ['invite_secret', 'error'])
      assert.ok(
        traffic.hello.some((each) => field in each),
        field,
      )
    for (const field of ['prekey', 'sig', 'refusal'])
      assert.ok(
        traffic.envelope.some((each) => field in each),
        field,
      )
  })

  it('fit the vectors, and reject what the protocol forbids', () => {
    const { card } = VECTORS.card
    const sealed = JSON.parse(VECTORS.conversations[0].messages[0].unsigned)
    const payloadWith = (changes) => ({ payload: { ...card.payload, ...changes } })
    for (const [name, good, ...changes] of [
      [
        'hello',
        { type: 'hello', protocol_min: 2, protocol_max: 2 },
        { protocol_min: 0 },
        { invite_secret: 'A'.repeat(22) },
      ],
      ['card', card, { sig: `${card.sig}==` }, payloadWith({ version: 2 }), payloadWith({ addresses: [] })],
      [
        'envelope',
        sealed,
        { v: 1 },
        { kind: 'gossip' },
        { ttl_sec: 0 },
        { ciphertext: 'AAAA' },
        { header: without(sealed.header, 'n') },
      ],
      ['envelope', JSON.parse(VECTORS.refusal.signed), { kind: 'event' }, { refusal: { msg_ids: [] } }],
      ['event', { body: 1 }, { body: 2 ** 53 }, { topic: ' ' }],
      ['rpc_request', { jsonrpc: '2.0', method: 'm' }, { id: '' }, { id: true }, { jsonrpc: '1.0' }],
      ['rpc_response', { jsonrpc: '2.0', id: 1, result: 1 }, { error: { code: 1, message: 'both' } }],
      ['ack', { msg_ids: [] }, { msg_ids: ['a/b'] }, { msg_ids: Array(2049).fill('a') }],
      ['key_update', { card }, { card: card.payload }],
    ]) {
      assert.ok(fits(name, { ...good, unknown: [1] }), `${name}: ${ajv.errorsText()}`)
      const required = Object.keys(without(good, 'prekey', ...(good.refusal ? ['session_id'] : [])))
      const changed = [...changes, { unknown: null }, { unknown: [0.5] }].map((change) => ({ ...good, ...change }))
      for (const bad of [...changed, ...required.map((field) => without(good, field))]) {
        assert.ok(!fits(name, bad), `${name} took ${JSON.stringify(bad)}`)
      }
    }
  })
})
