import assert from 'node:assert/strict'
import { simulateGroup } from './group-scenario.js'

const QUICK_SEEDS = 6
/** Any change to the engine deals every seed anew, so more are run until each of these has happened. */
const MAX_SEEDS = 100
const WANTED = ['group.add', 'group.remove', 'group.rotate', 'proposal packets', 'crashes', 'rollbacks']

describe('the simulation of a group', () => {
  it('ends with all members in one epoch and every message delivered once, through changes and faults', async () => {
    const unseen = new Set(WANTED)
    for (let seed = 1; seed <= MAX_SEEDS && (seed <= QUICK_SEEDS || unseen.size > 0); seed++) {
      const { violations, counts } = await simulateGroup(seed)
      const repeat = `Repeat it with "npm run test:simulation -- --groups --seed ${seed}": ${violations[0]}`
      assert.deepEqual(violations, [], repeat)
      for (const what of Object.keys(counts)) unseen.delete(what)
    }
    assert.deepEqual([...unseen], [])
  }).timeout(240_000)

  it('repeats a seed byte for byte', async () => {
    assert.deepEqual(await simulateGroup(7), await simulateGroup(7))
  })
})
