import assert from 'node:assert/strict'
import { serialize } from 'node:v8'
import fc from 'fast-check'
import { IdentityKey } from '../../dist/crypto/identity-key.js'
import { generateX25519, x25519KeyPair } from '../../dist/crypto/primitives.js'
import { secureRandom } from '../../dist/crypto/random.js'
import { decrypt, encrypt, initiatorRatchet, responderRatchet } from '../../dist/crypto/ratchet/ratchet.js'
import { withoutAged } from '../../dist/crypto/ratchet/skipped-keys.js'
import { initiate, respond } from '../../dist/crypto/x3dh.js'
import { Party } from '../support/reference-maep.js'
import { keyPair, montgomeryOf, ReferenceRatchet, x3dhAlice, x3dhBob } from '../support/reference-signal.js'
import { refuses } from '../support/wire-properties.js'

const INVALID = 'ERR_RATCHET_STATE_INVALID'
const DAY = 86_400_000
/** The points of order 1, 2, 4 and 8, and other spellings of them. */
const LOW_ORDER = [
  '00'.repeat(32),
  `01${'00'.repeat(31)}`,
  'e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800',
  '5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157',
  ...['ec', 'ed', 'ee'].map((first) => `${first}${'ff'.repeat(30)}7f`),
  `${'00'.repeat(31)}80`,
].map((text) => Buffer.from(text, 'hex'))

const covering = ({ dh, pn, n }) => Buffer.from(`${dh.toString('hex')} ${pn} ${n}`)
const toWire = ({ ratchetKey, previousCount, index }) => ({ dh: ratchetKey, pn: previousCount, n: index })

/** The product's ratchet, with the interface of the reference. */
class Product {
  constructor(state) {
    this.state = state
  }

  encrypt(text = 'text') {
    const sealed = encrypt(this.state, Buffer.from(text), (header) => covering(toWire(header)), secureRandom)
    this.state = sealed.ratchet
    return { header: toWire(sealed.header), ciphertext: sealed.ciphertext }
  }

  decrypt({ dh, pn, n }, ciphertext, associatedData) {
    const header = { ratchetKey: dh, previousCount: pn, index: n }
    const opened = decrypt(this.state, { header, ciphertext }, associatedData, 0)
    this.state = opened.ratchet
    return opened.plaintext
  }
}

const open = (side, { header, ciphertext }) => side.decrypt(header, ciphertext, covering(header)).toString()
const several = (side, count) => Array.from({ length: count }, (_, number) => side.encrypt(`${number}`))

function products() {
  const [secret, prekey] = [secureRandom(32), generateX25519(secureRandom)]
  return [new Product(initiatorRatchet(secret, prekey.publicKey)), new Product(responderRatchet(secret, prekey))]
}

/** Alice and Bob after X3DH, one of them the product and the other the reference. */
function mixedPair(productIsAlice, useOneTime) {
  const [alice, bob, EKa] = [new Party(), new Party(), keyPair()]
  const [SPKb, OPKb] = [bob.signedPrekey.pair, useOneTime ? bob.oneTimePrekey.pair : undefined]
  if (productIsAlice) {
    const { sharedSecret } = initiate(
      { identity: new IdentityKey(alice.seed), ephemeral: x25519KeyPair(EKa.secret) },
      { identityKey: bob.publicKey, signedPrekey: SPKb.pub, oneTimePrekey: OPKb?.pub },
    )
    const { SK } = x3dhBob({ IKa: montgomeryOf(alice.publicKey), EKa: EKa.pub, IKb: bob.agreement, SPKb, OPKb })
    return [new Product(initiatorRatchet(sharedSecret, SPKb.pub)), ReferenceRatchet.bob(SK, SPKb)]
  }
  const signedPrekey = x25519KeyPair(SPKb.secret)
  const { sharedSecret } = respond(
    { identity: new IdentityKey(bob.seed), signedPrekey, oneTimePrekey: OPKb && x25519KeyPair(OPKb.secret) },
    { identityKey: alice.publicKey, ephemeralKey: EKa.pub },
  )
  const { SK } = x3dhAlice({
    IKa: alice.agreement,
    EKa,
    IKb: montgomeryOf(bob.publicKey),
    SPKb: SPKb.pub,
    OPKb: OPKb?.pub,
  })
  return [ReferenceRatchet.alice(SK, SPKb.pub), new Product(responderRatchet(sharedSecret, signedPrekey))]
}

/** In each step a side sends, and then any one message in flight may arrive. Gives all that were opened. */
function converse(sides, steps) {
  const [inFlight, opened] = [[], []]
  const arrive = (pick) => {
    const [message] = inFlight.splice(pick % inFlight.length, 1)
    assert.equal(open(sides[message.to], message), message.text)
    opened.push(message)
  }
  for (const [number, [wanted, pick]] of steps.entries()) {
    const from = opened.length > 0 ? wanted : 0
    inFlight.push({ ...sides[from].encrypt(`${number}`, covering), text: `${number}`, to: 1 - from })
    if (pick !== null) arrive(pick)
  }
  while (inFlight.length > 0) arrive(inFlight.length - 1)
  return opened
}

