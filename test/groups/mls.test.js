import assert from 'node:assert/strict'
import fc from 'fast-check'
import { getCiphersuiteFromName, getCiphersuiteImpl } from 'ts-mls'
import { decodeKeyPackage } from 'ts-mls/keyPackage.js'
import { peerIdOf } from '../../dist/contacts/peer-id.js'
import { IdentityKey } from '../../dist/crypto/identity-key.js'
import { secureRandom } from '../../dist/crypto/random.js'
import { covers, firstCharter, isSound, merge, nextCharter, peersOf } from '../../dist/groups/charter.js'
import { makeKeyPackage, vouchesFor } from '../../dist/groups/mls/key-package.js'
import { nativeSuite, SUITE } from '../../dist/groups/mls/suite.js'
import { MAX_PAST, readPacket } from '../../dist/groups/packets.js'
import { standingOf } from '../../dist/groups/standing.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { circleOf, TEAM } from './circle.js'

const hex = (bytes) => Buffer.from(bytes).toString('hex')
const newId = () => secureRandom(12).toString('base64url')

function newIdentity() {
  const key = new IdentityKey(secureRandom(32))
  return { key, peerId: peerIdOf(key.publicKey) }
}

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

describe('charters', () => {
  const [owner, ...peers] = Array.from({ length: 6 }, newIdentity)
  const toggle = (charter, index) => {
    const { peerId: peer } = peers[index]
    const change = peersOf(charter).includes(peer)
      ? { removed: new Map([[peer, 0]]) }
      : { added: [{ peer, voucher: newId() }] }
    return nextCharter(charter, newId(), change, owner)
  }
  const first = firstCharter('g', 'team', newId(), owner)
  const changes = (minLength) => fc.array(fc.nat(peers.length - 1), { minLength, maxLength: 5 })

  it('of two lines merge so that every add and removal stands, and both lines follow the result', () => {
    const check = (shared, ourChanges, theirChanges) => {
      const base = shared.reduce(toggle, first)
      const [ours, theirs] = [ourChanges, theirChanges].map((line) => line.reduce(toggle, base))
      assert.equal(standingOf(theirs, ours, peers[0].peerId), 'diverged')
      const merged = nextCharter(merge(ours, theirs), newId(), {}, owner)
      for (const line of [ours, theirs]) {
        assert.equal(standingOf(merged, line, peers[0].peerId), 'newer')
        assert.equal(standingOf(line, merged, peers[0].peerId), 'known')
      }
      peers.forEach(({ peerId }, index) => {
        const touching = [
          [ours, ourChanges],
          [theirs, theirChanges],
        ].filter(([, made]) => made.includes(index))
        const lines = touching.length > 0 ? touching.map(([line]) => line) : [base]
        assert.equal(
          peersOf(merged).includes(peerId),
          lines.some((line) => peersOf(line).includes(peerId)),
        )
      })
    }
    fc.assert(fc.property(changes(0), changes(1), changes(1), check), { seed: 1, numRuns: 40 })
  })

  it('follow one from longer ago than they remember', () => {
    const latest = Array(MAX_PAST + 5)
      .fill(0)
      .reduce(toggle, first)
    assert.deepEqual([standingOf(latest, first, 'anybody'), covers(latest, first)], ['newer', true])
  })

  it('are refused, or not sound, with any field changed', () => {
    const charter = nextCharter(toggle(first, 0), newId(), { heir: peers[0].peerId }, owner)
    const read = (value) => readPacket({ type: 'charter', group: 'g', at: charter, charter: value }).charter
    assert.ok(isSound(read(charter)))
    const check = (field, value) => {
      fc.pre(JSON.stringify(value) !== JSON.stringify(charter[field]))
      try {
        assert.equal(isSound(read({ ...charter, [field]: value })), false)
      } catch (error) {
        assert.equal(error.symbol, 'ERR_INVALID_PARAMS', error.stack)
      }
    }
    const values = fc.oneof(fc.jsonValue(), fc.nat(5), fc.constantFrom([], owner.peerId, first.id, first.members))
    fc.assert(fc.property(fc.constantFrom(...Object.keys(charter), 'extra'), values, check), { seed: 1, numRuns: 300 })
  })
})
