import assert from 'node:assert/strict'
import { simulateGroup } from './group-scenario.js'
import { commitLate } from './sabotage.js'

const SEEDS_TO_CATCH_SABOTAGE = 400

describe('the simulation of a group', () => {
  const sabotages = [
    ['the inbox row is committed after the turned ratchet', 'inbox', /never had it/],
    ['the ratchet is committed after the message that turned it', 'mls-ratchets', /two messages under one key/],
  ]
  for (const [what, table, symptom] of sabotages) {
    it(`fails when ${what}`, async () => {
      for (let seed = 1; seed <= SEEDS_TO_CATCH_SABOTAGE; seed++) {
        const { violations } = await simulateGroup(seed, { sabotage: commitLate(table) })
        if (violations.some((violation) => symptom.test(violation))) return
      }
      assert.fail(`${SEEDS_TO_CATCH_SABOTAGE} seeds did not notice`)
    }).timeout(900_000)
  }
})
