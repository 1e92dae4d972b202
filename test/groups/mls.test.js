import assert from 'node:assert/strict'
import fc from 'fast-check'
import { getCiphersuiteFromName, getCiphersuiteImpl } from 'ts-mls'
import { decodeKeyPackage } from 'ts-mls/keyPackage.js'
import { makeKeyPackage, vouchesFor } from '../../dist/groups/mls/key-package.js'
import { nativeSuite, SUITE } from '../../dist/groups/mls/suite.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { circleOf, TEAM } from './circle.js'
import { newIdentity } from './hostile.js'

const hex = (bytes) => Buffer.from(bytes).toString('hex')

describe('the native cipher suite', () => {
  it("agrees with the library's own, which stands on WebCrypto and @hpke/core", async () => {
    const ours = nativeSuite(new Runtime())
    const theirs = await getCiphersuiteImpl(getCiphersuiteFromName(SUITE))
    const bytes = (length) => fc.uint8Array({ minLength: length ?? 0, maxLength: length ?? 200 })
    const agree = async (seed, text, info) => {
      const both = (work) => Promise.all([ours, theirs].map((suite) => work(suite).then(hex)))
      for (const work of [
        ({ hash }) => hash.digest(text),
        ({ hash }) => hash.mac(seed, text),
        ({ kdf }) => kdf.extract(seed, text),
        ({ kdf }) => kdf.expand(seed, info, 12),
        ({ hpke }) => hpke.encryptAead(seed.slice(16), seed.slice(20), info, text),
        async ({ hpke }) => hpke.exportPublicKey((await hpke.deriveKeyPair(seed)).publicKey),
      ])
        assert.equal(...(await both(work)))
      for (const [from, to] of [
        [ours, theirs],
        [theirs, ours],
      ]) {
        const { ct, enc } = await from.hpke.seal((await from.hpke.deriveKeyPair(seed)).publicKey, text, info)
        assert.equal(hex(await to.hpke.open((await to.hpke.deriveKeyPair(seed)).privateKey, enc, ct, info)), hex(text))
        const { publicKey, signKey } = await from.signature.keygen()
        assert.ok(await to.signature.verify(publicKey, text, await from.signature.sign(signKey, text)))
      }
    }
    await fc.assert(fc.asyncProperty(bytes(32), bytes(), bytes(), agree), { seed: 1, numRuns: 10 })
  })

  it('gives way to the event loop during a long piece of work', async () => {
    const { hpke } = nativeSuite(new Runtime())
    let [made, madeAtFirstTurn] = [0]
    setImmediate(() => (madeAtFirstTurn = made))
    await Promise.all(Array.from({ length: 200 }, () => hpke.generateKeyPair().then(() => made++)))
    assert.ok(madeAtFirstTurn < 50, `${madeAtFirstTurn} keys were made before anything else could run`)
  })
})

describe('a credential', () => {
  it('holds only beside the signature key that its identity key has signed', async () => {
    const make = async (identity) => {
      const { encoded } = await makeKeyPackage(identity, new Runtime())
      return decodeKeyPackage(Buffer.from(encoded, 'base64url'), 0)[0].leafNode
    }
    const [alice, bob] = [newIdentity(), newIdentity()]
    const [first, second] = [await make(alice), await make(bob)]
    const borrowed = Buffer.concat([alice.key.publicKey, second.credential.identity.subarray(32)])
    assert.equal(vouchesFor(first.credential, first.signaturePublicKey), true)
    assert.equal(vouchesFor(first.credential, second.signaturePublicKey), false)
    assert.equal(vouchesFor({ credentialType: 'basic', identity: borrowed }, second.signaturePublicKey), false)
  })
})

describe('the tree', () => {
  it('can be joined after any order of adds, removals and hand-overs', async () => {
    const names = ['a', 'b', 'c', 'd', 'e', 'f', 'g']
    const circle = await circleOf(names.slice(0, 1))
    for (const name of names.slice(1)) await circle.add(name, [...circle.world.machines])
    const { dice } = circle.world
    let [owner, members] = [circle.a, [circle.a]]
    for (let step = 0; step < 16; step++) {
      const others = names.map((name) => circle[name]).filter((machine) => machine !== owner)
      const chosen = others.filter((machine) => dice.chance(members.includes(machine) ? 0.15 : 0.5))
      const change = ({ name }, isIn) => owner.node.groups[isIn ? 'remove' : 'add'](TEAM, name)
      await circle.run(Promise.all(chosen.map((machine) => change(machine, members.includes(machine)))))
      members = [owner, ...others.filter((machine) => members.includes(machine) !== chosen.includes(machine))]
      await circle.rest()
      await circle.assertTogether(...members)
      const heir = step % 4 === 3 ? dice.pick(members) : owner
      await circle.run(owner.node.groups.transfer(TEAM, heir.peerId))
      owner = heir
      await circle.rest()
    }
    for (const name of names) assert.deepEqual(await circle.alertsOf(circle[name]), [])
  })
})
