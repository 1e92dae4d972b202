import assert from 'node:assert/strict'
import fc from 'fast-check'
import { secureRandom } from '../../dist/crypto/random.js'
import { covers, firstCharter, isSound, merge, nextCharter, peersOf } from '../../dist/groups/charter.js'
import { unionOf } from '../../dist/groups/deeds.js'
import { MAX_PAST, readPacket } from '../../dist/groups/packets.js'
import { standingOf } from '../../dist/groups/standing.js'
import { newIdentity } from './hostile.js'

const newId = () => secureRandom(12).toString('base64url')

describe('charters', () => {
  const [owner, ...peers] = Array.from({ length: 6 }, newIdentity)
  const toggle = (charter, index) => {
    const { peerId: peer } = peers[index]
    const change = peersOf(charter).includes(peer) ? { removed: new Map([[peer, 0]]) } : { added: [{ peer }] }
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

  it('of two heirs are rivals, and both lines follow the one that is left when the other has given way', () => {
    const everybody = [owner, ...peers]
    const whole = peers.reduce((charter, _, index) => toggle(charter, index), first)
    const byOwner = (charter, change) =>
      nextCharter(
        charter,
        newId(),
        change,
        everybody.find(({ peerId }) => peerId === charter.owner),
      )
    const lineFrom = (start, heirs) =>
      heirs.reduce((line, index) => [...line, byOwner(line.at(-1), { heir: everybody[index].peerId })], [start])
    const check = (shared, ourHeirs, theirHeirs) => {
      const trunk = lineFrom(
        whole,
        shared.map((index) => index % 2),
      )
      const [ourLine, theirLine] = [ourHeirs, theirHeirs].map((heirs) => lineFrom(trunk.at(-1), heirs))
      const [ours, theirs] = [ourLine.at(-1), theirLine.at(-1)]
      assert.deepEqual([standingOf(theirs, ours, 'anybody'), standingOf(ours, theirs, 'anybody')], ['rival', 'rival'])
      const ceded = byOwner({ ...theirs, deeds: unionOf(theirs, ours) }, { heir: ours.owner, after: ours })
      const joined = byOwner({ ...merge(ours, ceded), deeds: unionOf(ours, ceded) }, { heir: ours.owner, after: ceded })
      for (const earlier of [...trunk, ...ourLine, ...theirLine, ceded]) {
        assert.equal(standingOf(joined, earlier, 'anybody'), 'newer')
        assert.equal(standingOf(earlier, joined, 'anybody'), 'known')
      }
      // No deed of any line gives an earlier owner the right to sign again.
      const usurper = everybody.find(({ peerId }) => peerId === theirs.owner)
      const usurped = nextCharter(joined, newId(), { heir: usurper.peerId }, usurper)
      assert.notEqual(standingOf(usurped, joined, usurper.peerId), 'newer')
    }
    const heirs = (...choices) => fc.array(fc.constantFrom(...choices), { minLength: 1, maxLength: 4 })
    fc.assert(fc.property(changes(0), heirs(2, 3), heirs(4, 5), check), { seed: 1, numRuns: 30 })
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
