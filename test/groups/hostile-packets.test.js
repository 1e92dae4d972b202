import assert from 'node:assert/strict'
import fc from 'fast-check'
import { Tally } from '../../dist/groups/tally.js'
import { Runtime } from '../../dist/runtime/runtime.js'
import { Store } from '../../dist/store/store.js'
import { circleOf, TEAM } from './circle.js'
import { rowsOf, signedBy } from './hostile.js'

/** Every value in a packet, each with the object that has it and its key there. */
function placesIn(value) {
  if (typeof value !== 'object') return []
  return Object.entries(value).flatMap(([key, each]) => [{ parent: value, key }, ...placesIn(each)])
}

/** Changes a value so that it mostly keeps its form, and gets past the schema. */
function spoil(dice, packet, donors) {
  const { parent, key } = dice.pick(placesIn(packet))
  const value = parent[key]
  if (typeof value === 'number') parent[key] = dice.pick([0, value + 1, 2 ** 48])
  else if (Array.isArray(value)) parent[key] = dice.pick([[], [...value, ...value], value.slice(1)])
  else if (typeof value === 'string' && value.length > 100) {
    const bytes = Buffer.from(value, 'base64url')
    bytes[dice.between(0, bytes.length - 1)] = dice.between(0, 255)
    parent[key] = bytes.toString('base64url')
  } else {
    const donor = dice.pick(donors.filter((each) => each.key === key))
    if (donor) parent[key] = structuredClone(donor.parent[key])
  }
}

async function withstandsSpoiltPackets(seed) {
  const circle = await circleOf(['alice', 'bob', 'carol'], { seed })
  const { alice, bob, carol, world } = circle
  const dave = await circle.add('dave', [bob])
  const donors = []
  for (const machine of world.machines) {
    const { delivery } = machine.core
    const send = delivery.send.bind(delivery)
    // A spoilt copy goes first, while the recipient can still make something of it. Each may be answered, so they end.
    delivery.send = (draft) => {
      if (draft.kind !== 'group' || donors.length > 20_000) return send(draft)
      donors.push(...placesIn(JSON.parse(draft.plaintext)))
      const packet = JSON.parse(draft.plaintext)
      spoil(world.dice, packet, donors)
      if (packet.charter) packet.charter = signedBy(machine, packet.charter)
      send({ ...draft, msgId: undefined, plaintext: Buffer.from(JSON.stringify(packet)) })
      return send(draft)
    }
  }
  for (const act of [
    () => bob.node.groups.add(TEAM, 'dave'),
    () => carol.node.groups.send(TEAM, 'hello'),
    () => carol.node.groups.rotate(TEAM),
    () => alice.node.groups.transfer(TEAM, 'bob'),
    () => dave.node.groups.remove(TEAM, carol.peerId),
    () => bob.node.groups.leave(TEAM),
  ]) {
    await circle.run(act()).catch((error) => assert.match(error.symbol, /UNAUTHORIZED|NOT_FOUND|UNKNOWN_PEER|PARAMS/))
    await circle.rest(2000)
  }
  assert.deepEqual(world.errors, [])
  for (const machine of world.machines) assert.deepEqual(rowsOf(machine, 'group-unread'), [])
}

describe('group packets with one value changed, and signed anew,', () => {
  for (const seed of [1, 2])
    it(`throw nowhere, and hold up no others (seed ${seed})`, () => withstandsSpoiltPackets(seed))
})

describe("the tally of a member's numbers", () => {
  it('forgets none, and takes none for used while it has room for the gaps', () => {
    const check = (numbers) => {
      const tally = new Tally(new Store({ get() {} }, undefined, new Runtime({ clock: { soon() {} } })))
      for (const n of numbers) tally.note('g', 'peer', n)
      const used = Array.from({ length: 80 }, (_, n) => n).filter((n) => tally.has('g', 'peer', n))
      assert.ok(numbers.every((n) => used.includes(n)))
      if (numbers.length <= 16) assert.equal(used.length, new Set(numbers).size)
      assert.equal(tally.highest('g', 'peer'), Math.max(0, ...numbers))
    }
    fc.assert(fc.property(fc.array(fc.nat(79), { maxLength: 60, size: 'max' }), check), { seed: 1, numRuns: 100 })
  })
})
