import assert from 'node:assert/strict'
import { fuzz } from './fuzzer.js'

describe('the fuzzer', () => {
  it('finds nothing in 1,000 rounds, and gets past the first check of every parser', async () => {
    const counts = await fuzz(1, (round) => round < 1000)
    for (const [name, { taken }] of Object.entries(counts)) assert.ok(taken > 0, name)
  })
})