const steps = fc.array(fc.tuple(fc.nat(1), fc.option(fc.nat(), { freq: 3 })), { minLength: 20, maxLength: 30 })

describe('X3DH and the Double Ratchet', () => {
  for (const productIsAlice of [true, false]) {
    for (const useOneTime of [true, false]) {
      const how = `${productIsAlice ? 'initiator' : 'responder'} ${useOneTime ? 'with' : 'without'} a one-time prekey`
      it(`talks with the reference in any order, as the ${how}`, () => {
        const talks = (script) => converse(mixedPair(productIsAlice, useOneTime), script).length === script.length
        fc.assert(fc.property(steps, talks), { seed: 2026, numRuns: 3 })
      })
    }
  }

  it('opens each message once, in any order, and then keeps no key of any', () => {
    const opensOnce = (script) => {
      const sides = products()
      for (const message of converse(sides, script)) {
        assert.throws(() => open(sides[message.to], message), {
          symbol: /^ERR_(REPLAY_DETECTED|RATCHET_STATE_INVALID)$/,
        })
      }
      assert.deepEqual(
        sides.map(({ state }) => state.skipped.size),
        [0, 0],
      )
    }
    fc.assert(fc.property(steps, opensOnce), { seed: 2026, numRuns: 40 })
  })

  it('calls a used key of the current chain a replay', () => {
    const [alice, bob] = products()
    const messages = several(alice, 2).reverse()
    for (const message of messages) open(bob, message)
    for (const message of messages) refuses(() => open(bob, message), 'ERR_REPLAY_DETECTED')
  })

  it('skips 2,000 messages and no more, and keeps the newest 2,000 keys for two days', () => {
    const [alice, bob] = products()
    const messages = several(alice, 2004)
    refuses(() => open(bob, messages[2001]), INVALID, /2000 ahead/)
    assert.deepEqual([open(bob, messages[2000]), open(bob, messages[2003])], ['2000', '2003'])
    assert.equal(withoutAged(bob.state.skipped, 2 * DAY - 1).size, 2000)
    assert.equal(withoutAged(bob.state.skipped, 2 * DAY).size, 0)
    refuses(() => open(bob, messages[1]), 'ERR_REPLAY_DETECTED')
    assert.equal(open(bob, messages[2]), '2')
  })

  it('changes no byte of its state when a message fails', () => {
    const [alice, bob] = products()
    const [skipped, first, ahead] = several(alice, 3)
    open(bob, first)
    open(alice, bob.encrypt())
    for (const message of [skipped, ahead, alice.encrypt()]) {
      const before = serialize(bob.state)
      const { header, ciphertext } = message
      for (const at of ciphertext.keys()) {
        const changed = ciphertext.map((byte, index) => (index === at ? byte ^ 1 : byte))
        refuses(() => open(bob, { header, ciphertext: changed }), INVALID)
        refuses(() => open(bob, { header, ciphertext: ciphertext.subarray(0, at) }), INVALID)
      }
      refuses(() => bob.decrypt(header, ciphertext, Buffer.from('other')), INVALID)
      refuses(() => open(bob, { header: { ...header, n: 50 }, ciphertext }), INVALID)
      assert.deepEqual(serialize(bob.state), before)
      open(bob, message)
    }
  })

  it('refuses a point of low order in every place', () => {
    const identity = new IdentityKey(secureRandom(32))
    const pair = generateX25519(secureRandom)
    const theirs = { identityKey: identity.publicKey, signedPrekey: pair.publicKey, ephemeralKey: pair.publicKey }
    const ours = { identity, ephemeral: pair, signedPrekey: pair }
    const [alice, bob] = products()
    const { header, ciphertext } = alice.encrypt()
    for (const point of LOW_ORDER) {
      refuses(() => initiate(ours, { ...theirs, signedPrekey: point }), 'ERR_PREKEY_INVALID')
      refuses(() => initiate(ours, { ...theirs, oneTimePrekey: point }), 'ERR_PREKEY_INVALID')
      refuses(() => respond(ours, { ...theirs, ephemeralKey: point }), 'ERR_PREKEY_INVALID')
      refuses(() => open(bob, { header: { ...header, dh: point }, ciphertext }), INVALID, /low order/)
    }
    // As Ed25519 keys these have the orders 4 and 1.
    for (const identityKey of LOW_ORDER.slice(0, 2)) {
      refuses(() => initiate(ours, { ...theirs, identityKey }), 'ERR_PREKEY_INVALID')
      refuses(() => respond(ours, { ...theirs, identityKey }), 'ERR_PREKEY_INVALID')
    }
  })

  it('draws a new nonce when a restored state uses a key again, and lets no responder write first', () => {
    const [alice, bob] = products()
    alice.encrypt()
    const [first, second] = [new Product(alice.state).encrypt(), alice.encrypt()]
    assert.deepEqual(first.header, second.header)
    assert.notDeepEqual(first.ciphertext.subarray(0, 12), second.ciphertext.subarray(0, 12))
    refuses(() => bob.encrypt(), INVALID)
  })
})
