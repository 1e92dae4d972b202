import assert from 'node:assert/strict'
import { simulateGroup } from './group-scenario.js'
import { commitLate } from './sabotage.js'

const QUICK_SEEDS = 12
const SEEDS_TO_CATCH_SABOTAGE = 200

describe('the simulation of a group', () => {
  it('ends with all members in one epoch and every message delivered once, through every kind of fault', async () => {
    const seen = new Set()
    for (let seed = 1; seed <= QUICK_SEEDS; seed++) {
      const { violations, counts } = await simulateGroup(seed)
      const repeat = `Repeat it with "node test/simulation/run.js --groups --seed ${seed}": ${violations[0]}`
      assert.deepEqual(violations, [], repeat)
      for (const what of Object.keys(counts)) seen.add(what)
    }
    const changes = ['group.add', 'group.remove', 'group.rotate', 'group.leave', 'proposal packets']
    for (const what of [...changes, 'crashes', 'rollbacks', 'receipts: again']) assert.ok(seen.has(what), `no ${what}`)
  }).timeout(240_000)

  it('repeats a seed byte for byte', async () => {
    assert.deepEqual(await simulateGroup(7), await simulateGroup(7))
  })

  const sabotages = [
    ['the inbox row is committed after the turned ratchet', 'inbox', /never had it/],
    ['the ratchet is committed after the message that turned it', 'mls-ratchets', /two messages under one key/],
  ]
  for (const [what, table, symptom] of sabotages) {
    it(`fails when ${what}`, async () => {
      for (let seed = 1; seed <= SEEDS_TO_CATCH_SABOTAGE; seed++) {
        const { violations } = await simulateGroup(seed, { sabotage: commitLate(table) })
        if (violations.some((violation) => symptom.test(violation))) return console.log(seed)
      }
      assert.fail(`${SEEDS_TO_CATCH_SABOTAGE} seeds did not notice`)
    }).timeout(240_000)
  }
})
